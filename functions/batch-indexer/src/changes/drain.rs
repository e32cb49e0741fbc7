//! Empties the queue a batch at a time. Each collection is drained by itself, so that none waits for another.

use std::time::Duration;

use anyhow::Result;
use freshet_shared::changes::Lane;
use freshet_shared::message::{Message, Queue};
use freshet_shared::postgres::{self, LockRetry};
use freshet_shared::runtime::Call;
use freshet_shared::search;
use freshet_shared::settings::Collection;
use freshet_shared::store::problems::{self, Subject};
use futures::{StreamExt, stream};

use super::apply::{self, Applied};
use super::claim::{self, Batch, Claim};
use super::{stored, unsettled};

const COLLECTIONS_AT_ONCE: usize = 8;

/// How long one batch waits for a lock before it lets go of its claim, and a decision goes ahead without the table.
pub(super) const BATCH_LOCK_PATIENCE: Duration = Duration::from_millis(400);

/// How long a drain takes new batches that meet a lock, before it fails and leaves them to the next.
const DRAIN_LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// Which lanes a drain takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Urgency {
    Urgent,
    /// Every other lane.
    Ordinary,
}

impl Urgency {
    fn lanes(self) -> &'static [Lane] {
        match self {
            Self::Urgent => &[Lane::Urgent],
            Self::Ordinary => &[Lane::Edits, Lane::Bulk, Lane::Deferred],
        }
    }

    /// Under which its failures are recorded.
    pub fn subject(self) -> Subject {
        match self {
            Self::Urgent => Subject::Moderation,
            Self::Ordinary => Subject::Changes,
        }
    }
}

/// What one batch came to.
pub(super) enum Drained {
    Nothing,
    Batch,
    /// Its decisions show, and the rest of it stays queued, up to this row.
    Partly {
        last_row_id: i64,
        error: anyhow::Error,
    },
}

/// Drains the urgent lane, or else the others, until they are empty or time is short.
/// One collection's failure does not hold up the others.
pub async fn drain(call: &Call, urgent: bool) -> Result<()> {
    let urgency = if urgent { Urgency::Urgent } else { Urgency::Ordinary };
    let collections = collections_with_changes(call, urgency).await?;
    let drains: Vec<_> =
        collections.into_iter().map(|collection| drain_collection(call, collection, urgency)).collect();
    let outcomes: Vec<_> = stream::iter(drains).buffer_unordered(COLLECTIONS_AT_ONCE).collect().await;
    // A deployed stack leaves the rest to its next tick, which starts a new chain.
    if call.should_wind_down() && !outcomes.is_empty() && !call.is_deployed() {
        call.send(if urgent { Queue::Moderation } else { Queue::Changes }, Message::Drain { urgent }).await?;
    }
    outcomes.into_iter().collect()
}

/// One cheap query, however many collections there are.
pub async fn collections_with_changes(call: &Call, urgency: Urgency) -> Result<Vec<&Collection>> {
    let names: Vec<&str> = call.settings.collections.keys().map(String::as_str).collect();
    let session = call.database()?.session().await?;
    let busy = claim::with_changes(&session, &names, urgency.lanes()).await?;
    busy.iter().map(|name| call.settings.collection(name)).collect()
}

/// A failure is recorded for `status` and `doctor`, until a later drain succeeds.
pub async fn drain_collection(call: &Call, collection: &Collection, urgency: Urgency) -> Result<()> {
    let name = &collection.name;
    let Err(error) = drain_while_locked(call, collection, urgency).await else {
        return problems::clear(&call.session().await?, name, urgency.subject()).await;
    };
    let error = error.context(format!("the changes of {name} stay queued"));
    if let Ok(session) = call.session().await {
        // If Postgres is what failed, the caller still has the error.
        let _ = problems::record(&session, name, urgency.subject(), &format!("{error:#}")).await;
    }
    Err(error)
}

async fn drain_while_locked(call: &Call, collection: &Collection, urgency: Urgency) -> Result<()> {
    let database = call.database()?;
    let call = &call.with_lock_patience(BATCH_LOCK_PATIENCE);
    let attempt = || async move {
        match urgency {
            Urgency::Urgent => drain_urgent(call, collection).await,
            Urgency::Ordinary => drain_ordinary(call, collection).await,
        }
    };
    LockRetry::new(&database, DRAIN_LOCK_PATIENCE).run(attempt).await
}

/// A batch that stays queued is passed over, so that it holds up no later decision.
async fn drain_urgent(call: &Call, collection: &Collection) -> Result<()> {
    let mut after_id = 0;
    let mut outcome = Ok(());
    while !call.should_wind_down() {
        match drain_batch(call, collection, &[Lane::Urgent], after_id).await? {
            Drained::Batch => {}
            Drained::Partly { last_row_id, error } => {
                after_id = last_row_id;
                outcome = Err(error);
            }
            // Settling may queue works. What it cannot settle, the health check reports.
            Drained::Nothing if unsettled::settle(call, collection).await.unwrap_or(false) => {}
            Drained::Nothing => break,
        }
    }
    outcome
}

async fn drain_ordinary(call: &Call, collection: &Collection) -> Result<()> {
    while !call.should_wind_down() {
        if let Drained::Nothing = drain_batch(call, collection, &[Lane::Edits, Lane::Bulk], 0).await?
            && let Drained::Nothing = drain_batch(call, collection, &[Lane::Deferred], 0).await?
        {
            break;
        }
    }
    Ok(())
}

/// The rows leave the queue only after all else.
pub(super) async fn drain_batch(
    call: &Call,
    collection: &Collection,
    lanes: &[Lane],
    after_id: i64,
) -> Result<Drained> {
    let Some(Claim { batch, lease }) = Claim::take(call, &collection.name, lanes, after_id).await? else {
        return Ok(Drained::Nothing);
    };
    lease.hold_during(carry_out(call, collection, lanes[0], &batch)).await
}

async fn carry_out(call: &Call, collection: &Collection, lane: Lane, batch: &Batch) -> Result<Drained> {
    let urgency = if lane == Lane::Urgent { Urgency::Urgent } else { Urgency::Ordinary };
    match apply::apply(call, collection, batch, urgency).await {
        Ok(Applied::Everywhere) => batch.delete(&call.session().await?, &collection.name).await?,
        Ok(Applied::OnlyWhereSearched(error)) if lane == Lane::Deferred => return Err(error),
        Ok(Applied::OnlyWhereSearched(error)) => {
            tracing::warn!(
                error = format!("{error:#}"),
                "the changes stay queued for an index that serves no searches"
            );
            batch.defer(call, &collection.name).await?;
        }
        Err(error) if urgency == Urgency::Urgent && !search::is_unreachable(&error) => {
            return decide_without_the_table(call, collection, batch, error).await;
        }
        Err(error) => return Err(error),
    }
    tracing::info!(collection = collection.name, changes = batch.works, "drained changes");
    Ok(Drained::Batch)
}

/// Nothing holds up a decision: where the usual way failed, the live index's stored documents are changed in its place.
/// Those works are written again from their rows once that is possible.
async fn decide_without_the_table(
    call: &Call,
    collection: &Collection,
    batch: &Batch,
    error: anyhow::Error,
) -> Result<Drained> {
    let shown = match stored::moderate_live(call, collection, &Vec::from_iter(batch.identifiers_to_purge.clone())).await
    {
        Ok(shown) => shown,
        Err(second) => {
            tracing::debug!(error = format!("{second:#}"), "the stored documents could not be changed either");
            return Err(error);
        }
    };
    call.invalidate(&collection.name, &shown, true).await?;
    if shown.is_empty() || !batch.defer_works(call, &collection.name, &shown).await? {
        return Ok(Drained::Partly { last_row_id: batch.last_row_id(), error });
    }
    if !postgres::is_locked(&error) {
        tracing::warn!(
            error = format!("{error:#}"),
            "the decisions show in searches, and stay queued until their rows can be read"
        );
    }
    Ok(Drained::Batch)
}
