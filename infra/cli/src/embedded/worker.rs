//! Delivers one queue's messages to its function, with a few attempts each.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use freshet_shared::fault::Fault;
use freshet_shared::message::{Envelope, Queue};
use freshet_shared::refused;
use freshet_shared::runtime::{Call, Function, Services};
use freshet_shared::store::caches_in_use::{self, CacheService};
use futures::FutureExt;
use tokio::sync::{Mutex, mpsc, watch};

use super::channels::{Parcel, Progress, is_durable};

/// After an outage, the rest of a durable queue is left in the outbox for this long, so that the command can end.
const REST: Duration = Duration::from_secs(2);

pub(super) struct Worker {
    pub queue: Queue,
    pub services: Arc<Services>,
    pub progress: watch::Sender<Progress>,
}

fn function_of(queue: Queue) -> &'static dyn Function {
    match queue {
        Queue::Terms => &terms_fetcher::TermsFetcher,
        Queue::Index | Queue::Moderation | Queue::Changes => &batch_indexer::BatchIndexer,
        Queue::UrgentCache | Queue::Cache => &cache_key_cleaner::CacheKeyCleaner,
        Queue::UrgentPurge | Queue::Purge => &cloudflare_purger::CloudflarePurger,
        Queue::Popularity => &popularity_updater::PopularityUpdater,
        Queue::Reprocess => &reprocessor::Reprocessor,
        Queue::Pool => &pool_refresher::PoolRefresher,
        Queue::Notice => &slack_notifier::SlackNotifier,
    }
}

impl Worker {
    pub async fn run(self, receiver: Arc<Mutex<mpsc::UnboundedReceiver<Parcel>>>) {
        let batch_size = if matches!(self.queue, Queue::UrgentPurge | Queue::Purge) { 10 } else { 1 };
        let (mut parcels, mut resting_until) = (Vec::new(), Instant::now());
        while receiver.lock().await.recv_many(&mut parcels, batch_size).await > 0 {
            let ids: Vec<i64> = parcels
                .iter()
                .filter_map(|parcel| if let Parcel::Stored(id) = parcel { Some(*id) } else { None })
                .collect();
            let outcome = if Instant::now() < resting_until {
                Err(anyhow!("an earlier message of the {} queue failed", self.queue.name()))
            } else {
                let outcome = AssertUnwindSafe(self.handle(&parcels, &ids)).catch_unwind().await;
                let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("a handler panicked")));
                if is_durable(self.queue) && outcome.as_ref().is_err_and(|error| Fault::of(error).is_none()) {
                    resting_until = Instant::now() + REST;
                }
                outcome
            };
            self.progress.send_modify(|progress| {
                progress.pending -= parcels.len();
                progress.in_hand.retain(|id| !ids.contains(id));
                if let Err(error) = outcome {
                    progress.failures.entry(self.queue).or_insert(error.into());
                }
            });
            parcels.clear();
        }
    }

    async fn handle(&self, parcels: &[Parcel], ids: &[i64]) -> Result<()> {
        if let [Parcel::Body(body)] = parcels {
            return self.deliver(&[body]).await.remove(0);
        }
        let session = self.services.session().await?;
        let rows = session.rows("SELECT id, body FROM freshet.outbox WHERE id = ANY ($1) ORDER BY id", &[&ids]).await?;
        let bodies: Vec<&str> = rows.iter().map(|row| row.get(1)).collect();
        let is_purge = matches!(self.queue, Queue::UrgentPurge | Queue::Purge);
        let service = if is_purge { CacheService::Cloudflare } else { CacheService::Redis };
        let results = match caches_in_use::require(&session, &self.services.variables, service).await {
            Ok(()) => self.deliver(&bodies).await,
            Err(error) => bodies.iter().map(|_| Err(refused!("{error:#}"))).collect(),
        };
        let mut outcome = Ok(());
        for (id, result) in rows.iter().map(|row| row.get::<_, i64>(0)).zip(results) {
            match &result {
                Ok(()) => session.execute("DELETE FROM freshet.outbox WHERE id = $1", &[&id]).await?,
                Err(error) => {
                    tracing::warn!("a message of the {} queue stays in the outbox: {error:#}", self.queue.name());
                    let keep = "UPDATE freshet.outbox SET failure = $2, tried_at = now() WHERE id = $1";
                    session.execute(keep, &[&id, &format!("{error:#}")]).await?
                }
            };
            outcome = outcome.and(result);
        }
        outcome
    }

    async fn deliver(&self, bodies: &[&str]) -> Vec<Result<()>> {
        let function = function_of(self.queue);
        let attempts = if self.queue == Queue::Notice {
            1
        } else if is_durable(self.queue) {
            2
        } else {
            3
        };
        let (mut results, mut open) = (Vec::new(), Vec::new());
        for (position, body) in bodies.iter().enumerate() {
            results.push(Envelope::decode(body).map(|envelope| open.push((position, uuid::Uuid::new_v4(), envelope))));
        }
        for attempt in 1..=attempts {
            let delivery = |(_, id, envelope): &(usize, uuid::Uuid, Envelope)| {
                let mut call = Call::new(self.services.clone(), function.access(), Call::LONGEST);
                (call.id, call.hop, call.is_last_attempt) = (id.to_string(), envelope.hop, attempt == attempts);
                (call, envelope.message.clone())
            };
            let handled = function.handle_batch(open.iter().map(delivery).collect()).await;
            open.iter().zip(handled).for_each(|((position, ..), result)| results[*position] = result);
            open.retain(|(position, ..)| results[*position].as_ref().is_err_and(|error| Fault::of(error).is_none()));
            let Some(Err(error)) =
                open.first().filter(|_| attempt < attempts).map(|(position, ..)| &results[*position])
            else {
                break;
            };
            tracing::warn!("trying again after: {error:#}");
            tokio::time::sleep(Duration::from_millis(400) * attempt * attempt).await;
        }
        results
    }
}
