//! Gives one index every queued change, before it is checked or put behind the aliases. It touches
//! Postgres, the search engine and the queues.
//!
//! It depends on no other index and no other drain, so a refresh can replace a live index that
//! takes no writes.

use anyhow::{Result, anyhow};
use freshet_shared::indices::Index;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::WriteMode;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{ChangeQueue, Lane};

use super::drain::{Drain, Drained};
use super::write::{BatchWriter, Targets};
use super::{LOCK_PATIENCE, related};

/// Returns true once every decision and edit made so far is in `index`, or false if time ran
/// short first.
pub(crate) async fn catch_up(
    delivery: &Delivery,
    collection: &Collection,
    index: &Index,
) -> Result<bool> {
    let queue = ChangeQueue::of(&collection.name);
    let postgres = delivery.postgres()?.with_lock_patience(LOCK_PATIENCE);
    ChangeCapture::of(collection).catch_up(&postgres).await?;
    if let Err(error) = related::queue_some_keys(&postgres, &delivery.settings, collection).await {
        tracing::warn!("changes of {} stay queued: {error:#}", collection.name);
    }
    // The deferred lane comes last, since the others add to it.
    for lane in [Lane::Urgent, Lane::Edits, Lane::Deferred] {
        let last_id = queue.last_id(&delivery.session().await?, lane).await?;
        if last_id == 0 {
            continue;
        }
        drain_what_can_be(delivery, collection, lane, last_id).await?;
        let is_done = write_the_rest(delivery, collection, index, lane, last_id).await;
        // No longer a `Fault`: whatever stops a write here must not end the refresh that waits for
        // it.
        if !is_done.map_err(|error| anyhow!("cannot write to {}: {error:#}", index.name))? {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn drain_what_can_be(
    delivery: &Delivery,
    collection: &Collection,
    lane: Lane,
    last_id: i64,
) -> Result<()> {
    let drain = Drain::new(delivery, collection)?;
    let queue = ChangeQueue::of(&collection.name);
    while !delivery.should_wind_down()
        && queue
            .has_unclaimed(&delivery.session().await?, lane, last_id)
            .await?
    {
        match drain.one_batch(&[lane], 0).await {
            Ok(Drained::Batch) => {}
            Ok(Drained::Nothing) => break,
            Ok(Drained::Partly { error, .. }) | Err(error) => {
                tracing::warn!("changes of {} stay queued: {error:#}", collection.name);
                break;
            }
        }
    }
    Ok(())
}

/// Writes to `index` alone the rows that are still queued, and leaves them there.
async fn write_the_rest(
    delivery: &Delivery,
    collection: &Collection,
    index: &Index,
    lane: Lane,
    last_id: i64,
) -> Result<bool> {
    let mut after_id = 0;
    loop {
        let session = delivery.session().await?;
        let batch = ChangeQueue::of(&collection.name)
            .peek(&session, lane, after_id, last_id)
            .await?;
        if batch.is_empty() {
            return Ok(true);
        }
        if delivery.should_wind_down() {
            return Ok(false);
        }
        // Its pin is read again after the version, as for any write.
        let targets = Targets::read(&session, collection).await?;
        let Some(index) = targets.indices.iter().find(|target| target.id == index.id) else {
            return Ok(true);
        };
        BatchWriter::new(delivery, collection, &targets, index, WriteMode::Change)?
            .write(&batch)
            .await?;
        after_id = batch.last_row_id();
    }
}
