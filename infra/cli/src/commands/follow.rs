//! Waits for a run by watching the ledger, which is the same whoever does the work. It touches
//! Postgres and the queues.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, RequestOutcome, Run, RunRequest, State};
use freshet_shared::message::{Message, Queue, Request, RunKind};
use freshet_shared::{refused, usage};
use indicatif::{ProgressBar, ProgressStyle};

use super::vectors::{self, VectorStatus};
use crate::app::{App, Mode};

const START_PATIENCE: Duration = Duration::from_secs(1200);
const EMBEDDED_POLL: Duration = Duration::from_millis(500);

/// Asks for a run, and returns its id once it has started.
pub async fn request<Options>(
    app: &App,
    kind: RunKind,
    collection: &str,
    options: Options,
    wrap: fn(Request<Options>) -> Message,
) -> Result<i64> {
    let name = uuid::Uuid::new_v4().to_string();
    let request = RunRequest {
        collection,
        kind,
        request: &name,
    };
    send_request(app, request, options, wrap).await?;
    wait_for_start(app, request).await
}

pub async fn send_request<Options>(
    app: &App,
    request: RunRequest<'_>,
    options: Options,
    wrap: fn(Request<Options>) -> Message,
) -> Result<()> {
    let queue = match request.kind {
        RunKind::Refresh | RunKind::Reprocess => Queue::Terms,
        other => other.queue(),
    };
    let message = wrap(Request {
        collection: Some(request.collection.into()),
        request: Some(request.request.into()),
        options,
    });
    app.delivery().send(queue, message).await
}

/// Returns the id of the run that answers a request which has been sent.
pub async fn wait_for_start(app: &App, request: RunRequest<'_>) -> Result<i64> {
    let started = wait_for_answer(app, request).await.and_then(run_id_of);
    if started.is_err() {
        // The notice of the refusal is still on its way.
        app.finish_chain().await?;
    }
    started
}

pub async fn wait_for_answer(app: &App, request: RunRequest<'_>) -> Result<RequestOutcome> {
    let delivery = app.delivery();
    let asked_at = Instant::now();
    loop {
        let is_idle = app.is_idle();
        if let Some(outcome) = request.outcome(&delivery.session().await?).await? {
            return Ok(outcome);
        }
        if is_idle || asked_at.elapsed() > START_PATIENCE {
            return Err(anyhow!(
                "the {} did not start; see `freshet dlq list`, and check that its function is \
                 deployed",
                request.kind.name()
            ));
        }
        let pause =
            (asked_at.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_secs(1));
        tokio::time::sleep(pause).await;
    }
}

pub fn run_id_of(outcome: RequestOutcome) -> Result<i64> {
    match outcome {
        RequestOutcome::Run(id) => Ok(id),
        RequestOutcome::NoRunNeeded => Err(anyhow!("no run was needed")),
        RequestOutcome::WrongUsage(cause) => Err(usage!("{cause}")),
        RequestOutcome::Refused(cause) => Err(refused!("{cause}")),
    }
}

/// Returns the run once it has ended. If it can only be resumed, that is an error.
pub async fn wait_for_run(app: &App, id: i64) -> Result<Run> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {pos}/{len} ranges  {msg}")?;
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_finish(indicatif::ProgressFinish::AndClear);
    let began = Instant::now();
    let mut last_seen = began;
    let mut has_forgotten_failures = false;
    loop {
        let is_idle = app.is_idle();
        let status = match read_status(app, id).await {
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
        if let Some(cause) = status
            .failure
            .clone()
            .or(given_up.map(|error| format!("{error:#}")))
        {
            return Err(stopped(&status.run, &cause));
        }
        if status.run.state != State::Running {
            return Ok(status.run);
        }
        bar.set_prefix(format!("{}: {}", status.run.title(), status.run.phase));
        bar.set_length(status.ranges.cast_unsigned());
        bar.set_position(status.ranges_done.cast_unsigned());
        bar.set_message(describe_speed(&status));
        if let (RunKind::Refresh, Some(index)) = (status.run.kind, status.run.index_id) {
            let collection = app.collection(&status.run.collection)?;
            if !std::mem::replace(&mut has_forgotten_failures, true) {
                vectors::forget_failures(app, collection).await?;
            }
            if let Err(cause) = vectors::check_index(app, collection, index).await {
                return Err(stopped(&status.run, &format!("{cause:#}")));
            }
            // Counting them is work for Postgres, so it is done only for a person who watches.
            if status.ranges == 0 && !bar.is_hidden() {
                let lacking =
                    VectorStatus::read(&app.delivery().session().await?, collection).await?;
                bar.set_message(
                    lacking
                        .and_then(|each| each.describe_owed())
                        .unwrap_or_default(),
                );
            }
        }
        if is_idle {
            // Another process holds the last ranges and may die, or the run waits for replicas.
            tokio::time::sleep(Duration::from_millis(500)).await;
            ledger::resume(&app.delivery(), &status.run).await?;
        }
        let pause = match &app.mode {
            Mode::Embedded(channels) if !is_idle => {
                // The run cannot end long before the queues fall idle, so this only feeds the bar.
                let _ = tokio::time::timeout(EMBEDDED_POLL, channels.until_idle()).await;
                continue;
            }
            _ => {
                (began.elapsed() / 50).clamp(Duration::from_millis(20), Duration::from_millis(250))
            }
        };
        let large = Duration::from_micros(20 * status.ranges.cast_unsigned());
        tokio::time::sleep(pause.max(large)).await;
    }
}

fn stopped(run: &Run, cause: &str) -> anyhow::Error {
    anyhow!(
        "{} stopped: {cause}; run the command again to resume it",
        run.title()
    )
}

async fn read_status(app: &App, id: i64) -> Result<Status> {
    let session = app.services.session_without_deadline().await?;
    Status::of(
        &session,
        Run::get(&session, id)
            .await?
            .context("the run is no longer in the ledger")?,
    )
    .await
}

pub fn describe_speed(status: &Status) -> String {
    let left = status.seconds_left.map(|seconds| {
        format!(
            ", {} left",
            indicatif::HumanDuration(Duration::from_secs_f64(seconds))
        )
    });
    format!(
        "{} rows, {:.0} a second{}",
        status.rows,
        status.rows_per_second,
        left.unwrap_or_default()
    )
}
