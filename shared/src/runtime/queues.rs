//! Sends messages on behalf of one delivery. It touches only the queues.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::message::{Envelope, Message, Queue, Urgency};
use crate::transport::MessageSender;
use crate::waiting;

const IDENTIFIERS_PER_INVALIDATION: usize = 200;

/// The queues that a function may send to. Every method returns once its messages are queued.
#[derive(Clone)]
pub struct Queues {
    pub(super) sender: Arc<dyn MessageSender>,
    pub(super) allowed: &'static [Queue],
    /// The hop of the message that is being handled.
    pub(super) hop: u32,
}

impl Queues {
    /// Fails for a queue that the function's `Access` does not name.
    pub async fn send(&self, queue: Queue, message: Message) -> Result<()> {
        self.send_all(queue, vec![message]).await
    }

    /// Sends a message that is delivered once `delay` has passed, in whole seconds.
    pub async fn send_later(&self, queue: Queue, message: Message, delay: Duration) -> Result<()> {
        self.check_allowed(queue)?;
        let body = Envelope {
            hop: self.hop + 1,
            message,
        }
        .encode();
        self.sender.send_later(queue, body, delay).await
    }

    fn check_allowed(&self, queue: Queue) -> Result<()> {
        ensure!(
            self.allowed.contains(&queue),
            "this function may not send to the {} queue",
            queue.name()
        );
        Ok(())
    }

    pub(super) async fn send_all(&self, queue: Queue, messages: Vec<Message>) -> Result<()> {
        self.check_allowed(queue)?;
        let name = queue.name();
        if messages.is_empty() {
            return Ok(());
        }
        let hop = self.hop + 1;
        let bodies = messages
            .into_iter()
            .map(|message| Envelope { hop, message }.encode());
        let sending = self.sender.send(queue, bodies.collect());
        waiting::reported(&format!("the {name} queue to take a message"), sending).await
    }

    /// Asks for these documents to leave Redis, then the CDN. The index must already show the
    /// change.
    pub async fn invalidate(
        &self,
        collection: &str,
        identifiers: &[String],
        urgency: Urgency,
    ) -> Result<()> {
        let queue = match urgency {
            Urgency::Urgent => Queue::UrgentCache,
            Urgency::Ordinary => Queue::Cache,
        };
        let chunks = identifiers.chunks(IDENTIFIERS_PER_INVALIDATION);
        let messages = chunks.map(|chunk| Message::Invalidate {
            collection: collection.into(),
            identifiers: chunk.into(),
            urgent: urgency == Urgency::Urgent,
        });
        self.send_all(queue, messages.collect()).await
    }

    /// Asks the batch-indexer to drain the queued changes.
    pub async fn request_drain(&self, urgency: Urgency) -> Result<()> {
        match urgency {
            Urgency::Urgent => {
                self.send(Queue::Moderation, Message::Drain { urgent: true })
                    .await
            }
            Urgency::Ordinary => {
                self.send(Queue::Changes, Message::Drain { urgent: false })
                    .await
            }
        }
    }

    /// Asks for the text to be posted to Slack.
    pub async fn notify(&self, text: String) -> Result<()> {
        self.send(Queue::Notice, Message::Notice { text }).await
    }
}
