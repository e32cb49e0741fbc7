//! Records that the log lacks some writes, and replaces a slot that is lost. It touches only Postgres.

use anyhow::Result;

use super::requirements;
use super::slot::{SlotState, SlotTurn};
use super::tables::Families;
use crate::capture::alterations::take_turn;
use crate::postgres::{Postgres, Transaction};
use crate::store::{captures, log_captures};

/// The slot advances past what such a transaction records, so a crash must not undo it.
pub(super) async fn begin_durable(postgres: &Postgres) -> Result<Transaction> {
    let transaction = postgres.begin_short().await?;
    let sql = "
        SELECT set_config('synchronous_commit', 'on', true)
        WHERE current_setting('synchronous_commit') = 'off'";
    transaction.run(sql, &[]).await?;
    Ok(transaction)
}

/// Each of the collection's indices then counts as outdated.
pub(super) async fn record(transaction: &Transaction, collection: &str, cause: &str) -> Result<()> {
    tracing::warn!("{collection}: {cause}, so its index is repaired in place");
    take_turn(transaction).await?;
    captures::add_gap(transaction, collection).await?;
    log_captures::set_last_gap(transaction, collection, cause).await
}

pub(super) async fn record_for_all(postgres: &Postgres, cause: &str) -> Result<()> {
    let transaction = begin_durable(postgres).await?;
    for collection in log_captures::names(&transaction).await? {
        record(&transaction, &collection, cause).await?;
    }
    transaction.commit().await
}

/// Stores how the collection's tables look now, with a gap if a change calls for one.
pub(super) async fn record_table_changes(postgres: &Postgres, collection: &str) -> Result<()> {
    let transaction = begin_durable(postgres).await?;
    take_turn(&transaction).await?;
    let capture = log_captures::find(&transaction, collection).await?;
    let mut watches = capture.map(|capture| capture.watches).unwrap_or_default();
    let families = Families::read(&transaction, &watches).await?;
    let mut cause = None;
    for watch in &mut watches {
        cause = families.update_members(watch).or(cause);
    }
    log_captures::set_watches(&transaction, collection, &watches).await?;
    if let Some(cause) = cause {
        record(&transaction, collection, &cause).await?;
    }
    transaction.commit().await
}

/// Afterwards there is a slot that can be read. If it is a new one, each collection that followed
/// the old one has a gap.
pub(super) async fn ensure_slot(postgres: &Postgres, turn: &SlotTurn) -> Result<()> {
    let session = postgres.session().await?;
    if let Some(cause) = SlotState::read(&session).await?.loss() {
        requirements::check(&session).await?;
        let transaction = begin_durable(postgres).await?;
        log_captures::set_slot_loss(&transaction, &cause).await?;
        transaction.commit().await?;
        turn.drop_slot().await?;
        turn.create_slot(&session).await?;
    }
    // Only now, since the repair must not begin before the new slot does.
    for capture in log_captures::all(&session).await? {
        if let Some(cause) = &capture.slot_loss {
            let transaction = begin_durable(postgres).await?;
            let cause = format!("{cause}, and freshet has made a new one");
            record(&transaction, &capture.collection, &cause).await?;
            log_captures::clear_slot_loss(&transaction, &capture.collection).await?;
            transaction.commit().await?;
        }
    }
    Ok(())
}
