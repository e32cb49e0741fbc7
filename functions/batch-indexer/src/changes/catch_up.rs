//! Brings one index level with the queue, before it is checked or put behind the aliases.

use anyhow::{Result, anyhow};
use freshet_shared::changes::Lane;
use freshet_shared::indices::{Index, take_version};
use freshet_shared::runtime::Call;
use freshet_shared::search::Pace;
use freshet_shared::settings::Collection;

use super::claim::{self, Batch};
use super::drain::{BATCH_LOCK_PATIENCE, Drained, drain_batch};
use super::write::{self, Tables};

/// Returns once every decision and edit queued so far is in `index`, or false if time ran short first.
/// It depends on no other index and no other drain, so a refresh can replace a live index that takes no writes.
pub(crate) async fn catch_up(call: &Call, collection: &Collection, index: &Index) -> Result<bool> {
    // The deferred lane comes last, since the others add to it.
    for lane in [Lane::Urgent, Lane::Edits, Lane::Deferred] {
        let last_id = claim::last_id(&call.session().await?, &collection.name, lane).await?;
        if last_id == 0 {
            continue;
        }
        drain_what_can_be(call, collection, lane, last_id).await?;
        // Not a `Fault`: whatever stops a write here, it must not end the refresh that waits for it.
        let is_done = write_the_rest(call, collection, index, lane, last_id).await;
        if !is_done.map_err(|error| anyhow!("cannot write to {}: {error:#}", index.name))? {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn drain_what_can_be(call: &Call, collection: &Collection, lane: Lane, last_id: i64) -> Result<()> {
    let call = &call.with_lock_patience(BATCH_LOCK_PATIENCE);
    while !call.should_wind_down()
        && claim::has_free_rows(&call.session().await?, &collection.name, lane, last_id).await?
    {
        match drain_batch(call, collection, &[lane], 0).await {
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
async fn write_the_rest(call: &Call, collection: &Collection, index: &Index, lane: Lane, last_id: i64) -> Result<bool> {
    let mut after_id = 0;
    loop {
        let session = call.session().await?;
        let batch = Batch::read(&session, &collection.name, lane, after_id, last_id).await?;
        if batch.row_ids.is_empty() {
            return Ok(true);
        }
        if call.should_wind_down() {
            return Ok(false);
        }
        let version = take_version(&session).await?;
        let tables = Tables::read(&session, collection).await?;
        // Its pin is read again after the version, as for any write.
        let Some(index) = tables.indices.iter().find(|target| target.id == index.id) else { return Ok(true) };
        write::write(call, collection, index, &tables, version, &batch, Pace::Change).await?;
        after_id = batch.last_row_id();
    }
}
