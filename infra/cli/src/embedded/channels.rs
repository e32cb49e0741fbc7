//! The in-process queues. Of Postgres they touch only the outbox and the record of caches in use.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use freshet_shared::fault::Fault;
use freshet_shared::message::Queue;
use freshet_shared::runtime::{MessageSender, Services};
use freshet_shared::store::caches_in_use;
use freshet_shared::store::outbox::{self, Reclaim};
use freshet_shared::usage;
use tokio::sync::{Mutex, mpsc, watch};

use super::queued::{Progress, QueuedMessage, cache_of};
use super::worker::Worker;

const NOT_RUNNING: &str = "the queues are not running";

#[derive(Default)]
pub struct Channels {
    started: OnceLock<Started>,
    progress: watch::Sender<Progress>,
}

struct Started {
    /// Weak, because the services hold the channels.
    services: Weak<Services>,
    senders: BTreeMap<Queue, mpsc::UnboundedSender<QueuedMessage>>,
}

impl Channels {
    /// Starts the workers of every queue.
    pub fn start(&self, services: &Arc<Services>) {
        let mut senders = BTreeMap::new();
        for queue in Queue::ALL {
            let (sender, receiver) = mpsc::unbounded_channel();
            senders.insert(queue, sender);
            let receiver = Arc::new(Mutex::new(receiver));
            let workers = match queue {
                Queue::Index | Queue::Popularity => services.settings.workers,
                Queue::Reprocess => services.settings.reprocess_workers,
                _ => 1,
            };
            for _ in 0..workers {
                let worker = Worker {
                    queue,
                    services: services.clone(),
                    progress: self.progress.clone(),
                };
                tokio::spawn(worker.run(receiver.clone()));
            }
        }
        let _ = self.started.set(Started {
            services: Arc::downgrade(services),
            senders,
        });
    }

    pub fn is_idle(&self) -> bool {
        self.progress.borrow().is_idle()
    }

    pub fn has_pending(&self, queue: Queue) -> bool {
        self.progress
            .borrow()
            .pending
            .get(&queue)
            .is_some_and(|count| *count > 0)
    }

    /// The first error of each queue that has given up on a message since the last call.
    pub fn take_failures(&self) -> BTreeMap<Queue, Arc<anyhow::Error>> {
        let mut failures = BTreeMap::new();
        self.progress
            .send_modify(|progress| failures = std::mem::take(&mut progress.failures));
        failures
    }

    pub fn failure_in(&self, queue: Queue) -> Option<anyhow::Error> {
        self.progress
            .borrow()
            .failures
            .get(&queue)
            .map(|error| add_retry_hint(queue, error))
    }

    pub async fn until_idle(&self) -> Result<()> {
        self.progress
            .subscribe()
            .wait_for(Progress::is_idle)
            .await?;
        Ok(())
    }

    /// Waits until nothing is pending, and reports the first queue that gave up on a message.
    pub async fn finish(&self) -> Result<()> {
        self.until_idle().await?;
        let mut failures = self.take_failures();
        if let Some(error) = failures.remove(&Queue::Notice) {
            tracing::warn!("the notice did not reach Slack: {error:#}");
        }
        match failures.pop_first() {
            Some((queue, error)) => Err(add_retry_hint(queue, &error)),
            None => Ok(()),
        }
    }

    /// Delivers again what is left in the outbox.
    pub async fn reclaim(&self, which: Reclaim) -> Result<()> {
        let in_hand = Vec::from_iter(self.progress.borrow().in_hand.iter().copied());
        let session = self.services()?.session_without_deadline().await?;
        for reclaimed in outbox::reclaim(&session, which, &in_hand).await? {
            if let Some(queue) = reclaimed.queue {
                self.push(queue, QueuedMessage::Stored(reclaimed.id))?;
            }
        }
        Ok(())
    }

    fn services(&self) -> Result<Arc<Services>> {
        self.started
            .get()
            .and_then(|started| started.services.upgrade())
            .context(NOT_RUNNING)
    }

    fn push(&self, queue: Queue, message: QueuedMessage) -> Result<()> {
        self.progress.send_modify(|progress| {
            *progress.pending.entry(queue).or_default() += 1;
            progress.in_hand.extend(message.outbox_id());
        });
        let started = self.started.get().context(NOT_RUNNING)?;
        started.senders[&queue]
            .send(message)
            .ok()
            .context(NOT_RUNNING)
    }
}

/// Says where the message went, and keeps a wrong setting's exit status.
fn add_retry_hint(queue: Queue, error: &anyhow::Error) -> anyhow::Error {
    let hint = match cache_of(queue) {
        Some(_) => "; the invalidation is kept, and `freshet sync` sends it again",
        None => "",
    };
    match Fault::of(error) {
        Some(Fault::Usage(_)) => usage!("{error:#}{hint}"),
        _ => anyhow!("{error:#}{hint}"),
    }
}

#[async_trait]
impl MessageSender for Channels {
    async fn send(&self, queue: Queue, bodies: Vec<String>) -> Result<()> {
        if cache_of(queue).is_none() {
            return bodies
                .into_iter()
                .try_for_each(|body| self.push(queue, QueuedMessage::Body(body)));
        }
        let services = self.services()?;
        let session = services.session_without_deadline().await?;
        caches_in_use::record(&session, &services.variables).await?;
        let ids = outbox::add(&session, queue, &bodies).await?;
        ids.into_iter()
            .try_for_each(|id| self.push(queue, QueuedMessage::Stored(id)))
    }
}
