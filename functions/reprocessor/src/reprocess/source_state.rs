//! Keeps an index's source state in step with a reprocess that covers every row. It touches only
//! Postgres.

use anyhow::Result;
use freshet_shared::indices::{Index, stamps};
use freshet_shared::postgres::Session;
use freshet_shared::source_state::SourceState;
use freshet_shared::store::{skipped_changes, source_states};

use super::params::Purges;

/// Call it in the transaction that starts the run.
pub(super) async fn begin(
    transaction: &Session,
    index: &Index,
    now: &SourceState,
) -> Result<Purges> {
    let Some(stored) = source_states::find(transaction, index.id).await? else {
        return Ok(Purges::OfVisibility);
    };
    // The index has had writes since the dump, and the restored stamps know nothing of them.
    if now.was_restored_since(&stored.state) {
        stamps::void_all(transaction, index.id).await?;
    }
    source_states::begin_rewrite(transaction, index.id, now).await?;
    Ok(if now.has_unseen_edits_since(&stored.state) {
        Purges::AndEveryWrite
    } else if stored.changes_until(now).is_empty() {
        Purges::OfVisibility
    } else {
        Purges::AndFlush
    })
}

/// Every document now follows `at_the_start`, or something later.
pub(super) async fn finish(
    session: &Session,
    index: &Index,
    at_the_start: &SourceState,
) -> Result<()> {
    let Some(stored) = source_states::find(session, index.id).await? else {
        return source_states::add(session, index.id, at_the_start).await;
    };
    if stored.state.table() != at_the_start.table() {
        skipped_changes::delete_of_index(session, index.id).await?;
    }
    source_states::set(
        session,
        index.id,
        &at_the_start.after_reprocessing(&stored.state),
    )
    .await
}
