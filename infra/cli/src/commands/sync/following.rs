//! `freshet sync --follow`: the same steps in loops, which log their failures and go on. It touches
//! Postgres, the search engine and the queues, and reads the settings file.
//!
//! While nothing happens it runs about nine transactions a second, however many collections there
//! are, and eight more for the write-ahead log. It polls, because a `NOTIFY` would make the application's commits take turns.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use batch_indexer::internal::{Duty, Supervisor, UnattendedRuns, fetch_owed_vectors};
use batch_indexer::schema_changes::Following;
use batch_indexer::{changes, health};
use freshet_shared::internal::postgres::close_idle_connections;
use freshet_shared::internal::store::pending_work;
use freshet_shared::message::Urgency;
use freshet_shared::settings::Collection;
use freshet_shared::source::catalog_version;
use freshet_shared::store::changes::Waiting;
use freshet_shared::store::outbox::Reclaim;
use futures::future::join_all;
use search_api::internal::bypass_cache_of;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::BOTH_URGENCIES;
use super::log::read_until_failure;
use super::turns::Turns;
use crate::app::App;
use crate::embedded::Channels;
use crate::signals::StopSignals;

const POLL: Duration = Duration::from_millis(150);
/// How often the catalog and the settings file are looked at.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// A file that is being saved may be half there, so it is read again after this long.
const SAVING_TIME: Duration = Duration::from_millis(300);
/// How often a collection with an `embedding` table is asked whether it is owed vectors.
const VECTORS_INTERVAL: Duration = Duration::from_secs(3);
const RECLAIM_INTERVAL: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
/// Between two checks of a collection that has a problem, or a run that follows a migration.
const BUSY_HEALTH_INTERVAL: Duration = Duration::from_secs(5);
/// Where the catalog shows no change, one collection is checked in this time.
const IDLE_HEALTH_INTERVAL: Duration = Duration::from_secs(120);
/// A problem that lasts is logged again after this long.
const REMINDER_INTERVAL: Duration = Duration::from_secs(300);

/// Of each urgency. Each takes a few connections.
const DRAINS_AT_ONCE: usize = 4;
/// A connection that a busy moment needed is closed once it has been unused for this long.
const IDLE_CONNECTION_TIME: Duration = Duration::from_secs(5);

/// Ends the command, which `main` then starts again.
#[derive(Debug)]
pub struct SettingsChanged;

impl fmt::Display for SettingsChanged {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the settings file has changed")
    }
}

impl std::error::Error for SettingsChanged {}

/// Logs a problem when it is new, and now and then while it lasts.
#[derive(Default)]
struct ProblemLog {
    last: Option<Logged>,
}

struct Logged {
    problem: String,
    at: Instant,
}

impl ProblemLog {
    fn warn(&mut self, problem: String) {
        let is_recent =
            |last: &Logged| last.problem == problem && last.at.elapsed() < REMINDER_INTERVAL;
        if !self.last.as_ref().is_some_and(is_recent) {
            tracing::warn!("{problem}");
            self.last = Some(Logged {
                problem,
                at: Instant::now(),
            });
        }
    }
}

/// Returns on SIGTERM or SIGINT.
pub async fn keep_following(app: &App, channels: &Arc<Channels>) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    tokio::select! {
        changed = follow_until_settings_change(app, channels) => Err(changed?.into()),
        () = signals.received() => Ok(()),
    }
}

/// Dropping it at any point loses nothing: a claim expires, and an invalidation stays in the outbox.
pub async fn follow_until_settings_change(
    app: &App,
    channels: &Arc<Channels>,
) -> Result<SettingsChanged> {
    let version =
        watch::Sender::new(catalog_version(&app.services.session_without_deadline().await?).await?);
    let collections = app.services.settings.collections.values();
    let turns = Turns::at_once(1);
    let health_checks = collections.zip(1..).map(|(collection, position)| {
        keep_healthy(app, collection, position, &turns, version.subscribe())
    });
    let endless = async {
        futures::join!(
            keep_draining(app, version.subscribe()),
            join_all(health_checks),
            keep_reclaiming(channels),
            keep_closing_idle_connections(app),
            keep_running_duties(app, channels.clone()),
        );
    };
    tokio::select! {
        () = endless => unreachable!("each of them is a loop with no end"),
        changed = keep_looking(app, &version) => Ok(changed),
    }
}

/// One of a collection's two drains, which runs whenever it is woken.
struct DrainLoop<'a> {
    collection: &'a Collection,
    urgency: Urgency,
    wake: Notify,
    turns: &'a Turns,
    /// Told of the end of each drain, which may have left vectors owed.
    drained: Notify,
}

/// One query polls for all drains. Each runs in a loop of its own, so that one which is stuck holds
/// up no other.
async fn keep_draining(app: &App, mut catalog: watch::Receiver<String>) {
    // Apart, so that moderation never waits behind edits.
    let turns = BOTH_URGENCIES.map(|_| Turns::at_once(DRAINS_AT_ONCE));
    let mut drains = Vec::new();
    for collection in app.services.settings.collections.values() {
        for (urgency, turns) in BOTH_URGENCIES.into_iter().zip(&turns) {
            drains.push(DrainLoop {
                collection,
                urgency,
                wake: Notify::new(),
                drained: Notify::new(),
                turns,
            });
        }
    }
    let queued_from_log = Notify::new();
    let reading_log = async {
        let mut log = ProblemLog::default();
        loop {
            if let Err(error) = read_until_failure(app, &mut catalog, &queued_from_log).await {
                log.warn(format!("{error:#}"));
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    };
    let polling = async {
        loop {
            if let Err(error) = poll_until_failure(app, &drains, &queued_from_log).await {
                pause_after(&error).await;
            }
        }
    };
    futures::join!(
        join_all(drains.iter().map(|drain| drain.run(app))),
        join_all(drains.iter().map(|drain| drain.keep_fetching_vectors(app))),
        polling,
        reading_log
    );
}

impl DrainLoop<'_> {
    async fn run(&self, app: &App) {
        loop {
            self.wake.notified().await;
            let draining = async {
                changes::drain_collection(&app.delivery(), self.collection, self.urgency).await
            };
            if let Err(error) = self.turns.take(draining).await {
                pause_after(&error).await;
            }
            self.drained.notify_one();
        }
    }

    /// Beside the drain, which therefore never waits for the model.
    async fn keep_fetching_vectors(&self, app: &App) {
        if self.urgency == Urgency::Urgent || self.collection.embedding.is_none() {
            return;
        }
        loop {
            if let Err(error) = fetch_owed_vectors(&app.delivery(), self.collection).await {
                pause_after(&error).await;
            }
            // Another process may have drained, or the model may be back.
            let _ = timeout(VECTORS_INTERVAL, self.drained.notified()).await;
        }
    }

    fn takes(&self, waiting: &Waiting) -> bool {
        self.collection.name == waiting.collection && self.urgency == waiting.urgency
    }
}

/// It keeps its connection, because taking one from the pool costs a transaction of its own.
async fn poll_until_failure(
    app: &App,
    drains: &[DrainLoop<'_>],
    queued_from_log: &Notify,
) -> Result<()> {
    let names = app.services.settings.collection_names();
    let session = app.services.session_without_deadline().await?;
    loop {
        let pending = pending_work(&session, &names).await?;
        bypass_cache_of(&app.services, pending.with_overdue_invalidations)?;
        for drain in drains {
            if pending.drains.iter().any(|each| drain.takes(each)) {
                drain.wake.notify_one();
            }
        }
        let _ = timeout(POLL, queued_from_log.notified()).await;
    }
}

/// Publishes each new version of the catalog. Returns when the settings file has changed.
async fn keep_looking(app: &App, version: &watch::Sender<String>) -> SettingsChanged {
    let mut log = ProblemLog::default();
    loop {
        let looking = async {
            let session = app.delivery().session().await?;
            loop {
                sleep(LOOK_INTERVAL).await;
                let now = catalog_version(&session).await?;
                if *version.borrow() != now {
                    version.send_replace(now);
                }
                // Only now, because the command would not start again without Postgres.
                if have_settings_changed(app, &mut log).await {
                    return anyhow::Ok(SettingsChanged);
                }
            }
        };
        match looking.await {
            Ok(changed) => return changed,
            Err(error) => pause_after(&error).await,
        }
    }
}

async fn have_settings_changed(app: &App, log: &mut ProblemLog) -> bool {
    match app.read_settings_again() {
        Some(Ok(settings)) if settings != app.services.settings => {
            sleep(SAVING_TIME).await;
            matches!(app.read_settings_again(), Some(Ok(again)) if again == settings)
        }
        Some(Err(error)) => {
            log.warn(format!("the settings stay as they were: {error:#}"));
            false
        }
        _ => false,
    }
}

async fn keep_reclaiming(channels: &Channels) {
    loop {
        sleep(RECLAIM_INTERVAL).await;
        if let Err(error) = channels.reclaim(Reclaim::Overdue).await {
            tracing::warn!("trying again shortly: {error:#}");
        }
        for (queue, error) in channels.take_failures() {
            tracing::warn!("a message of the {} queue failed: {error:#}", queue.name());
        }
    }
}

/// Each in a loop of its own, so that a slow one holds up no other.
async fn keep_running_duties(app: &App, channels: Arc<Channels>) {
    let runs = UnattendedRuns::new(move |queue| channels.has_pending(queue));
    let supervisor = Supervisor::Process(&runs);
    join_all(Duty::ALL.map(|duty| keep_running(app, duty, supervisor))).await;
}

async fn keep_running(app: &App, duty: Duty, supervisor: Supervisor<'_>) {
    let mut log = ProblemLog::default();
    loop {
        if let Err(error) = duty.run(&app.delivery(), supervisor).await {
            log.warn(format!("{error:#}"));
        }
        sleep(duty.interval()).await;
    }
}

async fn keep_closing_idle_connections(app: &App) {
    loop {
        sleep(LOOK_INTERVAL).await;
        if let Ok(database) = app.services.database() {
            close_idle_connections(&database, IDLE_CONNECTION_TIME);
        }
    }
}

/// `position` counts the collections from 1. It spreads their idle checks over the time.
async fn keep_healthy(
    app: &App,
    collection: &Collection,
    position: u32,
    turns: &Turns,
    mut version: watch::Receiver<String>,
) {
    let collections = u32::try_from(app.services.settings.collections.len()).unwrap_or(u32::MAX);
    let mut idle_intervals = position;
    let mut log = ProblemLog::default();
    loop {
        let round = async {
            version.mark_unchanged();
            health::upkeep_and_check(&app.delivery(), collection).await
        };
        let pause = match turns.take(round).await {
            Ok(Following::Nothing) => {
                log = ProblemLog::default();
                IDLE_HEALTH_INTERVAL * idle_intervals
            }
            Ok(_) => BUSY_HEALTH_INTERVAL,
            Err(error) => {
                log.warn(format!("{error:#}"));
                BUSY_HEALTH_INTERVAL
            }
        };
        // Whichever comes first begins the next round.
        let has_waited_whole_pause = timeout(pause, version.changed()).await.is_err();
        idle_intervals = if has_waited_whole_pause {
            collections
        } else {
            position
        };
    }
}

async fn pause_after(error: &anyhow::Error) {
    tracing::warn!("trying again shortly: {error:#}");
    sleep(PAUSE_AFTER_FAILURE).await;
}
