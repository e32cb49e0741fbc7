//! The change feed: what fills `freshet.changes`, and what drains it.

mod apply;
mod claim;
mod detached;
mod moderate;
pub mod triggers;

use std::time::Duration;

use anyhow::{Result, anyhow};
use freshet_shared::changes::Lane;
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;

pub use self::moderate::{MAX_IDENTIFIERS, Recorded, moderate};

/// Drains the urgent lane, or else the others, until they are empty or time is short.
/// One collection's failure does not hold up the others.
pub async fn drain(call: &Call, urgent: bool) -> Result<()> {
    let lanes: &[Lane] = if urgent { &[Lane::Urgent] } else { &[Lane::Edits, Lane::Bulk] };
    let mut collections: Vec<&Collection> = call.settings.collections.values().collect();
    let mut outcome = Ok(());
    while !collections.is_empty() && !call.should_wind_down() {
        for collection in std::mem::take(&mut collections) {
            let drained = match drain_batch(call, collection, lanes).await {
                Ok(false) if !urgent => drain_batch(call, collection, &[Lane::Deferred]).await,
                other => other,
            };
            match drained {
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

/// Waits until every decision and edit queued so far is in every index, whoever drains it.
/// Returns false if time ran short first.
pub(crate) async fn catch_up(call: &Call, collection: &Collection) -> Result<bool> {
    let session = call.session().await?;
    for lane in [Lane::Urgent, Lane::Edits, Lane::Deferred] {
        let (name, number) = (&collection.name, lane as i16);
        let last = "SELECT max(id) FROM freshet.changes WHERE collection = $1 AND lane = $2";
        let last: Option<i64> = session.value(last, &[name, &number]).await?;
        let waiting = "SELECT EXISTS (SELECT FROM freshet.changes WHERE collection = $1 AND lane = $2 AND id <= $3)";
        while session.value(waiting, &[name, &number, &last]).await? {
            if call.should_wind_down() {
                return Ok(false);
            }
            // Whatever stops a drain, it must not end the refresh that waits for it.
            if !drain_batch(call, collection, &[lane]).await.map_err(|error| anyhow!("{error:#}"))? {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
    Ok(true)
}

/// Returns whether there was anything to claim. The claim is a delete that commits only after all else.
async fn drain_batch(call: &Call, collection: &Collection, lanes: &[Lane]) -> Result<bool> {
    let transaction = call.begin().await?;
    let mut claimed = claim::Claimed::default();
    for lane in lanes {
        claimed.take(&transaction, &collection.name, *lane).await?;
    }
    if claimed.works > 0 {
        match apply::apply(call, &transaction, collection, &claimed, lanes == [Lane::Urgent]).await? {
            None => {}
            Some(error) if lanes == [Lane::Deferred] => return Err(error),
            Some(error) => {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "the changes stay queued for an index that serves no searches"
                );
                claimed.defer(&transaction, &collection.name).await?;
            }
        }
        tracing::info!(collection = collection.name, changes = claimed.works, "drained changes");
    }
    transaction.commit().await?;
    Ok(claimed.works > 0)
}
