//! What the channels and their workers share. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use freshet_shared::message::Queue;
use freshet_shared::store::caches_in_use::CacheService;

pub(super) enum QueuedMessage {
    Body(String),
    /// The id of a row of the outbox.
    Stored(i64),
}

impl QueuedMessage {
    pub fn outbox_id(&self) -> Option<i64> {
        match self {
            Self::Body(_) => None,
            Self::Stored(id) => Some(*id),
        }
    }
}

#[derive(Default)]
pub(super) struct Progress {
    /// The messages that have been sent, and neither handled nor given up on.
    pub pending: BTreeMap<Queue, usize>,
    /// The rows of the outbox that this process is working on.
    pub in_hand: BTreeSet<i64>,
    /// The first error of each queue that gave up on a message.
    pub failures: BTreeMap<Queue, Arc<anyhow::Error>>,
}

impl Progress {
    pub fn is_idle(&self) -> bool {
        self.pending.values().all(|count| *count == 0)
    }
}

/// The cache that the queue's messages empty. Nothing could rebuild such a message if it were lost,
/// so it waits in the outbox.
pub(super) fn cache_of(queue: Queue) -> Option<CacheService> {
    match queue {
        Queue::UrgentCache | Queue::Cache => Some(CacheService::Redis),
        Queue::UrgentPurge | Queue::Purge => Some(CacheService::Cloudflare),
        _ => None,
    }
}
