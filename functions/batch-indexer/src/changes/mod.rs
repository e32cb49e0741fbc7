//! The change feed: what fills `freshet.changes`, and what drains it.

mod apply;
mod claim;
mod detached;
mod moderate;
pub mod triggers;

use std::time::Duration;

use anyhow::Result;
use freshet_shared::changes::Lane;
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;

pub use self::moderate::{MAX_IDENTIFIERS, Recorded, moderate};

/// Drains the urgent lane, or else the other two, until they are empty or time is short.
/// One collection's failure does not hold up the others.
pub async fn drain(call: &Call, urgent: bool) -> Result<()> {
    let lanes: &[Lane] = if urgent { &[Lane::Urgent] } else { &[Lane::Edits, Lane::Bulk] };
    let mut collections: Vec<&Collection> = call.settings.collections.values().collect();
    let mut outcome = Ok(());
    while !collections.is_empty() && !call.should_wind_down() {
        for collection in std::mem::take(&mut collections) {
            match drain_batch(call, collection, lanes).await {
                Ok(true) => collections.push(collection),
                Ok(false) => {}
                Err(error) => outcome = Err(error.context(format!("the changes of {} stay queued", collection.name))),
            }
        }
    }
    // A deployed stack leaves the rest to its next tick, which starts a new chain.
    if !collections.is_empty() && !call.is_deployed() {
        call.send(if urgent { Queue::Moderation } else { Queue::Changes }, Message::Drain { urgent }).await?;
    }
    outcome
}

/// Returns once every decision and edit queued so far is in every index, whoever drains it.
pub(crate) async fn catch_up(call: &Call, collection: &Collection) -> Result<()> {
    let session = call.session().await?;
    for lane in [Lane::Urgent, Lane::Edits] {
        let (name, number) = (&collection.name, lane as i16);
        let last = "SELECT max(id) FROM freshet.changes WHERE collection = $1 AND lane = $2";
        let last: Option<i64> = session.value(last, &[name, &number]).await?;
        let waiting = "SELECT EXISTS (SELECT FROM freshet.changes WHERE collection = $1 AND lane = $2 AND id <= $3)";
        while session.value(waiting, &[name, &number, &last]).await? {
            if !drain_batch(call, collection, &[lane]).await? {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
    Ok(())
}

/// Returns whether there was anything to claim. The claim is a delete that commits only after all else.
async fn drain_batch(call: &Call, collection: &Collection, lanes: &[Lane]) -> Result<bool> {
    let transaction = call.begin().await?;
    let mut claimed = claim::Claimed::default();
    for lane in lanes {
        claimed.take(&transaction, &collection.name, *lane).await?;
    }
    if claimed.works > 0 {
        apply::apply(call, &transaction, collection, &claimed, lanes == [Lane::Urgent]).await?;
        tracing::info!(collection = collection.name, changes = claimed.works, "drained changes");
    }
    transaction.commit().await?;
    Ok(claimed.works > 0)
}
