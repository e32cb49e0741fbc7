//! Says what was noticed and what was done: in `freshet.schema_changes`, in a notice, and as a
//! problem. It touches Postgres and the notice queue.

use anyhow::Result;
use freshet_shared::internal::source::withheld_columns;
use freshet_shared::ledger::{Run, State};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{CaptureMethod, Collection, Settings};
use freshet_shared::source::SourceQuery;
use freshet_shared::store::schema_changes;

use super::comparison::SourceComparison;
use super::decide::Progress;
use super::outdated::Outdated;
use crate::health::report::{Problem, ProblemKind};

/// Why the live index is outdated, and what makes it right.
#[non_exhaustive]
pub struct Finding {
    /// For people.
    pub text: String,
    /// False where a run is under way, or only writes from before `triggers install` are lacking.
    /// Those wait for the next round, as queued changes do.
    pub is_a_problem: bool,
    pub(crate) problem: Problem,
}

/// `None` if the live index is right. It only reads Postgres.
pub async fn finding(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
) -> Result<Option<Finding>> {
    let Some(comparison) = SourceComparison::take(session, settings, collection).await? else {
        return Ok(None);
    };
    let lacks_only_writes = comparison.then.lacks_only_unseen_writes(&comparison.now);
    let Some(outdated) = Outdated::of(session, comparison).await? else {
        return Ok(None);
    };
    let only_waits = lacks_only_writes && outdated.is_followed();
    let is_expected = is_in_hand(&outdated) || (only_waits && outdated.progress.needs_a_step());
    let problem = describe(&outdated);
    Ok(Some(Finding {
        text: problem.to_string(),
        problem,
        is_a_problem: !is_expected,
    }))
}

pub(super) fn is_in_hand(outdated: &Outdated) -> bool {
    matches!(
        outdated.progress,
        Progress::UnderWay(_) | Progress::AwaitsPromotion
    )
}

pub(super) fn describe(outdated: &Outdated) -> Problem {
    let index = &outdated.comparison.live.name;
    let cause = format!("{index} is outdated: {}", outdated.noticed());
    Problem::new(ProblemKind::OutdatedIndex, cause, advice(outdated))
}

fn advice(outdated: &Outdated) -> String {
    let name = &outdated.collection().name;
    let comparison = &outdated.comparison;
    // A reprocess that the user asks for stays with the index's own table.
    let kind = if comparison.live.table == Some(comparison.now.table()) {
        outdated.run_kind().name()
    } else {
        "refresh"
    };
    match &outdated.progress {
        Progress::UnderWay(run) => format!("{} is under way", run.title()),
        Progress::AwaitsPromotion => {
            format!("an index that fits waits for `freshet promote {name}`")
        }
        Progress::NotPromoted(run) => summary(run),
        Progress::BehindHeldIndex(held) => format!(
            "a refresh would discard the held index {held}, so run `freshet promote {name}` or `freshet cancel {name}` first"
        ),
        _ if !outdated.is_followed() => {
            format!("on_schema_change is \"stop\", so run `freshet {kind} {name}` yourself")
        }
        Progress::BehindAnotherRefresh(run) => {
            format!("it is followed once {} has ended", run.title())
        }
        _ => format!("`freshet sync` follows that, and so does `freshet {kind} {name}`"),
    }
}

pub(super) fn has_failed(run: &Run) -> bool {
    matches!(run.state, State::Failed | State::Cancelled)
}

pub(super) fn summary(run: &Run) -> String {
    match run.report.as_ref().and_then(|report| report.cause.as_ref()) {
        Some(cause) => format!("{} {}: {cause}", run.title(), run.state.name()),
        None => format!("{} was {}", run.title(), run.state.name()),
    }
}

/// The notice goes first: a crash in between then repeats it, and cannot lose it.
pub(super) async fn record(
    delivery: &Delivery,
    collection: &Collection,
    noticed: &str,
    action: &str,
) -> Result<()> {
    let name = &collection.name;
    tracing::info!(collection = name, noticed, action, "the source has changed");
    delivery
        .queues()
        .notify(format!("{name}: {noticed}; {action}"))
        .await?;
    schema_changes::add(&delivery.session().await?, name, noticed, action).await
}

/// It does nothing if no table's writes had gone unseen.
pub(super) async fn record_renewal(
    delivery: &Delivery,
    collection: &Collection,
    tables: &[String],
) -> Result<()> {
    let noticed = match tables {
        [] => return Ok(()),
        [only] => format!("the triggers of {only} were missing or had been changed"),
        [first, more @ ..] => format!(
            "the triggers of {first} and {} more tables were missing or had been changed",
            more.len()
        ),
    };
    record(delivery, collection, &noticed, "renewed them").await
}

/// It sends no notice, since a job may add a partition every night.
pub(super) async fn record_new_partitions(
    delivery: &Delivery,
    collection: &Collection,
    partitions: &[String],
) -> Result<()> {
    let noticed = match partitions {
        [] => return Ok(()),
        [only] => format!("the partition {only} is new"),
        [first, more @ ..] => format!("{first} and {} more partitions are new", more.len()),
    };
    let session = delivery.session().await?;
    let action = if collection.capture == CaptureMethod::Triggers {
        "added triggers, and queued any rows"
    } else {
        "queued any rows"
    };
    schema_changes::add(&session, &collection.name, &noticed, action).await
}

/// Each is reported again only once the history no longer has it.
pub(super) async fn record_withheld_columns(
    delivery: &Delivery,
    source: &SourceQuery,
) -> Result<()> {
    let collection = &source.collection;
    for noticed in withheld_columns(source) {
        let session = delivery.session().await?;
        let history = schema_changes::latest(&session, &collection.name, i64::MAX).await?;
        if history.iter().all(|change| change.noticed != noticed) {
            let action = "to publish it, list it in `columns`";
            tracing::warn!("{}: {noticed}; {action}", collection.name);
            record(delivery, collection, &noticed, action).await?;
        }
    }
    Ok(())
}

pub(super) async fn record_stop(delivery: &Delivery, outdated: &Outdated) -> Result<()> {
    if is_in_hand(outdated) {
        return Ok(());
    }
    record_once(
        delivery,
        outdated.collection(),
        &outdated.noticed(),
        &advice(outdated),
    )
    .await
}

pub(super) async fn record_wrong_setting(
    delivery: &Delivery,
    collection: &Collection,
    error: &anyhow::Error,
) -> Result<()> {
    record_once(
        delivery,
        collection,
        &format!("{error:#}"),
        "nothing is lost meanwhile",
    )
    .await
}

/// For what lasts until the user acts, and would otherwise be said in every round.
async fn record_once(
    delivery: &Delivery,
    collection: &Collection,
    noticed: &str,
    action: &str,
) -> Result<()> {
    if is_latest(&delivery.session().await?, collection, noticed).await? {
        return Ok(());
    }
    record(delivery, collection, noticed, action).await
}

pub(super) async fn is_latest(
    session: &Session,
    collection: &Collection,
    noticed: &str,
) -> Result<bool> {
    let latest = schema_changes::latest(session, &collection.name, 1).await?;
    Ok(latest.iter().any(|change| change.noticed == noticed))
}
