//! Keeps reading the write-ahead log, while some collection is captured from it. It touches only
//! Postgres.

use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::internal::capture::{ChangeLog, LogReading};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::app::App;

const POLL: Duration = Duration::from_millis(120);
const LONGEST_REST: Duration = Duration::from_secs(2);
/// With more than this unread, the next pass begins at once.
const BEHIND_BYTES: i64 = 64 << 20;

/// Returns only if it fails. `catalog` changes when capture is started or stopped, and `queued` is
/// told when a drain has work.
pub async fn read_until_failure(
    app: &App,
    catalog: &mut watch::Receiver<String>,
    queued: &Notify,
) -> Result<()> {
    loop {
        catalog.mark_unchanged();
        if ChangeLog::slot(&app.delivery().session().await?)
            .await?
            .is_none()
        {
            catalog.changed().await?;
            continue;
        }
        // It keeps its connection, because taking one from the pool costs a transaction of its own.
        let session = app.services.session_without_deadline().await?;
        while !catalog.has_changed()? {
            let slot = ChangeLog::slot_in_use(&session).await?;
            if !slot.needs_reading() {
                sleep(POLL).await;
                continue;
            }
            let began = Instant::now();
            if ChangeLog::read(&app.delivery().postgres()?).await? == LogReading::Queued {
                queued.notify_one();
            }
            let unread_bytes = ChangeLog::slot_in_use(&session).await?.unread_bytes;
            let is_catching_up = (BEHIND_BYTES..slot.unread_bytes).contains(&unread_bytes);
            if !is_catching_up {
                // Each pass reads the last seconds of the log again, which a busy server feels.
                sleep(began.elapsed().clamp(POLL, LONGEST_REST)).await;
            }
        }
    }
}
