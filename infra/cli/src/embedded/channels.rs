//! The in-process queues. Nothing could rebuild a lost cache or purge message, so those wait in `freshet.outbox`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Result};
use async_trait::async_trait;
use freshet_shared::message::Queue;
use freshet_shared::runtime::{Bus, Services};
use freshet_shared::store::caches_in_use;
use tokio::sync::{Mutex, mpsc, watch};

use super::worker::Worker;

type Senders = BTreeMap<Queue, mpsc::UnboundedSender<Parcel>>;

pub(super) enum Parcel {
    Body(String),
    /// The id of a row of the outbox.
    Stored(i64),
}

#[derive(Default)]
pub(super) struct Progress {
    pub pending: usize,
    /// Rows of the outbox that this process is working on.
    pub in_hand: BTreeSet<i64>,
    pub failures: BTreeMap<Queue, Arc<anyhow::Error>>,
}

#[derive(Default)]
pub struct Channels {
    started: OnceLock<(Weak<Services>, Senders)>,
    progress: watch::Sender<Progress>,
}

pub(super) fn is_durable(queue: Queue) -> bool {
    matches!(queue, Queue::UrgentCache | Queue::Cache | Queue::UrgentPurge | Queue::Purge)
}

impl Channels {
    pub fn start(&self, services: &Arc<Services>) {
        let open = |queue| {
            let (sender, receiver) = mpsc::unbounded_channel();
            let receiver = Arc::new(Mutex::new(receiver));
            let workers = match queue {
                Queue::Index | Queue::Popularity => services.settings.workers,
                Queue::Reprocess => services.settings.reprocess_workers,
                _ => 1,
            };
            for _ in 0..workers {
                tokio::spawn(
                    Worker { queue, services: services.clone(), progress: self.progress.clone() }.run(receiver.clone()),
                );
            }
            (queue, sender)
        };
        let _ = self.started.set((Arc::downgrade(services), Queue::ALL.map(open).into()));
    }

    pub fn is_idle(&self) -> bool {
        self.progress.borrow().pending == 0
    }

    pub fn failure_in(&self, queue: Queue) -> Option<anyhow::Error> {
        self.progress.borrow().failures.get(&queue).map(|error| restate(queue, error))
    }

    /// Waits until nothing is pending, and reports the first queue that gave up on a message.
    pub async fn finish(&self) -> Result<()> {
        self.progress.subscribe().wait_for(|progress| progress.pending == 0).await?;
        let mut failures = BTreeMap::new();
        self.progress.send_modify(|progress| failures = std::mem::take(&mut progress.failures));
        if let Some(error) = failures.remove(&Queue::Notice) {
            tracing::warn!("the notice did not reach Slack: {error:#}");
        }
        failures.pop_first().map_or(Ok(()), |(queue, error)| Err(restate(queue, &error)))
    }

    /// Takes up what is left in the outbox: all of it, or only what has not been tried lately.
    pub async fn reclaim(&self, all: bool) -> Result<usize> {
        let in_hand = Vec::from_iter(self.progress.borrow().in_hand.iter().copied());
        let sql = "WITH taken AS (
                       UPDATE freshet.outbox SET tried_at = now() WHERE id <> ALL ($1) AND ($2 OR
                           tried_at < now() - CASE WHEN failure IS NULL THEN interval '60 s' ELSE interval '5 s' END)
                       RETURNING id, queue)
                   SELECT * FROM taken ORDER BY id";
        let rows = self.services()?.session().await?.rows(sql, &[&in_hand, &all]).await?;
        for row in &rows {
            if let Some(queue) = Queue::named(row.get(1)) {
                self.push(queue, Parcel::Stored(row.get(0)))?;
            }
        }
        Ok(rows.len())
    }

    fn services(&self) -> Result<Arc<Services>> {
        self.started.get().and_then(|(services, _)| services.upgrade()).context("the queues are not running")
    }

    fn push(&self, queue: Queue, parcel: Parcel) -> Result<()> {
        self.progress.send_modify(|progress| {
            progress.pending += 1;
            if let Parcel::Stored(id) = parcel {
                progress.in_hand.insert(id);
            }
        });
        self.started
            .get()
            .and_then(|(_, senders)| senders[&queue].send(parcel).ok())
            .context("the queues are not running")
    }
}

/// Keeps a wrong setting's exit status, and says where the message went.
fn restate(queue: Queue, error: &anyhow::Error) -> anyhow::Error {
    let mend = if is_durable(queue) { "; the invalidation is kept, and `freshet sync` sends it again" } else { "" };
    match freshet_shared::fault::Fault::of(error) {
        Some(freshet_shared::fault::Fault::Usage(_)) => freshet_shared::usage!("{error:#}{mend}"),
        _ => anyhow::anyhow!("{error:#}{mend}"),
    }
}

#[async_trait]
impl Bus for Channels {
    async fn send(&self, queue: Queue, bodies: Vec<String>) -> Result<()> {
        if !is_durable(queue) {
            return bodies.into_iter().try_for_each(|body| self.push(queue, Parcel::Body(body)));
        }
        let sql = "INSERT INTO freshet.outbox (queue, body) SELECT $1, unnest($2) RETURNING id";
        let services = self.services()?;
        let session = services.session().await?;
        caches_in_use::record(&session, &services.variables).await?;
        let ids = session.column(sql, &[&queue.name(), &bodies]).await?;
        ids.into_iter().try_for_each(|id| self.push(queue, Parcel::Stored(id)))
    }
}
