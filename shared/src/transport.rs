//! The two services that differ between a deployed stack and an embedded command. Traits only.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

use crate::message::Queue;

/// Puts messages on queues: SQS when deployed, channels when embedded.
#[async_trait]
pub trait MessageSender: Send + Sync {
    /// Returns once every body is safely queued.
    async fn send(&self, queue: Queue, bodies: Vec<String>) -> Result<()>;

    /// Sends one body, which no consumer sees before `delay` has passed. A sender that has
    /// no delays sends it at once.
    async fn send_later(&self, queue: Queue, body: String, _delay: Duration) -> Result<()> {
        self.send(queue, vec![body]).await
    }
}

/// Keeps snapshots of the terms list: S3 when deployed, a folder when embedded.
#[async_trait]
pub trait ObjectStore: Send + Sync {
    /// `None` if nothing is stored under the key.
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// Replaces the object whole, so that a reader never sees a part of it.
    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()>;
}
