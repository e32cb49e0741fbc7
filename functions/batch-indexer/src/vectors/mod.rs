//! Fetches the vectors that documents are owed, and has those documents written again. It touches
//! Postgres, the search engine, the queues and the model.
//!
//! A write only records what it lacks, so this is the one place that waits for the model. One process
//! at a time works on a collection, and stores each answer as it comes. `pass` goes through one
//! index's owed keys, `fetch` sends their texts, `pace` decides how many at a time, and `turns` when.

pub(crate) mod create;
mod fetch;
mod pace;
mod pass;
mod turns;
pub(crate) mod unused;

use anyhow::Result;
use chrono::{DateTime, Utc};
use freshet_shared::fault::Fault;
use freshet_shared::internal::embedding::ModelError;
use freshet_shared::internal::stored_vectors::index_models::{self, StoredModel};
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::leases::Lease;

use self::pass::{Ending, Pass};
use self::turns::NoTurn;
use crate::refresh;

/// Lambda ends a chain of messages at about sixteen. Past this, the next tick goes on.
const MOST_HOPS: u32 = 8;

/// Fetches what was owed when it began, unless another process is doing so. A failure is recorded with
/// its index, and holds up no other.
pub async fn fetch_owed(delivery: &Delivery, collection: &Collection) -> Result<()> {
    if due(delivery, collection).await?.is_empty() {
        return Ok(());
    }
    let name = format!("vectors of {}", collection.name);
    match Lease::try_take(&delivery.postgres()?, &name).await? {
        Some(lease) => lease.hold_during(take_passes(delivery, collection)).await?,
        None => return Ok(()),
    }
    refresh::go_on_after_vectors(delivery, collection).await
}

/// Asks a stack for a worker for each collection that is owed vectors. Embedded, the command that
/// drains also fetches.
pub(crate) async fn request_workers(delivery: &Delivery) -> Result<()> {
    if delivery.is_deployed() {
        for collection in delivery.settings.collections.values() {
            request_worker(delivery, collection).await?;
        }
    }
    Ok(())
}

/// It sends nothing unless a worker would have something to do.
pub async fn request_worker(delivery: &Delivery, collection: &Collection) -> Result<()> {
    if delivery.is_deployed() && delivery.hop > MOST_HOPS
        || due(delivery, collection).await?.is_empty()
    {
        return Ok(());
    }
    let collection = collection.name.clone();
    delivery
        .send(Queue::Index, Message::Embed { collection })
        .await
}

/// Whether the index lacks a vector that it was owed by `time`.
pub(crate) async fn is_owed(
    delivery: &Delivery,
    collection: &Collection,
    index: i64,
    time: DateTime<Utc>,
) -> Result<bool> {
    let models = index_models::in_use(&delivery.session().await?, collection).await?;
    let own = models.iter().find(|model| model.index == index);
    Ok(own.is_some_and(|model| model.is_owed_by(time)))
}

/// The live index first.
async fn due(delivery: &Delivery, collection: &Collection) -> Result<Vec<StoredModel>> {
    if collection.embedding.is_none() {
        return Ok(Vec::new());
    }
    let mut models = index_models::in_use(&delivery.session().await?, collection).await?;
    models.retain(|model| model.is_due);
    Ok(models)
}

async fn take_passes(delivery: &Delivery, collection: &Collection) -> Result<()> {
    loop {
        let mut has_given_way = false;
        for model in due(delivery, collection).await? {
            let pass = Pass {
                delivery,
                collection,
                model: &model,
            };
            match pass.run().await {
                Ok(ending) => has_given_way |= ending == Ending::GaveWay,
                Err(error) if error.is::<NoTurn>() => return Ok(()),
                Err(error) => record_failure(delivery, collection, &model, &error).await?,
            }
        }
        if !has_given_way || delivery.should_wind_down() {
            return Ok(());
        }
    }
}

async fn record_failure(
    delivery: &Delivery,
    collection: &Collection,
    model: &StoredModel,
    error: &anyhow::Error,
) -> Result<()> {
    let cause = format!("{error:#}");
    if model
        .failure
        .as_ref()
        .is_none_or(|earlier| earlier.cause != cause)
    {
        tracing::warn!("vectors of {} stay owed: {cause}", collection.name);
    }
    let is_lasting = Fault::of(error).is_some()
        || matches!(error.downcast_ref(), Some(ModelError::Misconfigured(_)));
    index_models::record_failure(&delivery.session().await?, model.index, &cause, is_lasting).await
}
