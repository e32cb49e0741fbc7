//! Starts the jobs that EventBridge starts in a stack. It touches Postgres and the queues.
//!
//! A job is recorded only once it has started, and a run's request is named after its time. So it
//! starts once, however many processes there are and whenever they stop. A job whose time passed
//! while none was running starts late.

use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use freshet_shared::internal::SCHEDULED_PREFIX;
use freshet_shared::ledger::{RequestOutcome, RunRequest};
use freshet_shared::message::{
    Message, PopularityOptions, Queue, RefreshOptions, ReprocessOptions, RunKind, VerifyOptions,
};
use freshet_shared::runtime::Services;
use freshet_shared::settings::Schedule;
use freshet_shared::store::leases::Lease;
use freshet_shared::store::schedules;
use tokio::time::{sleep, timeout};

use super::ACTION_TIME;
use crate::app::App;
use crate::commands::follow;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Work<'a> {
    Run { collection: &'a str, kind: RunKind },
    FillPool { collection: &'a str },
    CleanCache,
}

struct Job<'a> {
    /// As it is stored.
    name: String,
    schedule: &'a Schedule,
    work: Work<'a>,
    /// What Postgres last said of it, so that it is asked only when a later time has come.
    last_due: Option<DateTime<Utc>>,
}

pub async fn keep_to_them(app: &App) {
    let mut jobs = jobs_of(&app.services);
    loop {
        let mut pause = LOOK_INTERVAL;
        for job in &mut jobs {
            let outcome = timeout(ACTION_TIME, job.start_if_due(app)).await;
            if let Err(error) = outcome.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                tracing::warn!(
                    "the scheduled {} is tried again shortly: {error:#}",
                    job.name
                );
                pause = PAUSE_AFTER_FAILURE;
            }
        }
        sleep(pause).await;
    }
}

fn jobs_of(services: &Services) -> Vec<Job<'_>> {
    let settings = &services.settings;
    let times = &settings.schedules;
    // Without a list, the check would swap the index's terms for none.
    let checks_terms =
        settings.reprocess_on_change && services.variables.get("SENSITIVE_TERMS_URL").is_some();
    let mut jobs = Vec::new();
    let mut add = |name, schedule, work| {
        jobs.push(Job {
            name,
            schedule,
            work,
            last_due: None,
        })
    };
    for (name, collection) in &settings.collections {
        for kind in RunKind::ALL.into_iter().filter(|_| collection.scheduled) {
            let schedule = match kind {
                RunKind::Refresh => &times.refresh,
                RunKind::Verify => &times.verify,
                RunKind::Reprocess if checks_terms => &times.terms_check,
                RunKind::Popularity if collection.popularity.is_some() => &times.popularity,
                RunKind::Reprocess | RunKind::Popularity => continue,
            };
            add(
                format!("{} of {name}", kind.name()),
                schedule,
                Work::Run {
                    collection: name,
                    kind,
                },
            );
        }
        if collection.pool.hourly {
            add(
                format!("pool fill of {name}"),
                &times.pool,
                Work::FillPool { collection: name },
            );
        }
    }
    if services.variables.get("REDIS_URL").is_some() {
        add(
            format!("cache clean of {}*", settings.prefix),
            &times.cache_clean,
            Work::CleanCache,
        );
    }
    jobs
}

impl Job<'_> {
    async fn start_if_due(&mut self, app: &App) -> Result<()> {
        let now = Utc::now();
        let due = self.schedule.latest_due(now);
        if self.last_due.is_some() && due <= self.last_due {
            return Ok(());
        }
        let postgres = app.delivery().postgres()?;
        let Some(lease) = Lease::try_take(&postgres, &format!("schedule {}", self.name)).await?
        else {
            return Ok(());
        };
        let starting = async {
            let stored = schedules::last_due(&postgres.session().await?, &self.name).await?;
            // A new job waits for its next time.
            let mut last_due = stored.unwrap_or(now);
            if let Some(due) = due.filter(|due| *due > last_due) {
                self.work.start(app, due).await?;
                last_due = due;
            }
            schedules::record(&postgres.session().await?, &self.name, last_due).await?;
            anyhow::Ok(last_due)
        };
        self.last_due = Some(lease.hold_during(starting).await?);
        Ok(())
    }
}

impl Work<'_> {
    async fn start(self, app: &App, due: DateTime<Utc>) -> Result<()> {
        match self {
            Self::Run { collection, kind } => {
                let name = format!("{SCHEDULED_PREFIX}for {}", due.to_rfc3339());
                start_run(
                    app,
                    RunRequest {
                        collection,
                        kind,
                        request: &name,
                    },
                )
                .await
            }
            Self::FillPool { collection } => {
                let message = Message::FillPool {
                    collection: Some(collection.into()),
                };
                app.delivery().send(Queue::Pool, message).await
            }
            Self::CleanCache => {
                app.delivery()
                    .send(Queue::Cache, Message::Clean { cursor: None })
                    .await
            }
        }
    }
}

/// A refusal is an answer too: it is logged, sent as a notice, and not tried again.
async fn start_run(app: &App, request: RunRequest<'_>) -> Result<()> {
    match request.kind {
        RunKind::Refresh => {
            follow::send_request(app, request, RefreshOptions::default(), Message::Refresh).await?
        }
        RunKind::Verify => {
            follow::send_request(app, request, VerifyOptions::default(), Message::Verify).await?
        }
        RunKind::Popularity => {
            follow::send_request(
                app,
                request,
                PopularityOptions::default(),
                Message::Popularity,
            )
            .await?
        }
        RunKind::Reprocess => {
            let options = ReprocessOptions {
                only_if_outdated: true,
                ..ReprocessOptions::default()
            };
            follow::send_request(app, request, options, Message::Reprocess).await?
        }
    }
    if let RequestOutcome::Refused(cause) | RequestOutcome::WrongUsage(cause) =
        follow::wait_for_answer(app, request).await?
    {
        tracing::warn!(
            "the scheduled {} of {} did not start: {cause}",
            request.kind.name(),
            request.collection
        );
    }
    Ok(())
}
