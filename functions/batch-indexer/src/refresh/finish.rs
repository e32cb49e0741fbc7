//! The last step of a refresh: wait for replicas, check the sizes, and move the aliases. It touches
//! Postgres, the search engine and the queues.

use anyhow::Result;
use chrono::Utc;
use freshet_shared::indices::{Index, IndexClients, IndexState, ownership};
use freshet_shared::ledger::{Report, Run, State, Step};
use freshet_shared::message::RefreshOptions;
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::refusal::Refusal;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::problems::{self, Subject};
use freshet_shared::store::{decisions, refusals};
use serde_json::json;

use super::replicas::{self, Replicas};
use super::sizes::{FAILED_SIZE_CHECK, Sizes};
use super::{cluster, unrequested};
use crate::aliases::{self, Aliases};
use crate::changes;

/// How many refused keys the report names.
const NAMED_REFUSALS: i64 = 5;

pub(super) async fn finish(
    delivery: &Delivery,
    session: &Transaction,
    run: &Run,
    collection: &Collection,
    index: &Index,
) -> Result<Step> {
    let clients = IndexClients::of(delivery)?;
    let engine = &clients.engine;
    let aliases = Aliases::of(delivery, collection)?;
    let mut options: RefreshOptions = run.params()?;
    let mut report = Report {
        counts: run.counts(session).await?,
        ..Report::default()
    };
    if index.state == IndexState::Former {
        report.notes.push(format!(
            "{} was promoted, and has been rolled back since",
            index.name
        ));
        return Ok(Step::End(State::Done, report));
    }
    report.details = json!({"index": index.name});

    ownership::require_writable(&clients, collection, index).await?;
    aliases.follow().await?;
    cluster::put_serving_settings(engine, collection, &index.name).await?;
    // Somebody may have taken the alias during the load. A promotion finds the index held already.
    if index.state == IndexState::Building
        && unrequested::is_unrequested(session, run).await?
        && let Some(reason) = unrequested::reason_to_leave_alias(&clients, collection).await?
    {
        options.hold = true;
        run.set_params(session, options.clone()).await?;
        report.notes.push(reason);
    }
    // If so, an earlier attempt passed every check, moved the aliases, and was cut short.
    let is_live = Index::of_run(session, run).await?.state == IndexState::Live;
    match replicas::wait_for(engine, &index.name, collection.index.replicas).await? {
        Replicas::Copying if !is_live => return Ok(Step::Wait),
        Replicas::Unplaceable(reason) if !is_live => {
            return wait_or_give_up(session, run, collection, index, report, &reason).await;
        }
        _ => problems::clear(session, &collection.name, Subject::Promotion).await?,
    }

    // Committed before the sizes are measured: from here on, a drain makes its own writes visible.
    index.hold(session).await?;
    replay_deindexing(session, collection, index).await?;
    if !changes::catch_up(delivery, collection, index).await? {
        return Ok(Step::Wait);
    }

    let sizes = Sizes::measure(engine, session, collection, index).await?;
    let refused = refusals::first(session, index.id, NAMED_REFUSALS).await?;
    report.notes.extend(refused.iter().map(Refusal::headline));
    report.counts.add("documents", sizes.documents);
    report.counts.add("refused", sizes.refused);
    if !is_live && let Some(cause) = sizes.failed_check(collection, &options) {
        report.cause = Some(format!("{} was not promoted: {cause}", index.name));
        report.details[FAILED_SIZE_CHECK] = true.into();
        return Ok(Step::End(State::Failed, report));
    }
    if !is_live && options.hold {
        report.notes.push(format!(
            "{} waits for `freshet promote {}`",
            index.name, collection.name
        ));
        return Ok(Step::End(State::Held, report));
    }

    aliases.switch_to(index).await?;
    aliases.request_reprocess(index).await?;
    if let Err(error) = aliases::delete_retired_indices(&clients).await {
        tracing::warn!(
            error = format!("{error:#}"),
            "an old index stays until the next sweep or refresh"
        );
    }
    report
        .notes
        .push(format!("{} now points at {}", collection.alias, index.name));
    Ok(Step::End(State::Done, report))
}

/// Past the limit the run fails, and its index is held so that `promote` can try again.
async fn wait_or_give_up(
    session: &Session,
    run: &Run,
    collection: &Collection,
    index: &Index,
    mut report: Report,
    reason: &str,
) -> Result<Step> {
    let name = &collection.name;
    let waited_seconds = (Utc::now() - run.phase_started_at).num_seconds();
    if waited_seconds < collection.index.replica_wait_seconds {
        let waiting = format!("waiting for the replicas of {}: {reason}", index.name);
        if problems::list(session, name)
            .await?
            .iter()
            .all(|problem| problem.cause != waiting)
        {
            tracing::warn!("{waiting}");
        }
        problems::record(session, name, Subject::Promotion, &waiting).await?;
        return Ok(Step::Wait);
    }
    index.hold(session).await?;
    problems::clear(session, name, Subject::Promotion).await?;
    report.cause = Some(format!(
        "{} was not promoted: {reason}; \
         add a node or lower index.replicas, then run `freshet promote {name}`",
        index.name
    ));
    Ok(Step::End(State::Failed, report))
}

/// A range may have read a row just before the application deleted it, and written its document
/// after the drain looked for that.
async fn replay_deindexing(
    session: &Session,
    collection: &Collection,
    index: &Index,
) -> Result<()> {
    let identifiers =
        decisions::deindexed_since(session, &collection.name, index.created_at).await?;
    ChangeQueue::of(&collection.name)
        .add_identifiers(session, Lane::Edits, Caches::Keep, &identifiers)
        .await
}
