//! Unlinks cached responses before their purge is queued, and clears expired members out of their sets.

mod clean;
mod invalidate;
mod scan;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::message::{Message, Queue};
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Call, Function};

pub use self::clean::clean;

/// A scan has no ranges to fan out, so it continues itself. This bounds the chain in place of Lambda's own guard.
const HOP_BUDGET: u32 = 500;

pub struct CacheKeyCleaner;

#[async_trait]
impl Function for CacheKeyCleaner {
    fn access(&self) -> Access {
        Access { sends: &[Queue::Cache, Queue::UrgentPurge, Queue::Purge], ..Access::NONE }
    }

    async fn handle(&self, call: &Call, message: Message) -> Result<()> {
        match message {
            Message::Invalidate { collection, identifiers, urgent } => {
                if identifiers.is_empty() {
                    return Ok(());
                }
                let markers = invalidate::works(call, &identifiers).await?;
                let queue = if urgent { Queue::UrgentPurge } else { Queue::Purge };
                call.send(queue, Message::Purge { collection, identifiers, urgent }).await?;
                markers.require_set()
            }
            Message::Flush { collection, cursor } => {
                let flushed = invalidate::collection(call, call.settings.collection(&collection)?, cursor).await?;
                if flushed.cursor.is_some() {
                    flushed.markers.require_set()?;
                    return carry_on(call, Message::Flush { collection, cursor: flushed.cursor }).await;
                }
                call.send(Queue::Purge, Message::Purge { collection, identifiers: Vec::new(), urgent: false }).await?;
                flushed.markers.require_set()
            }
            Message::Clean { cursor } => match clean(call, cursor).await? {
                (_, None) => Ok(()),
                (_, cursor) => carry_on(call, Message::Clean { cursor }).await,
            },
            other => Err(other.misdelivered("cache-key-cleaner")),
        }
    }
}

async fn carry_on(call: &Call, message: Message) -> Result<()> {
    if call.hop >= HOP_BUDGET {
        return Err(refused!(
            "a scan of Redis has not ended after {HOP_BUDGET} invocations; run `freshet cache clean` or `flush`"
        ));
    }
    call.send(Queue::Cache, message).await
}
