//! Waits for a run by watching the ledger, which is the same whoever does the work.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run, State, Ticket};
use freshet_shared::message::{Message, Queue, Request, RunKind};
use indicatif::{ProgressBar, ProgressStyle};

use crate::app::{App, Mode};

const START_PATIENCE: Duration = Duration::from_secs(1200);

/// Asks for a run, and returns its id once it has started.
pub async fn request<Options>(
    app: &App,
    kind: RunKind,
    collection: &str,
    options: Options,
    wrap: fn(Request<Options>) -> Message,
) -> Result<i64> {
    let (call, name) = (app.call(), uuid::Uuid::new_v4().to_string());
    let queue = if matches!(kind, RunKind::Refresh | RunKind::Reprocess) { Queue::Terms } else { kind.queue() };
    call.send(queue, wrap(Request { collection: Some(collection.into()), request: Some(name.clone()), options }))
        .await?;
    let asked_at = Instant::now();
    loop {
        let is_idle = matches!(&app.mode, Mode::Embedded(channels) if channels.is_idle());
        if let Some(answer) = (Ticket { collection, kind, request: &name }).answer(&call.session().await?).await? {
            if answer.is_err() {
                app.finish_chain().await?;
            }
            return answer?.context("no run was needed");
        }
        if is_idle || asked_at.elapsed() > START_PATIENCE {
            app.finish_chain().await?;
            return Err(anyhow!(
                "the {} did not start; see `freshet dlq list`, and check that its function is deployed",
                kind.name()
            ));
        }
        tokio::time::sleep(Duration::from_millis(20).max(asked_at.elapsed() / 10).min(Duration::from_secs(1))).await;
    }
}

/// Returns the run once it has ended. If it can only be resumed, that is an error.
pub async fn to_its_end(app: &App, id: i64) -> Result<Run> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {pos}/{len} ranges  {msg}")?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    let (began, mut last_seen) = (Instant::now(), Instant::now());
    loop {
        let is_idle = matches!(&app.mode, Mode::Embedded(channels) if channels.is_idle());
        let status = match look(app, id).await {
            Ok(status) => status,
            // The workers outlast a restart of Postgres, so the watcher should too.
            Err(_) if last_seen.elapsed() < Duration::from_secs(10) => {
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            }
            Err(error) => return Err(error),
        };
        last_seen = Instant::now();
        let given_up = match &app.mode {
            Mode::Embedded(channels) if status.run.state == State::Running => {
                channels.failure_in(status.run.kind.queue())
            }
            _ => None,
        };
        if let Some(cause) = status.failure.clone().or(given_up.map(|error| format!("{error:#}"))) {
            return Err(anyhow!("{} stopped: {cause}; run the command again to resume it", status.run.title()));
        }
        if status.run.state != State::Running {
            return Ok(status.run);
        }
        bar.set_prefix(format!("{}: {}", status.run.title(), status.run.phase));
        bar.set_length(status.ranges.cast_unsigned());
        bar.set_position(status.ranges_done.cast_unsigned());
        bar.set_message(pace(&status));
        if is_idle {
            // Another process holds the last ranges and may die, or the run waits for replicas.
            tokio::time::sleep(Duration::from_millis(500)).await;
            ledger::resume(&app.call(), &status.run).await?;
        }
        let large = Duration::from_micros(20 * status.ranges.cast_unsigned());
        tokio::time::sleep(
            (began.elapsed() / 50).clamp(Duration::from_millis(20), Duration::from_millis(250)).max(large),
        )
        .await;
    }
}

async fn look(app: &App, id: i64) -> Result<Status> {
    let session = app.services.session().await?;
    Status::of(&session, Run::get(&session, id).await?.context("the run is no longer in the ledger")?).await
}

pub fn pace(status: &Status) -> String {
    let left = status
        .seconds_left
        .map(|seconds| format!(", {} left", indicatif::HumanDuration(Duration::from_secs_f64(seconds))));
    format!("{} rows, {:.0} a second{}", status.rows, status.rows_per_second, left.unwrap_or_default())
}
