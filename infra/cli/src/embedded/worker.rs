//! Delivers one queue's messages to its function, with a few attempts each. Of Postgres it touches
//! only the outbox and the record of caches in use.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use freshet_shared::fault::Fault;
use freshet_shared::message::{Envelope, Message, Queue};
use freshet_shared::metrics::Event;
use freshet_shared::refused;
use freshet_shared::runtime::{Delivery, Services};
use freshet_shared::store::caches_in_use::{self, CacheService};
use freshet_shared::store::outbox;
use futures::FutureExt;
use tokio::sync::{Mutex, mpsc, watch};
use uuid::Uuid;

use super::functions::consumer_of;
use super::queued::{Progress, QueuedMessage, cache_of};

/// After an outage of a cache, its other messages are left in the outbox for this long, so that the
/// command can end.
const REST: Duration = Duration::from_secs(2);

pub(super) struct Worker {
    pub queue: Queue,
    pub services: Arc<Services>,
    pub progress: watch::Sender<Progress>,
}

/// A message that has not been handled yet.
struct Unhandled {
    /// In its batch.
    position: usize,
    id: Uuid,
    envelope: Envelope,
}

impl Worker {
    pub async fn run(self, receiver: Arc<Mutex<mpsc::UnboundedReceiver<QueuedMessage>>>) {
        let cache = cache_of(self.queue);
        let batch_size = if cache == Some(CacheService::Cloudflare) {
            10
        } else {
            1
        };
        let mut messages = Vec::new();
        let mut resting_until = Instant::now();
        while receiver
            .lock()
            .await
            .recv_many(&mut messages, batch_size)
            .await
            > 0
        {
            let ids: Vec<i64> = messages
                .iter()
                .filter_map(QueuedMessage::outbox_id)
                .collect();
            let mut outcome = Err(anyhow!(
                "an earlier message of the {} queue failed",
                self.queue.name()
            ));
            if Instant::now() >= resting_until {
                let handled = AssertUnwindSafe(self.handle(&messages, &ids))
                    .catch_unwind()
                    .await;
                outcome = handled.unwrap_or_else(|_| Err(anyhow!("a handler panicked")));
                if cache.is_some() && is_worth_a_retry(&outcome) {
                    resting_until = Instant::now() + REST;
                }
            }
            self.progress.send_modify(|progress| {
                *progress.pending.entry(self.queue).or_default() -= messages.len();
                progress.in_hand.retain(|id| !ids.contains(id));
                if let Err(error) = outcome {
                    progress.failures.entry(self.queue).or_insert(error.into());
                }
            });
            messages.clear();
        }
    }

    async fn handle(&self, messages: &[QueuedMessage], outbox_ids: &[i64]) -> Result<()> {
        match messages {
            [QueuedMessage::Body(body)] => self.deliver(&[body]).await.remove(0),
            _ => self.handle_stored(outbox_ids).await,
        }
    }

    /// A message leaves the outbox only once it has been handled. Returns the first error.
    async fn handle_stored(&self, ids: &[i64]) -> Result<()> {
        let session = self.services.session_without_deadline().await?;
        let stored = outbox::find(&session, ids).await?;
        let bodies: Vec<&str> = stored.iter().map(|message| message.body.as_str()).collect();
        let cache = cache_of(self.queue).unwrap_or(CacheService::Redis);
        let results = match caches_in_use::require(&session, &self.services.variables, cache).await
        {
            Ok(()) => self.deliver(&bodies).await,
            Err(error) => bodies.iter().map(|_| Err(refused!("{error:#}"))).collect(),
        };

        let mut outcome = Ok(());
        for (message, result) in stored.iter().zip(results) {
            match &result {
                Ok(()) => outbox::delete(&session, message.id).await?,
                Err(error) => {
                    tracing::warn!(
                        "a message of the {} queue stays in the outbox: {error:#}",
                        self.queue.name()
                    );
                    outbox::record_failure(&session, message.id, &format!("{error:#}")).await?;
                }
            }
            if cache.is_set(&self.services.variables) {
                self.services.report(Event::Purged {
                    cache: cache.name(),
                    succeeded: result.is_ok(),
                });
            }
            outcome = outcome.and(result);
        }
        outcome
    }

    /// One result for each body, in order.
    async fn deliver(&self, bodies: &[&str]) -> Vec<Result<()>> {
        let consumer = consumer_of(self.queue);
        let mut results = Vec::new();
        let mut unhandled = Vec::new();
        for (position, body) in bodies.iter().enumerate() {
            let decoded = Envelope::decode(body);
            results.push(decoded.map(|envelope| {
                unhandled.push(Unhandled {
                    position,
                    id: Uuid::new_v4(),
                    envelope,
                })
            }));
        }

        for attempt in 1..=self.attempts() {
            tracing::trace!(function = consumer.name, attempt, "delivering");
            let batch = unhandled
                .iter()
                .map(|message| self.delivery_of(message, attempt))
                .collect();
            for (message, result) in unhandled
                .iter()
                .zip(consumer.function.handle_batch(batch).await)
            {
                results[message.position] = result;
            }
            unhandled.retain(|message| is_worth_a_retry(&results[message.position]));
            let first_error = unhandled
                .first()
                .and_then(|message| results[message.position].as_ref().err());
            let Some(error) = first_error.filter(|_| attempt < self.attempts()) else {
                break;
            };
            tracing::warn!("trying again after: {error:#}");
            tokio::time::sleep(Duration::from_millis(400) * attempt * attempt).await;
        }
        results
    }

    fn attempts(&self) -> u32 {
        match cache_of(self.queue) {
            _ if self.queue == Queue::Notice => 1,
            Some(_) => 2,
            None => 3,
        }
    }

    fn delivery_of(&self, message: &Unhandled, attempt: u32) -> (Delivery, Message) {
        let access = consumer_of(self.queue).function.access();
        let mut delivery = Delivery::new(self.services.clone(), access, Delivery::LONGEST);
        delivery.id = message.id.to_string();
        delivery.hop = message.envelope.hop;
        delivery.is_last_attempt = attempt == self.attempts();
        (delivery, message.envelope.message.clone())
    }
}

fn is_worth_a_retry(result: &Result<()>) -> bool {
    result
        .as_ref()
        .is_err_and(|error| Fault::of(error).is_none())
}
