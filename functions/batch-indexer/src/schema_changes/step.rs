//! Reads the facts that `decide` still lacks, and carries out its decision. It touches Postgres, the
//! search engine and the queues.

use std::time::Duration;

use anyhow::{Context, Result};
use freshet_shared::fault::Fault;
use freshet_shared::indices::compare::IndexComparer;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::ledger::{self, RequestOutcome, Run, RunRequest};
use freshet_shared::message::{Message, RefreshOptions, ReprocessOptions, RunKind, Start};
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::source_state::Remedy;
use freshet_shared::store::source_states;
use serde_json::json;

use super::decide::{Decision, Obstacles, decide};
use super::outdated::Outdated;
use super::{Caller, Following, REQUEST_PREFIX, report};
use crate::refresh;

/// In the background, a step that failed is taken again after this long.
const RETRY_INTERVAL_SECONDS: i64 = 600;

/// A source that takes longer to count gets a refresh, which counts as it goes.
const COUNTING_TIME: Duration = Duration::from_secs(30);

pub(super) async fn take(
    delivery: &Delivery,
    mut outdated: Outdated,
    caller: Caller,
) -> Result<Following> {
    if outdated.progress.needs_a_step()
        && outdated.remedy != Remedy::Refresh
        && !can_be_done_in_place(delivery, &outdated).await?
    {
        outdated.require_refresh(&delivery.session().await?).await?;
    }
    let request = request_name(&outdated, caller);
    let obstacles = read_obstacles(delivery, &outdated, caller, &request).await?;
    let decision = decide(&outdated.progress, obstacles);
    carry_out(delivery, &outdated, decision, request).await
}

async fn carry_out(
    delivery: &Delivery,
    outdated: &Outdated,
    decision: Decision,
    request: String,
) -> Result<Following> {
    let name = &outdated.collection().name;
    match decision {
        Decision::WaitFor(run) => Ok(Following::UnderWay(Box::new(run))),
        Decision::LeaveToUser => Ok(Following::Nothing),
        Decision::LookAgain => Ok(Following::Overtaken),
        Decision::TryToPromote(run) => promote_if_whole_by_now(delivery, outdated, &run).await,
        Decision::RefuseToDiscard => Err(refused!("{name}: {}", report::describe(outdated))),
        Decision::RefuseToUndoSettings { index } => Err(refused!(
            "{name}: another process has written {index} under other settings since this one read its own; \
             give both the same file, or run `freshet sync` with the right one"
        )),
        Decision::ReportEarlierFailure { cause } => Err(refused!(
            "{name}: {}; the last attempt to follow that: {cause}",
            outdated.noticed()
        )),
        Decision::AskForRun { cancelling } => {
            if let Some(run) = &cancelling {
                ledger::cancel(delivery, run).await?;
            }
            ask_for_the_run(delivery, outdated, &request).await?;
            let kind = outdated.run_kind();
            Ok(Following::Requested { kind, request })
        }
    }
}

async fn read_obstacles(
    delivery: &Delivery,
    outdated: &Outdated,
    caller: Caller,
    request: &str,
) -> Result<Obstacles> {
    let mut obstacles = Obstacles::default();
    if !outdated.progress.needs_a_step() {
        return Ok(obstacles);
    }
    if caller == Caller::Background {
        obstacles.index_under_newer_settings =
            index_under_newer_settings(delivery, outdated).await?;
    }
    let session = delivery.session().await?;
    let collection = &outdated.collection().name;
    let latest_rewrite_id = Run::latest_rewrite_id(&session, collection).await?;
    obstacles.has_a_run_ended = latest_rewrite_id != outdated.comparison.latest_rewrite_id;

    let request = RunRequest {
        collection,
        kind: outdated.run_kind(),
        request,
    };
    obstacles.earlier_outcome = request.outcome(&session).await?;
    if let Some(RequestOutcome::Run(id)) = obstacles.earlier_outcome {
        let failed = Run::get(&session, id).await?.filter(report::has_failed);
        obstacles.earlier_failure = failed.as_ref().map(report::summary);
    }
    Ok(obstacles)
}

/// Two processes with different settings would otherwise rebuild the index in turns, and the one
/// with the older file would publish again what the newer leaves out.
async fn index_under_newer_settings(
    delivery: &Delivery,
    outdated: &Outdated,
) -> Result<Option<String>> {
    let name = &outdated.collection().name;
    let session = delivery.session().await?;
    for index in Index::targets(&session, name).await? {
        let stored = source_states::find(&session, index.id).await?;
        if index.state != IndexState::Former
            && stored.is_some_and(|stored| {
                stored
                    .state
                    .has_other_settings_than(&outdated.comparison.now)
            })
            && Run::has_rewritten_within(&session, index.id, delivery.age()).await?
        {
            return Ok(Some(index.name));
        }
    }
    Ok(None)
}

/// A reprocess changes the index that is searched, and has no size check of its own.
async fn can_be_done_in_place(delivery: &Delivery, outdated: &Outdated) -> Result<bool> {
    let engine = delivery.engine()?;
    let collection = outdated.collection();
    let live = &outdated.comparison.live;
    let source = &outdated.comparison.source;
    match IndexComparer::new(&engine, live)
        .check_mapping(source)
        .await
    {
        Err(error) if Fault::of(&error).is_some() => return Ok(false),
        other => other?,
    }

    // A `TRUNCATE` counts as a `DELETE`, however few rows it leaves.
    if outdated.has_only_gap_in_log {
        return Ok(true);
    }
    let documents = engine
        .count(&live.name, json!({"match_all": {}}))
        .await?
        .unwrap_or(0);
    let by_ratio = (documents as f64 * collection.index.min_size_ratio).ceil() as i64;
    // A partition that is dropped counts as a `DELETE`, unless it leaves no row at all.
    let fewest_rows = match outdated.remedy {
        Remedy::Reprocess => documents.min(1),
        _ => documents.min(1).max(by_ratio),
    };
    let counting = delivery
        .clone()
        .with_time_left(COUNTING_TIME.min(delivery.time_left()));
    let session = SourceSession::open(&counting.postgres()?, collection).await?;
    source.has_at_least(&session, fewest_rows).await
}

/// A table may be swapped in before it is filled. Its held index takes the later writes.
async fn promote_if_whole_by_now(
    delivery: &Delivery,
    outdated: &Outdated,
    run: &Run,
) -> Result<Following> {
    let collection = outdated.collection();
    let session = delivery.session().await?;
    let may_be_promoted = run.was_requested_as(&session, REQUEST_PREFIX).await?
        && refresh::passes_size_checks_by_now(delivery, collection, run).await?;
    if !may_be_promoted {
        return Err(refused!(
            "{}: {}",
            collection.name,
            report::describe(outdated)
        ));
    }
    report::record(
        delivery,
        collection,
        "the held index passes the size checks now",
        "promoting it",
    )
    .await?;
    let id = refresh::promote(delivery, collection, false).await?;
    let run = Run::get(&session, id)
        .await?
        .context("the run is no longer in the ledger")?;
    Ok(Following::UnderWay(Box::new(run)))
}

/// Processes that see the same source make the same name, and so start one run between them.
fn request_name(outdated: &Outdated, caller: Caller) -> String {
    if caller == Caller::Command {
        return format!("{REQUEST_PREFIX}{}", uuid::Uuid::new_v4());
    }
    let comparison = &outdated.comparison;
    let period = chrono::Utc::now().timestamp() / RETRY_INTERVAL_SECONDS;
    format!(
        "{REQUEST_PREFIX}{}-{}-{}-{period}",
        comparison.live.id,
        comparison.latest_rewrite_id,
        comparison.now.hash()
    )
}

/// The run keeps the live index's terms. Nobody asked for it, so it must not take another list from
/// wherever this process would fetch one.
async fn ask_for_the_run(delivery: &Delivery, outdated: &Outdated, request: &str) -> Result<()> {
    let collection = outdated.collection();
    let live = &outdated.comparison.live;
    let table = &outdated.comparison.source.table;
    let pin = live
        .pin
        .as_ref()
        .context("the live index has no pinned rules")?;
    let start = Start {
        collection: collection.name.clone(),
        request: request.to_owned(),
        terms: pin.terms.clone(),
        options: (),
    };

    let kind = outdated.run_kind();
    let message = if kind == RunKind::Refresh {
        let options = RefreshOptions {
            table: (!outdated.comparison.now.is_named_table()).then(|| table.name.clone()),
            allow_shorter_terms: true,
            ..RefreshOptions::default()
        };
        Message::StartRefresh(with_options(start, options))
    } else {
        if live.table != Some(table.oid) {
            live.set_table(&delivery.session().await?, table.oid)
                .await?;
        }
        let options = ReprocessOptions {
            allow_shorter_terms: true,
            ..ReprocessOptions::default()
        };
        Message::StartReprocess(with_options(start, options))
    };
    let action = format!("starting a {}", kind.name());
    report::record(delivery, collection, &outdated.noticed(), &action).await?;
    delivery.send(kind.queue(), message).await
}

fn with_options<Options>(start: Start<()>, options: Options) -> Start<Options> {
    let Start {
        collection,
        request,
        terms,
        ..
    } = start;
    Start {
        collection,
        request,
        terms,
        options,
    }
}
