//! What a deployed stack does each minute. It may touch all that the function may.

use anyhow::Result;
use freshet_shared::internal::capture::ChangeLog;
use freshet_shared::message::Urgency;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::ChangeQueue;
use futures::{StreamExt, stream};

use crate::health::report::HealthReport;
use crate::{duties, health, poll};

const COLLECTIONS_AT_ONCE: usize = 4;

/// Every step is taken, whichever fails: the alarm on problems takes silence for health. Returns the
/// first failure.
pub(crate) async fn tick(delivery: &Delivery) -> Result<()> {
    let drains = start_drains(delivery).await;
    let backlogs = publish_backlogs(delivery).await;
    // Side by side, since a check may wait for a migration and a duty for the search engine.
    let (duties, checks) = futures::join!(duties::run_all(delivery), check_collections(delivery));
    drains.and(backlogs).and(duties).and(checks)
}

async fn start_drains(delivery: &Delivery) -> Result<()> {
    delivery.queues().request_drain(Urgency::Urgent).await?;
    delivery.queues().request_drain(Urgency::Ordinary).await?;
    poll::schedule(delivery).await
}

async fn publish_backlogs(delivery: &Delivery) -> Result<()> {
    let session = delivery.session().await?;
    let slot = ChangeLog::slot_even_if_unused(&session).await?;
    for name in delivery.settings.collections.keys() {
        let backlog = ChangeQueue::of(name).backlog(&session).await?;
        delivery.publish(
            name,
            &[
                ("QueuedChanges", backlog.changes),
                ("OldestChangeSeconds", backlog.oldest_seconds),
            ],
        );
        if let Some(slot) = &slot {
            delivery.publish(name, &[("SlotHeldBytes", slot.held_bytes)]);
        }
    }
    Ok(())
}

async fn check_collections(delivery: &Delivery) -> Result<()> {
    // Side by side, since each may wait for a migration to end.
    let collections = delivery.settings.collections.values();
    let checks =
        Vec::from_iter(collections.map(|collection| check_and_publish(delivery, collection)));
    let outcomes: Vec<_> = stream::iter(checks)
        .buffer_unordered(COLLECTIONS_AT_ONCE)
        .collect()
        .await;
    outcomes.into_iter().collect()
}

async fn check_and_publish(delivery: &Delivery, collection: &Collection) -> Result<()> {
    let name = &collection.name;
    let checked = health::upkeep_and_check(delivery, collection).await;
    if let Err(error) = &checked {
        tracing::error!(
            collection = name,
            error = format!("{error:#}"),
            "the collection has a problem"
        );
    }
    let recorded = async { HealthReport::recorded(&delivery.session().await?, collection).await };
    let recorded = recorded.await;
    let has_none_recorded = recorded
        .as_ref()
        .is_ok_and(|report| report.problems.is_empty());
    let has_problem = checked.is_err() || !has_none_recorded;
    delivery.publish(name, &[("Problems", i64::from(has_problem))]);
    recorded.map(drop)
}
