//! `freshet sync --follow`: the same steps in loops, which log their failures and go on. It touches
//! Postgres, the search engine and the queues.

use std::time::{Duration, Instant};

use anyhow::Result;
use batch_indexer::{changes, health};
use freshet_shared::message::Urgency;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{Waiting, waiting_drains};
use freshet_shared::store::outbox::Reclaim;
use futures::future::join_all;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::BOTH_URGENCIES;
use crate::app::App;
use crate::embedded::Channels;

const POLL: Duration = Duration::from_millis(150);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
const HEALTH_INTERVAL: Duration = Duration::from_secs(5);
/// A problem that lasts is logged again after this long.
const REMINDER_INTERVAL: Duration = Duration::from_secs(300);

struct Logged {
    problem: String,
    at: Instant,
}

/// Returns on SIGTERM or SIGINT. Stopping at any point loses nothing: a claim expires, and an
/// invalidation stays in the outbox.
pub async fn keep_following(app: &App, channels: &Channels) -> Result<()> {
    let mut terminated = signal(SignalKind::terminate())?;
    let mut interrupted = signal(SignalKind::interrupt())?;
    let collections = app.services.settings.collections.values();
    let health_checks = join_all(collections.map(|collection| keep_healthy(app, collection)));
    tokio::select! {
        () = keep_draining(app) => {}
        _ = health_checks => {}
        () = keep_reclaiming(channels) => {}
        _ = terminated.recv() => {}
        _ = interrupted.recv() => {}
    }
    Ok(())
}

/// One of a collection's two drains, which runs whenever it is woken.
struct DrainLoop<'a> {
    collection: &'a Collection,
    urgency: Urgency,
    wake: Notify,
}

/// One query polls for all drains. Each runs in a loop of its own, so that one which is stuck holds
/// up no other.
async fn keep_draining(app: &App) {
    let mut drains = Vec::new();
    for collection in app.services.settings.collections.values() {
        drains.extend(BOTH_URGENCIES.map(|urgency| DrainLoop {
            collection,
            urgency,
            wake: Notify::new(),
        }));
    }
    futures::join!(
        join_all(drains.iter().map(|drain| drain.run(app))),
        keep_polling(app, &drains)
    );
}

impl DrainLoop<'_> {
    async fn run(&self, app: &App) {
        loop {
            self.wake.notified().await;
            if let Err(error) =
                changes::drain_collection(&app.delivery(), self.collection, self.urgency).await
            {
                pause_after(&error).await;
            }
        }
    }

    fn takes(&self, waiting: &Waiting) -> bool {
        self.collection.name == waiting.collection && self.urgency == waiting.urgency
    }
}

async fn keep_polling(app: &App, drains: &[DrainLoop<'_>]) {
    let names = app.services.settings.collection_names();
    loop {
        let polling = async { waiting_drains(&app.services.session().await?, &names).await };
        match polling.await {
            Ok(waiting) => {
                for drain in drains
                    .iter()
                    .filter(|drain| waiting.iter().any(|each| drain.takes(each)))
                {
                    drain.wake.notify_one();
                }
            }
            Err(error) => pause_after(&error).await,
        }
        sleep(POLL).await;
    }
}
async fn keep_reclaiming(channels: &Channels) {
    loop {
        sleep(PAUSE_AFTER_FAILURE).await;
        if let Err(error) = channels.reclaim(Reclaim::Overdue).await {
            tracing::warn!("trying again shortly: {error:#}");
        }
    }
}

async fn keep_healthy(app: &App, collection: &Collection) {
    let mut last: Option<Logged> = None;
    loop {
        match health::upkeep_and_check(&app.delivery(), collection).await {
            Ok(()) => last = None,
            Err(error) => {
                let problem = format!("{error:#}");
                let was_logged_lately = last.as_ref().is_some_and(|last| {
                    last.problem == problem && last.at.elapsed() < REMINDER_INTERVAL
                });
                if !was_logged_lately {
                    tracing::warn!("{problem}");
                    last = Some(Logged {
                        problem,
                        at: Instant::now(),
                    });
                }
            }
        }
        sleep(HEALTH_INTERVAL).await;
    }
}

async fn pause_after(error: &anyhow::Error) {
    tracing::warn!("trying again shortly: {error:#}");
    sleep(PAUSE_AFTER_FAILURE).await;
}
