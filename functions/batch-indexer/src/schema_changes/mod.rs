//! Follows the application's migrations, and changes to the settings. It touches Postgres, the
//! search engine and the queues.
//!
//! `comparison` compares the live index's stored source state with the catalog, and `outdated` and
//! `step` read what else counts. `decide` chooses from those facts, and `step` acts. Nothing is
//! remembered between rounds but those states and the runs, so any process may take the next round.

mod comparison;
mod decide;
mod outdated;
mod report;
mod step;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use freshet_shared::capture;
use freshet_shared::fault::Fault;
use freshet_shared::internal::capture::{ChangeCapture, GapKind, Upkeep};
use freshet_shared::ledger::Run;
use freshet_shared::message::RunKind;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, OnSchemaChange};
use tokio::time::sleep;

use self::comparison::SourceComparison;
pub use self::comparison::record_first_state;
use self::outdated::Outdated;
pub use self::report::{Finding, finding};

/// What the name of each request from here starts with.
pub(crate) const REQUEST_PREFIX: &str = "schema-change-";

/// A source that never stays as it is, is followed after this many times the settling time.
const MOST_SETTLING_TIMES: u32 = 12;
const SETTLING_POLL: Duration = Duration::from_secs(1);

/// The application's writes queue behind each attempt at renewing a trigger, and another round
/// comes soon.
const BACKGROUND_LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// What one round came to.
pub enum Following {
    /// The live index is right, or only the user can make it so. The health check tells which.
    Nothing,
    /// A run has been asked for.
    Requested {
        /// A refresh or a reprocess.
        kind: RunKind,
        /// The request's name.
        request: String,
    },
    /// This run has to end first.
    UnderWay(Box<Run>),
    /// A run ended during the round, so another round is needed.
    Overtaken,
}

/// Who takes the round.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    /// A single `sync`. It acts at once, and tries again what has failed before.
    Command,
    /// A process that takes round after round. It waits until a migration has ended, and tries a
    /// step that has failed only every ten minutes.
    Background,
}

/// Takes the smallest step that makes the live index right, and does not wait for its run.
pub async fn follow(
    delivery: &Delivery,
    collection: &Collection,
    caller: Caller,
) -> Result<Following> {
    let mut found = find_outdated(delivery, collection).await;
    let is_unsettled = has_gaps_to_close(delivery, collection).await
        || would_start_run_or_notify(delivery, collection, &found).await?;
    if is_unsettled {
        if caller == Caller::Background {
            wait_until_settled(delivery, collection).await;
        }
        // Capture comes first. A run vouches only for the writes made before it began.
        close_gaps(delivery, collection, caller).await?;
        found = find_outdated(delivery, collection).await;
    }
    match found {
        Ok(None) => Ok(Following::Nothing),
        Ok(Some(outdated)) if outdated.is_followed() => {
            step::take(delivery, outdated, caller).await
        }
        Ok(Some(outdated)) => {
            report::record_stop(delivery, &outdated).await?;
            Ok(Following::Nothing)
        }
        Err(error) => {
            if is_wrong_setting(&error) {
                report::record_wrong_setting(delivery, collection, &error).await?;
            }
            Err(error)
        }
    }
}

/// Where that cannot be told, the health check says why.
async fn has_gaps_to_close(delivery: &Delivery, collection: &Collection) -> bool {
    if collection.on_schema_change == OnSchemaChange::Stop {
        return false;
    }
    let Ok(session) = delivery.session().await else {
        return false;
    };
    let capture = ChangeCapture::of(collection);
    let gaps = capture.gaps(&session, GapKind::Closable).await;
    matches!(gaps, Ok(Some(tables)) if !tables.is_empty())
}

async fn close_gaps(delivery: &Delivery, collection: &Collection, caller: Caller) -> Result<()> {
    if !has_gaps_to_close(delivery, collection).await {
        return Ok(());
    }
    let patience = match caller {
        Caller::Command => capture::LOCK_PATIENCE,
        Caller::Background => BACKGROUND_LOCK_PATIENCE,
    };
    let postgres = delivery.postgres()?.with_lock_patience(patience);
    let unseen = || format!("some writes to {} go unseen", collection.name);
    let capture = ChangeCapture::of(collection);
    let adopted = capture
        .keep_up(&postgres, Upkeep::FollowNewPartitions)
        .await;
    let adopted = adopted.with_context(unseen)?;
    report::record_new_partitions(delivery, collection, &adopted).await?;
    let renewed = capture.keep_up(&postgres, Upkeep::CloseGaps).await;
    let renewed = renewed.with_context(unseen)?;
    report::record_renewal(delivery, collection, &renewed).await
}

/// `None` if the live index is right. Its state is then brought up to date.
async fn find_outdated(delivery: &Delivery, collection: &Collection) -> Result<Option<Outdated>> {
    let session = delivery.session().await?;
    let Some(comparison) = SourceComparison::take(&session, &delivery.settings, collection).await?
    else {
        return Ok(None);
    };
    comparison.store_what_is_known(&session).await?;
    report::record_withheld_columns(delivery, &comparison.source).await?;
    Outdated::of(&session, comparison).await
}

async fn would_start_run_or_notify(
    delivery: &Delivery,
    collection: &Collection,
    found: &Result<Option<Outdated>>,
) -> Result<bool> {
    let session = delivery.session().await?;
    match found {
        Ok(None) => Ok(false),
        Ok(Some(outdated)) if outdated.is_followed() => Ok(outdated.progress.needs_a_step()),
        Ok(Some(outdated)) => Ok(!report::is_in_hand(outdated)
            && !report::is_latest(&session, collection, &outdated.noticed()).await?),
        Err(error) if is_wrong_setting(error) => {
            Ok(!report::is_latest(&session, collection, &format!("{error:#}")).await?)
        }
        Err(_) => Ok(false),
    }
}

/// Returns once the source has stayed as it is for `schema_settle_seconds`, so that a migration in
/// several steps causes one run.
async fn wait_until_settled(delivery: &Delivery, collection: &Collection) {
    let settling_time = Duration::from_secs(delivery.settings.schema_settle_seconds);
    let read_state = async || {
        let comparison =
            SourceComparison::take(&delivery.session().await?, &delivery.settings, collection)
                .await?;
        anyhow::Ok(comparison.map(|comparison| comparison.now))
    };
    let began = Instant::now();
    let mut changed_at = began;
    let mut last = read_state().await.map_err(|error| error.to_string());
    while changed_at.elapsed() < settling_time
        && began.elapsed() < settling_time * MOST_SETTLING_TIMES
        && !delivery.should_wind_down()
    {
        sleep(SETTLING_POLL).await;
        let state = read_state().await.map_err(|error| error.to_string());
        if state != last {
            changed_at = Instant::now();
            last = state;
        }
    }
}

fn is_wrong_setting(error: &anyhow::Error) -> bool {
    matches!(Fault::of(error), Some(Fault::Usage(_)))
}
