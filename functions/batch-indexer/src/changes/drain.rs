//! Empties the queue a batch at a time. Each collection is drained by itself, so that none waits
//! for another. It touches Postgres, the search engine and the queues.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::indices::IndexClients;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::message::Urgency;
use freshet_shared::metrics::Event;
use freshet_shared::postgres::{self, Postgres};
use freshet_shared::runtime::{Delivery, Services};
use freshet_shared::search;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{self, ChangeBatch, ChangeQueue, Claim, Lane};
use freshet_shared::store::problems::{self, Subject};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::apply::{self, Applied};
use super::stored::StoredModeration;
use super::{LOCK_PATIENCE, moderation, related};

const COLLECTIONS_AT_ONCE: usize = 8;
/// How often a long drain looks for other collections that have got changes since it began.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// How long a drain takes new batches that meet a lock, before it fails and leaves them to the
/// next.
const DRAIN_LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// The lanes that a drain of this urgency takes.
pub fn lanes_of(urgency: Urgency) -> &'static [Lane] {
    match urgency {
        Urgency::Urgent => &[Lane::Urgent],
        Urgency::Ordinary => &[Lane::Edits, Lane::Bulk, Lane::Deferred],
    }
}

/// Drains every collection until its lanes are empty or time is short. One's failure holds up no
/// other.
pub async fn drain_all(delivery: &Delivery, urgency: Urgency) -> Result<()> {
    let mut waiting = VecDeque::from(collections_with_changes(delivery, urgency).await?);
    if waiting.is_empty() {
        return Ok(());
    }
    let look_later = || async {
        tokio::time::sleep(LOOK_INTERVAL).await;
        collections_with_changes(delivery, urgency).await
    };
    let mut look = Box::pin(look_later());
    let mut running = FuturesUnordered::new();
    let mut running_or_failed = BTreeSet::new();
    let mut outcome = Ok(());
    loop {
        while running.len() < COLLECTIONS_AT_ONCE
            && let Some(collection) = waiting.pop_front()
        {
            let name = &collection.name;
            if running_or_failed.insert(name) {
                running.push(async move {
                    (name, drain_collection(delivery, collection, urgency).await)
                });
            }
        }
        tokio::select! {
            ended = running.next() => match ended {
                Some((name, Ok(()))) => _ = running_or_failed.remove(name),
                Some((_, Err(error))) => outcome = outcome.and(Err(error)),
                None => break,
            },
            found = &mut look => {
                // After a failure, the next look finds them.
                waiting = found.map_or(waiting, VecDeque::from);
                look = Box::pin(look_later());
            }
        }
    }
    // It may hold a connection, and is no longer polled.
    drop(look);
    // A deployed stack leaves the rest to its next tick, which starts a new chain.
    if delivery.should_wind_down() && !delivery.is_deployed() {
        delivery.queues().request_drain(urgency).await?;
    }
    outcome
}

/// One cheap query, however many collections there are.
pub async fn collections_with_changes(
    services: &Services,
    urgency: Urgency,
) -> Result<Vec<&Collection>> {
    let settings = &services.settings;
    let names = settings.collection_names();
    let waiting =
        changes::waiting_drains(&services.session_without_deadline().await?, &names).await?;
    let of_this_drain = waiting.iter().filter(|each| each.urgency == urgency);
    of_this_drain
        .map(|each| settings.collection(&each.collection))
        .collect()
}

/// A failure is recorded for `status` and `doctor`, until a later drain succeeds.
pub async fn drain_collection(
    delivery: &Delivery,
    collection: &Collection,
    urgency: Urgency,
) -> Result<()> {
    let name = &collection.name;
    let subject = Subject::of_drain(urgency);
    let drain = Drain::new(delivery, collection)?;
    let postgres = drain.postgres.with_lock_patience(DRAIN_LOCK_PATIENCE);
    let Err(error) = postgres
        .retry_while_locked(|| drain.until_empty(urgency))
        .await
    else {
        return problems::clear(&postgres.session().await?, name, subject).await;
    };
    let error = error.context(format!("the changes of {name} stay queued"));
    if let Ok(session) = postgres.session().await {
        // If Postgres is what failed, the caller still has the error.
        let _ = problems::record(&session, name, subject, &format!("{error:#}")).await;
    }
    Err(error)
}

/// What one batch came to.
pub(super) enum Drained {
    Nothing,
    Batch,
    /// Some of its decisions may show. The rest of it stays queued, up to this row.
    Partly {
        last_row_id: i64,
        error: anyhow::Error,
    },
}

/// The drain of one collection.
pub(super) struct Drain<'a> {
    delivery: Delivery,
    postgres: Postgres,
    collection: &'a Collection,
    queue: ChangeQueue<'a>,
}

impl<'a> Drain<'a> {
    pub fn new(delivery: &Delivery, collection: &'a Collection) -> Result<Self> {
        let delivery = delivery.with_lock_patience(LOCK_PATIENCE);
        Ok(Self {
            postgres: delivery.postgres()?,
            delivery,
            collection,
            queue: ChangeQueue::of(&collection.name),
        })
    }

    /// Claims one batch from above `after_id`, and carries it out.
    pub async fn one_batch(&self, lanes: &[Lane], after_id: i64) -> Result<Drained> {
        match self.queue.claim(&self.postgres, lanes, after_id).await? {
            Some(Claim { batch, lease }) => {
                lease.hold_during(self.carry_out(lanes[0], &batch)).await
            }
            None => Ok(Drained::Nothing),
        }
    }

    async fn until_empty(&self, urgency: Urgency) -> Result<()> {
        match urgency {
            Urgency::Urgent => self.urgent_lane().await,
            Urgency::Ordinary => self.ordinary_lanes().await,
        }
    }

    /// A batch that stays queued is passed over, so that it holds up no later decision.
    async fn urgent_lane(&self) -> Result<()> {
        let mut after_id = 0;
        let mut outcome = Ok(());
        while !self.delivery.should_wind_down() {
            match self.one_batch(&[Lane::Urgent], after_id).await? {
                Drained::Batch => {}
                Drained::Partly { last_row_id, error } => {
                    after_id = last_row_id;
                    outcome = Err(error);
                }
                Drained::Nothing => {
                    // What cannot be settled here, the health check reports.
                    let has_queued_more =
                        moderation::settle_decisions(&self.postgres, self.collection).await;
                    if !has_queued_more.unwrap_or(false) {
                        break;
                    }
                }
            }
        }
        outcome
    }

    /// Writes to related tables take turns with the batches. Their failure holds up no other
    /// change.
    async fn ordinary_lanes(&self) -> Result<()> {
        let mut related_outcome = Ok(());
        while !self.delivery.should_wind_down() {
            let mut has_more_related = false;
            if related_outcome.is_ok() {
                match related::queue_some_keys(
                    &self.postgres,
                    &self.delivery.settings,
                    self.collection,
                )
                .await
                {
                    Ok(had_any) => has_more_related = had_any,
                    Err(error) => related_outcome = Err(error),
                }
            }
            if let Drained::Nothing = self.one_batch(&[Lane::Edits, Lane::Bulk], 0).await?
                && let Drained::Nothing = self.one_batch(&[Lane::Deferred], 0).await?
                && !has_more_related
            {
                break;
            }
        }
        related_outcome
    }
    /// The rows leave the queue only after all else.
    async fn carry_out(&self, lane: Lane, batch: &ChangeBatch) -> Result<Drained> {
        let urgency = if lane == Lane::Urgent {
            Urgency::Urgent
        } else {
            Urgency::Ordinary
        };
        let began = Instant::now();
        let capture = ChangeCapture::of(self.collection);
        capture
            .note_drained(&self.postgres.session().await?, batch)
            .await?;
        match apply::apply(&self.delivery, self.collection, batch, urgency).await {
            Ok(Applied::Everywhere) => {
                self.queue
                    .delete(&self.postgres.session().await?, batch)
                    .await?
            }
            Ok(Applied::OnlyWhereSearched(error)) if lane == Lane::Deferred => return Err(error),
            Ok(Applied::OnlyWhereSearched(error)) => {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "the changes stay queued for an index that serves no searches"
                );
                self.queue.defer(&self.postgres, batch).await?;
            }
            Err(error) if urgency == Urgency::Urgent && !search::is_unreachable(&error) => {
                return self.decide_without_the_table(batch, error).await;
            }
            Err(error) => return Err(error),
        }
        // Searches have shown a deferred change before.
        if lane != Lane::Deferred {
            self.report(batch, began.elapsed());
        }
        tracing::info!(
            collection = self.collection.name,
            changes = batch.size,
            "drained changes"
        );
        Ok(Drained::Batch)
    }

    fn report(&self, batch: &ChangeBatch, time_taken: Duration) {
        let waits = batch.waited_seconds().iter();
        let lag_seconds = Vec::from_iter(waits.map(|waited| waited + time_taken.as_secs_f64()));
        self.delivery.report(Event::Drained {
            collection: &self.collection.name,
            changes: batch.size,
            lag_seconds: &lag_seconds,
        });
    }

    /// Nothing holds up a decision: where the usual way failed with `error`, the live index's
    /// stored documents are changed instead. They are written again from their rows once that
    /// is possible.
    async fn decide_without_the_table(
        &self,
        batch: &ChangeBatch,
        error: anyhow::Error,
    ) -> Result<Drained> {
        let identifiers = Vec::from_iter(batch.identifiers_to_purge.clone());
        let moderating = async {
            let clients = IndexClients::of(&self.delivery)?;
            StoredModeration::new(&clients, self.collection)
                .in_live_index(&identifiers)
                .await
        };
        let shown = match moderating.await {
            Ok(shown) => shown,
            Err(second) => {
                tracing::debug!(
                    error = format!("{second:#}"),
                    "the stored documents could not be changed either"
                );
                return Err(error);
            }
        };
        self.delivery
            .queues()
            .invalidate(&self.collection.name, &shown, Urgency::Urgent)
            .await?;
        let is_all_deferred = !shown.is_empty()
            && self
                .queue
                .defer_identifiers(&self.postgres, batch, &shown)
                .await?;
        if !is_all_deferred {
            return Ok(Drained::Partly {
                last_row_id: batch.last_row_id(),
                error,
            });
        }
        if !postgres::is_locked(&error) {
            tracing::warn!(
                error = format!("{error:#}"),
                "the decisions show in searches, and stay queued until their rows can be read"
            );
        }
        Ok(Drained::Batch)
    }
}
