//! `freshet sync`: one round of upkeep, drains, runs and checks, which fails if anything is left wrong.
//! It touches Postgres, the search engine and the queues.

mod following;
mod log;
mod runs;
mod turns;

use std::time::Duration;

use anyhow::{Result, anyhow};
use batch_indexer::changes::lanes_of;
use batch_indexer::health;
use batch_indexer::internal::delete_unused_vectors;
use chrono::{DateTime, Utc};
use freshet_shared::indices::IndexClients;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::message::Urgency;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{self, Lane, QueuedSoFar, RelatedSoFar};
use freshet_shared::store::outbox::Reclaim;
use freshet_shared::store::problems::{self, Subject};
use freshet_shared::usage;
use freshet_shared::waiting::Wait;
use futures::future::join_all;
use serde_json::json;

pub use self::following::{SettingsChanged, follow_until_settings_change};
use super::vectors;
use crate::app::{App, Mode};

const POLL: Duration = Duration::from_millis(100);
/// How many polls pass before a deployed stack is asked again to drain.
const POLLS_PER_REQUEST: u32 = 300;
/// A deployed stack gets this long to succeed where it has recorded a failure.
const STACK_PATIENCE: Duration = Duration::from_secs(30);
const BOTH_URGENCIES: [Urgency; 2] = [Urgency::Urgent, Urgency::Ordinary];

pub async fn sync(app: &App, follow: bool) -> Result<()> {
    app.services.engine()?;
    match &app.mode {
        Mode::Deployed(_) if follow => Err(usage!(
            "a deployed stack drains by itself; leave out --follow"
        )),
        Mode::Deployed(_) => sync_once(app).await,
        Mode::Embedded(channels) => {
            channels.reclaim(Reclaim::All).await?;
            if follow {
                following::keep_following(app, channels).await
            } else {
                sync_once(app).await
            }
        }
    }
}

pub async fn drain_urgent(app: &App) -> Result<()> {
    drain_queued(app, &[Urgency::Urgent]).await?;
    Ok(())
}

/// Fails with the cause that a deployed drain has recorded, once the command has waited long enough
/// without progress.
pub async fn failure_of_the_stack(
    app: &App,
    collection: &Collection,
    urgency: Urgency,
    waited: Duration,
) -> Result<()> {
    if waited < STACK_PATIENCE {
        return Ok(());
    }
    let recorded = problems::list(
        &app.services.session_without_deadline().await?,
        &collection.name,
    )
    .await?;
    match recorded
        .iter()
        .find(|problem| problem.subject == Subject::of_drain(urgency).name())
    {
        Some(problem) => Err(anyhow!("{}", problem.cause)),
        None => Ok(()),
    }
}

/// Every step is tried for every collection, and the first failure is the command's.
async fn sync_once(app: &App) -> Result<()> {
    let collections = || app.services.settings.collections.values();
    let mut outcomes = join_all(collections().map(|collection| prepare(app, collection))).await;

    // Side by side, so that no change waits for another collection's run.
    let following = collections().map(|collection| runs::follow_schema_changes(app, collection));
    let (mut drained, followed) =
        futures::join!(drain_queued(app, &BOTH_URGENCIES), join_all(following));
    if followed
        .iter()
        .any(|outcome| matches!(outcome, Ok(runs::Afterwards::DrainAgain)))
    {
        let before = drained.unwrap_or(0);
        drained = drain_again(app).await.map(|changes| before + changes);
    }
    let queued = *drained.as_ref().unwrap_or(&0);

    let mut later_outcomes = vec![drained.map(drop)];
    for (collection, runs) in collections().zip(followed) {
        if let Err(error) = runs {
            outcomes.push(Err(error));
            continue;
        }
        later_outcomes.push(runs::make_up_for_missed_writes(app, collection).await);
        later_outcomes.push(health::check(&IndexClients::of(&app.delivery())?, collection).await);
    }
    // Last, so that nothing else waits for a model.
    later_outcomes
        .extend(join_all(collections().map(|collection| vectors::complete(app, collection))).await);
    later_outcomes.push(delete_unused_vectors(&app.delivery().postgres()?).await);
    // A source that cannot be followed is the cause of the other failures, so it comes first.
    outcomes.append(&mut later_outcomes);
    outcomes.push(app.finish_chain().await);

    let mut errors = outcomes.into_iter().filter_map(Result::err);
    let Some(first) = errors.next() else {
        return app.output.result(
            json!({"changes": queued}),
            format!("drained {queued} changes"),
        );
    };
    errors.for_each(|other| tracing::error!("{other:#}"));
    Err(first)
}

/// Afterwards the queue has every write that was committed before the command began.
async fn prepare(app: &App, collection: &Collection) -> Result<()> {
    let delivery = app.delivery();
    // First, so that upkeep knows of the application's latest decisions.
    let capture = ChangeCapture::of(collection);
    let caught_up = capture.catch_up(&delivery.postgres()?).await;
    health::upkeep(&delivery, collection).await.and(caught_up)
}

/// Also tries again each invalidation that failed before.
async fn drain_again(app: &App) -> Result<i64> {
    if let Mode::Embedded(channels) = &app.mode {
        channels.reclaim(Reclaim::All).await?;
    }
    drain_queued(app, &BOTH_URGENCIES).await
}

/// Returns once the changes queued so far have been drained, by whoever claims them, and says how
/// many there were.
async fn drain_queued(app: &App, urgencies: &[Urgency]) -> Result<i64> {
    let mut queued = queued_up_to(app, urgencies, i64::MAX).await?;
    let mut drained = queued.changes;
    if urgencies.contains(&Urgency::Ordinary) {
        let related = related_up_to(app, None).await?;
        if related.changes > 0 {
            let left = async || Ok(related_up_to(app, related.latest).await?.changes);
            drain_until_none_left(app, urgencies, related.changes, left).await?;
            drained += related.changes;
        }
        // Now with the keys that those reached, or that another process found meanwhile.
        queued = queued_up_to(app, urgencies, i64::MAX).await?;
    }
    let left = async || Ok(queued_up_to(app, urgencies, queued.last_id).await?.changes);
    drain_until_none_left(app, urgencies, queued.changes, left).await?;
    Ok(drained)
}

async fn drain_until_none_left(
    app: &App,
    urgencies: &[Urgency],
    mut left: i64,
    count_left: impl AsyncFn() -> Result<i64>,
) -> Result<()> {
    let is_deployed = matches!(app.mode, Mode::Deployed(_));
    let mut wait = Wait::begin();
    let mut polls = 0;
    while left > 0 {
        if !is_deployed || polls % POLLS_PER_REQUEST == 0 {
            for urgency in urgencies {
                app.delivery().queues().request_drain(*urgency).await?;
            }
        }
        polls += 1;
        app.finish_chain().await?;

        let before = left;
        left = count_left().await?;
        if left == 0 {
            break;
        }
        if left < before {
            wait = Wait::begin();
        }
        if is_deployed {
            any_failure_of_the_stack(app, wait.elapsed()).await?;
        }
        wait.report(format_args!(
            "another freshet process to drain {left} changes"
        ));
        tokio::time::sleep(POLL).await;
    }
    app.finish_chain().await
}

async fn related_up_to(app: &App, latest: Option<DateTime<Utc>>) -> Result<RelatedSoFar> {
    let names = app.services.settings.collection_names();
    changes::related_up_to(
        &app.services.session_without_deadline().await?,
        &names,
        latest,
    )
    .await
}

async fn queued_up_to(app: &App, urgencies: &[Urgency], last_id: i64) -> Result<QueuedSoFar> {
    let names = app.services.settings.collection_names();
    let lanes: Vec<Lane> = urgencies
        .iter()
        .flat_map(|urgency| lanes_of(*urgency))
        .copied()
        .collect();
    changes::queued_up_to(
        &app.services.session_without_deadline().await?,
        &names,
        &lanes,
        last_id,
    )
    .await
}

async fn any_failure_of_the_stack(app: &App, waited: Duration) -> Result<()> {
    for collection in app.services.settings.collections.values() {
        for urgency in BOTH_URGENCIES {
            failure_of_the_stack(app, collection, urgency, waited).await?;
        }
    }
    Ok(())
}
