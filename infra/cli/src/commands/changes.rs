//! `freshet triggers`, `sync` and `moderate`.

use std::time::Duration;

use anyhow::Result;
use batch_indexer::changes::{self, triggers};
use freshet_shared::message::{self, Message, Queue};
use freshet_shared::usage;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::input;
use crate::app::{App, Mode};
use crate::arguments::{Action, Triggers};

const POLL: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

pub async fn triggers(app: &App, command: Triggers) -> Result<()> {
    let (verb, tables) = match command {
        Triggers::Install { collection } => {
            ("installed on", triggers::install(&app.call(), app.collection(&collection)?).await?)
        }
        Triggers::Remove { collection } => {
            ("removed from", triggers::remove(&app.call(), app.collection(&collection)?).await?)
        }
    };
    app.output.lines(
        json!({"tables": tables}),
        tables.iter().map(|table| format!("triggers {verb} {table}")),
        "there were no triggers",
    )
}

pub async fn moderate(app: &App, collection: String, action: Action, identifiers: Vec<String>) -> Result<()> {
    let action = match action {
        Action::Mark => message::Action::Mark,
        Action::Unmark => message::Action::Unmark,
        Action::Deindex => message::Action::Deindex,
        Action::Restore => message::Action::Restore,
    };
    let recorded =
        changes::moderate(&app.call(), app.collection(&collection)?, action, &input::identifiers(identifiers)?, None)
            .await?;
    if let Some(first) = recorded.not_in_table.first() {
        tracing::warn!(
            "{} of the works, such as {first}, have no row; the decision is kept for them too",
            recorded.not_in_table.len()
        );
    }
    app.output.result(&recorded, format!("recorded the decision for {} works", recorded.applied))?;
    drain_queued(app, true).await?;
    recorded.check()
}

pub async fn sync(app: &App, follow: bool) -> Result<()> {
    app.services.engine()?;
    let channels = match &app.mode {
        Mode::Embedded(channels) => Some(channels),
        Mode::Deployed(_) if follow => {
            return Err(usage!("a deployed stack drains each minute by itself; leave out --follow"));
        }
        Mode::Deployed(_) => None,
    };
    let Some(channels) = channels.filter(|_| follow) else {
        if let Some(channels) = channels {
            channels.reclaim(true).await?;
        }
        let queued = drain_queued(app, false).await?;
        return app.output.result(json!({"changes": queued}), format!("drained {queued} changes"));
    };

    channels.reclaim(true).await?;
    let (mut terminated, mut interrupted) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Stopping at any point loses nothing: a claim rolls back, and an invalidation stays in the outbox.
    tokio::select! {
        () = repeat(POLL, async || changes::drain(&app.call(), true).await) => {}
        () = repeat(POLL, async || changes::drain(&app.call(), false).await) => {}
        () = repeat(PAUSE_AFTER_FAILURE, async || channels.reclaim(false).await.map(drop)) => {}
        _ = terminated.recv() => {}
        _ = interrupted.recv() => {}
    }
    Ok(())
}

async fn repeat(interval: Duration, step: impl AsyncFn() -> Result<()>) {
    loop {
        let outcome = step().await.inspect_err(|error| tracing::warn!("trying again shortly: {error:#}"));
        tokio::time::sleep(if outcome.is_ok() { interval } else { PAUSE_AFTER_FAILURE }).await;
    }
}

/// Returns once the changes queued so far have been drained, by whoever claims them, and says how many there were.
pub async fn drain_queued(app: &App, only_urgent: bool) -> Result<i64> {
    let names: Vec<&str> = app.services.settings.collections.keys().map(String::as_str).collect();
    let sql = "SELECT coalesce(max(id), 0), coalesce(sum(size), 0)::int8 FROM freshet.changes
               WHERE collection = ANY ($1) AND (lane = 0 OR NOT $2) AND id <= $3";
    let look = async |up_to: i64| {
        let row = app.services.session().await?.row(sql, &[&names, &only_urgent, &up_to]).await?;
        anyhow::Ok((row.get::<_, i64>(0), row.get::<_, i64>(1)))
    };
    let (last, queued) = look(i64::MAX).await?;
    let (mut left, mut round) = (queued, 0);
    while left > 0 {
        if matches!(app.mode, Mode::Embedded(_)) || round % 300 == 0 {
            app.call().send(Queue::Moderation, Message::Drain { urgent: true }).await?;
            app.call()
                .send_all(Queue::Changes, Vec::from_iter((!only_urgent).then_some(Message::Drain { urgent: false })))
                .await?;
        }
        app.finish_chain().await?;
        (left, round) = (look(last).await?.1, round + 1);
        if left > 0 {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    app.finish_chain().await.map(|()| queued)
}
