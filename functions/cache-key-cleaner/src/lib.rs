//! Unlinks cached responses before their purge is queued, and clears expired members out of their
//! sets. It touches only Redis and the queues.

mod clean;
mod invalidate;
mod scan;
mod uninstall;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::message::{Message, Queue, ScanCursor};
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Delivery, Function};

pub use self::clean::clean;
use self::invalidate::{Flushed, Markers};
pub use self::uninstall::OwnKeys;

/// A scan has no ranges to fan out, so it continues itself. This bounds the chain in place of
/// Lambda's own guard.
const HOP_BUDGET: u32 = 500;

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {}

/// The function behind the two cache queues.
pub struct CacheKeyCleaner;

#[async_trait]
impl Function for CacheKeyCleaner {
    fn access(&self) -> Access {
        Access {
            sends: &[Queue::Cache, Queue::UrgentPurge, Queue::Purge],
            ..Access::NONE
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        match message {
            Message::Invalidate { identifiers, .. } if identifiers.is_empty() => Ok(()),
            Message::Invalidate {
                collection,
                identifiers,
                urgent,
            } => {
                let markers = match delivery.cache()? {
                    Some(cache) => invalidate::documents(&cache, &collection, &identifiers).await?,
                    None => Markers::Set,
                };
                let queue = if urgent {
                    Queue::UrgentPurge
                } else {
                    Queue::Purge
                };
                delivery
                    .send(
                        queue,
                        Message::Purge {
                            collection,
                            identifiers,
                            urgent,
                        },
                    )
                    .await?;
                markers.require_set()
            }
            Message::Flush { collection, cursor } => flush(delivery, collection, cursor).await,
            Message::Clean { cursor } => {
                let (_counts, cursor) = clean(delivery, cursor).await?;
                if cursor.is_some() {
                    continue_scan(delivery, Message::Clean { cursor }).await?;
                }
                Ok(())
            }
            other => Err(other.misdelivered("cache-key-cleaner")),
        }
    }
}

/// The purge is queued only when the scan is complete.
async fn flush(delivery: &Delivery, collection: String, from: Option<ScanCursor>) -> Result<()> {
    let settings = delivery.settings.collection(&collection)?;
    let Flushed { cursor, markers } = match delivery.cache()? {
        Some(cache) => invalidate::collection(&cache, delivery.deadline(), settings, from).await?,
        None => Flushed {
            cursor: None,
            markers: Markers::Set,
        },
    };
    if cursor.is_some() {
        markers.require_set()?;
        return continue_scan(delivery, Message::Flush { collection, cursor }).await;
    }
    let purge = Message::Purge {
        collection,
        identifiers: Vec::new(),
        urgent: false,
    };
    delivery.send(Queue::Purge, purge).await?;
    markers.require_set()
}

async fn continue_scan(delivery: &Delivery, message: Message) -> Result<()> {
    if delivery.hop >= HOP_BUDGET {
        return Err(refused!(
            "a scan of Redis has not ended after {HOP_BUDGET} invocations; \
             run `freshet cache clean` or `flush`"
        ));
    }
    delivery.send(Queue::Cache, message).await
}
