//! `freshet sync`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use batch_indexer::changes::{self, Urgency};
use batch_indexer::health;
use freshet_shared::ledger::State;
use freshet_shared::message::{Message, Queue, RunKind, VerifyOptions};
use freshet_shared::settings::Collection;
use freshet_shared::store::problems;
use freshet_shared::usage;
use freshet_shared::waiting::Wait;
use futures::future::join_all;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::sleep;

use super::follow;
use crate::app::{App, Mode};
use crate::embedded::Channels;

const POLL: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
const HEALTH_INTERVAL: Duration = Duration::from_secs(5);

/// A standing problem is logged again after this long.
const REMINDER_INTERVAL: Duration = Duration::from_secs(300);

/// A deployed stack gets this long to succeed where it has recorded a failure.
const STACK_PATIENCE: Duration = Duration::from_secs(30);

pub async fn sync(app: &App, follow: bool) -> Result<()> {
    app.services.engine()?;
    match &app.mode {
        Mode::Deployed(_) if follow => Err(usage!("a deployed stack drains each minute by itself; leave out --follow")),
        Mode::Deployed(_) => sync_once(app).await,
        Mode::Embedded(channels) => {
            channels.reclaim(true).await?;
            if follow { keep_following(app, channels).await } else { sync_once(app).await }
        }
    }
}

/// Every step is tried for every collection, and the first failure is the command's.
async fn sync_once(app: &App) -> Result<()> {
    let collections = || app.services.settings.collections.values();
    let mut outcomes =
        join_all(collections().map(async |collection| health::upkeep(&app.call(), collection).await)).await;
    let drained = drain_queued(app, Lanes::All).await;
    let queued = *drained.as_ref().unwrap_or(&0);
    outcomes.push(drained.map(drop));
    for collection in collections() {
        outcomes.push(make_up_for_missed_writes(app, collection).await);
        outcomes.push(health::check(&app.call(), collection).await);
    }
    let mut errors = outcomes.into_iter().filter_map(Result::err);
    let Some(first) = errors.next() else {
        return app.output.result(json!({"changes": queued}), format!("drained {queued} changes"));
    };
    errors.for_each(|other| tracing::error!("{other:#}"));
    Err(first)
}

async fn make_up_for_missed_writes(app: &App, collection: &Collection) -> Result<()> {
    // The first may only finish a repair that began before the latest of them.
    for _ in 0..2 {
        if !health::needs_repair(&app.call(), collection).await? {
            break;
        }
        eprintln!("some writes to {} were not queued, so every document is compared with Postgres", collection.name);
        let id =
            follow::request(app, RunKind::Verify, &collection.name, VerifyOptions { repair: true }, Message::Verify)
                .await?;
        let run = follow::to_its_end(app, id).await?;
        if run.state != State::Done {
            return Err(anyhow!("{}", run.summary(run.state, &run.report.clone().unwrap_or_default())));
        }
        drain_queued(app, Lanes::All).await?;
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Lanes {
    All,
    OnlyUrgent,
}

pub async fn drain_urgent(app: &App) -> Result<()> {
    drain_queued(app, Lanes::OnlyUrgent).await.map(drop)
}

/// Returns once the changes queued so far have been drained, by whoever claims them, and says how many there were.
async fn drain_queued(app: &App, lanes: Lanes) -> Result<i64> {
    let names: Vec<&str> = app.services.settings.collections.keys().map(String::as_str).collect();
    let sql = "SELECT coalesce(max(id), 0) AS last_id, coalesce(sum(greatest(size, 1)), 0)::int8 AS changes FROM freshet.changes
               WHERE collection = ANY ($1) AND (lane = 0 OR NOT $2) AND id <= $3";
    let look = async |up_to: i64| {
        app.services.session().await?.row(sql, &[&names, &(lanes == Lanes::OnlyUrgent), &up_to]).await
    };
    let at_start = look(i64::MAX).await?;
    let (last_id, queued): (i64, i64) = (at_start.get("last_id"), at_start.get("changes"));
    let mut wait = Wait::begin();
    let mut left = queued;
    for round in 0.. {
        if left == 0 {
            break;
        }
        if matches!(app.mode, Mode::Embedded(_)) || round % 300 == 0 {
            app.call().send(Queue::Moderation, Message::Drain { urgent: true }).await?;
            if lanes == Lanes::All {
                app.call().send(Queue::Changes, Message::Drain { urgent: false }).await?;
            }
        }
        app.finish_chain().await?;
        let before = std::mem::replace(&mut left, look(last_id).await?.get("changes"));
        if left < before {
            wait = Wait::begin();
        }
        if left > 0 {
            for collection in
                app.services.settings.collections.values().filter(|_| matches!(app.mode, Mode::Deployed(_)))
            {
                failure_of_the_stack(app, collection, Urgency::Urgent, wait.elapsed()).await?;
                failure_of_the_stack(app, collection, Urgency::Ordinary, wait.elapsed()).await?;
            }
            wait.report(format_args!("another freshet process to drain {left} changes"));
            sleep(Duration::from_millis(100)).await;
        }
    }
    app.finish_chain().await.map(|()| queued)
}

/// Fails with the cause that a deployed drain has recorded, once the command has waited long enough without progress.
pub async fn failure_of_the_stack(
    app: &App,
    collection: &Collection,
    urgency: Urgency,
    waited: Duration,
) -> Result<()> {
    if waited < STACK_PATIENCE {
        return Ok(());
    }
    let recorded = problems::list(&app.services.session().await?, &collection.name).await?;
    let problem = recorded.into_iter().find(|problem| problem.subject == urgency.subject().name());
    problem.map_or(Ok(()), |problem| Err(anyhow!("{}", problem.cause)))
}

async fn keep_following(app: &App, channels: &Channels) -> Result<()> {
    let (mut terminated, mut interrupted) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let reclaim = async {
        loop {
            sleep(PAUSE_AFTER_FAILURE).await;
            if let Err(error) = channels.reclaim(false).await {
                tracing::warn!("trying again shortly: {error:#}");
            }
        }
    };
    // Stopping at any point loses nothing: a claim expires, and an invalidation stays in the outbox.
    tokio::select! {
        () = keep_draining(app, Urgency::Urgent) => {}
        () = keep_draining(app, Urgency::Ordinary) => {}
        _ = join_all(app.services.settings.collections.values().map(|collection| keep_healthy(app, collection))) => {}
        () = reclaim => {}
        _ = terminated.recv() => {}
        _ = interrupted.recv() => {}
    }
    Ok(())
}

/// One query polls for all collections. Each is drained by a loop of its own, so that one which is stuck holds up no other.
async fn keep_draining(app: &App, urgency: Urgency) {
    let collections = &app.services.settings.collections;
    let signals: BTreeMap<&String, watch::Sender<()>> =
        collections.keys().map(|name| (name, watch::Sender::new(()))).collect();
    let poll = async {
        loop {
            match changes::collections_with_changes(&app.call(), urgency).await {
                Ok(busy) => busy.iter().for_each(|collection| signals[&collection.name].send_replace(())),
                Err(error) => pause_after(&error).await,
            }
            sleep(POLL).await;
        }
    };
    let drains = collections.values().map(|collection| {
        let mut signal = signals[&collection.name].subscribe();
        async move {
            while signal.changed().await.is_ok() {
                if let Err(error) = changes::drain_collection(&app.call(), collection, urgency).await {
                    pause_after(&error).await;
                }
            }
        }
    });
    futures::join!(join_all(drains), poll);
}

async fn keep_healthy(app: &App, collection: &Collection) {
    let mut last_logged: Option<(String, Instant)> = None;
    loop {
        let call = app.call();
        let checked = async {
            health::upkeep(&call, collection).await?;
            health::request_repair(&call, collection).await?;
            health::check(&call, collection).await
        };
        match checked.await.map_err(|error| format!("{error:#}")) {
            Ok(()) => last_logged = None,
            Err(problem)
                if last_logged
                    .as_ref()
                    .is_some_and(|(last, at)| *last == problem && at.elapsed() < REMINDER_INTERVAL) => {}
            Err(problem) => {
                tracing::warn!("{problem}");
                last_logged = Some((problem, Instant::now()));
            }
        }
        sleep(HEALTH_INTERVAL).await;
    }
}

async fn pause_after(error: &anyhow::Error) {
    tracing::warn!("trying again shortly: {error:#}");
    sleep(PAUSE_AFTER_FAILURE).await;
}
