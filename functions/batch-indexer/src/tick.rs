//! What a deployed stack does each minute. It may touch all that the function may.

use anyhow::Result;
use freshet_shared::indices::IndexClients;
use freshet_shared::ledger;
use freshet_shared::message::Urgency;
use freshet_shared::runtime::Delivery;
use freshet_shared::store::changes::ChangeQueue;
use freshet_shared::store::{caches_in_use, problems};

use freshet_shared::settings::Collection;
use futures::{StreamExt, stream};

use crate::{aliases, health, poll};

const COLLECTIONS_AT_ONCE: usize = 4;

/// Starts the drains, publishes the backlog and the problems, follows migrations, and takes up runs that have stopped.
pub(crate) async fn tick(delivery: &Delivery) -> Result<()> {
    delivery.queues().request_drain(Urgency::Urgent).await?;
    delivery.queues().request_drain(Urgency::Ordinary).await?;
    poll::schedule(delivery).await?;
    let session = delivery.session().await?;
    for name in delivery.settings.collections.keys() {
        let backlog = ChangeQueue::of(name).backlog(&session).await?;
        delivery.publish(
            name,
            &[
                ("QueuedChanges", backlog.changes),
                ("OldestChangeSeconds", backlog.oldest_seconds),
            ],
        );
    }
    caches_in_use::record(&session, &delivery.variables).await?;
    ledger::sweep(delivery).await?;

    // Side by side, since each may wait for a migration to end.
    let collections = delivery.settings.collections.values();
    let checks =
        Vec::from_iter(collections.map(|collection| check_and_publish(delivery, collection)));
    let outcomes: Vec<_> = stream::iter(checks)
        .buffer_unordered(COLLECTIONS_AT_ONCE)
        .collect()
        .await;
    outcomes.into_iter().collect::<Result<()>>()?;
    aliases::delete_retired_indices(&IndexClients::of(delivery)?).await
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
    let recorded = problems::list(&delivery.session().await?, name).await?;
    let has_problem = checked.is_err() || !recorded.is_empty();
    delivery.publish(name, &[("Problems", i64::from(has_problem))]);
    Ok(())
}
