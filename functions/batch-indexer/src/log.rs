//! Reads the write-ahead log where no process keeps running. It touches Postgres and the queues.
//!
//! It is part of the ordinary drain, so that a long stretch of the log never holds up the moderation
//! queue.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::internal::capture::{ChangeCapture, ChangeLog, LogReading};
use freshet_shared::message::{Action, Urgency};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::drains_to_start;
use tokio::time::timeout;

use crate::changes;

/// Between two readings beside a drain that goes on.
const READING_INTERVAL: Duration = Duration::from_secs(2);
/// Less than this is what was written during the pass itself.
const LITTLE_LOG_BYTES: i64 = 1 << 20;
/// How long a decision that hides a row waits for the log.
const HIDING_PATIENCE: Duration = Duration::from_millis(500);

/// The ordinary drain, with the log read beside it. A failure of one does not stop the other.
pub(crate) async fn read_and_drain(delivery: &Delivery) -> Result<()> {
    if ChangeLog::slot(&delivery.session().await?).await?.is_none() {
        return changes::drain_all(delivery, Urgency::Ordinary).await;
    }
    let (read, drained_before) = futures::join!(read_all(delivery), drain_and_read_on(delivery));
    let drained = drain_and_read_on(delivery).await;
    drained_before.and(drained).and(read)
}

/// In a stack, a long drain may be the only one that the queue's concurrency allows.
async fn drain_and_read_on(delivery: &Delivery) -> Result<()> {
    if !delivery.is_deployed() {
        return Box::pin(changes::drain_all(delivery, Urgency::Ordinary)).await;
    }
    tokio::select! {
        drained = Box::pin(changes::drain_all(delivery, Urgency::Ordinary)) => drained,
        never = Box::pin(keep_reading(delivery)) => match never {},
    }
}

/// For a decision that was made earlier: the application may have made a newer one in its own table,
/// which only the log has so far.
pub(crate) async fn catch_up_before(
    delivery: &Delivery,
    collection: &Collection,
    action: Action,
) -> Result<()> {
    if collection.mature_table.is_none() && collection.deleted_table.is_none() {
        return Ok(());
    }
    let postgres = delivery.postgres()?;
    let catching_up = ChangeCapture::of(collection).catch_up(&postgres);
    match action {
        Action::Unmark | Action::Restore => catching_up.await,
        // Nothing holds up a deindex.
        Action::Mark | Action::Deindex => {
            let _ = timeout(HIDING_PATIENCE, catching_up).await;
            Ok(())
        }
    }
}

/// Until it has come to the end, or a pass gets no further. The next poll goes on from there.
async fn read_all(delivery: &Delivery) -> Result<()> {
    let postgres = delivery.postgres()?;
    let mut unread_before = i64::MAX;
    while !delivery.should_wind_down() {
        if ChangeLog::read(&postgres).await? == LogReading::Queued {
            request_urgent_drain(delivery).await?;
        }
        let slot = ChangeLog::slot(&postgres.session().await?).await?;
        let unread = slot.map_or(0, |slot| slot.unread_bytes);
        if unread < LITTLE_LOG_BYTES || unread >= unread_before {
            break;
        }
        unread_before = unread;
    }
    Ok(())
}

async fn keep_reading(delivery: &Delivery) -> Infallible {
    loop {
        tokio::time::sleep(READING_INTERVAL).await;
        if let Err(error) = read_all(delivery).await {
            tracing::warn!("trying again shortly: {error:#}");
        }
    }
}

async fn request_urgent_drain(delivery: &Delivery) -> Result<()> {
    let names = delivery.settings.collection_names();
    let waiting = drains_to_start(&delivery.session().await?, &names).await?;
    if waiting.contains(&Urgency::Urgent) {
        delivery.queues().request_drain(Urgency::Urgent).await?;
    }
    Ok(())
}
