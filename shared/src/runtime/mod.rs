//! What a handler is, and what it is given. Lambda and the `freshet` command both run handlers through this.

mod call;
mod services;

use std::time::Duration;

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use backon::{BackoffBuilder, ExponentialBuilder};

pub use self::call::{Access, Call};
pub use self::services::Services;
use crate::message::{Message, Queue};

#[async_trait]
pub trait Bus: Send + Sync {
    /// Returns once every body is safely queued.
    async fn send(&self, queue: Queue, bodies: Vec<String>) -> Result<()>;
}

#[async_trait]
pub trait Store: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;
    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()>;
}

#[async_trait]
pub trait Function: Send + Sync + 'static {
    /// What the function may ask of AWS. It is enforced here, and held against its role by a test.
    fn access(&self) -> Access;

    async fn handle(&self, call: &Call, message: Message) -> Result<()>;

    /// One result for each message, in order.
    async fn handle_batch(&self, batch: Vec<(Call, Message)>) -> Vec<Result<()>> {
        let mut results = Vec::new();
        for (call, message) in batch {
            let handled = tokio::time::timeout(call.time_left(), self.handle(&call, message)).await;
            results.push(handled.unwrap_or_else(|_| Err(anyhow!("the invocation ran out of time"))));
        }
        results
    }
}

/// Jittered, doubling pauses that add up to no more than `patience`.
pub fn pauses(patience: Duration) -> impl Iterator<Item = Duration> + Send {
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(50))
        .with_max_delay(Duration::from_secs(5))
        .with_jitter()
        .without_max_times()
        .with_total_delay(Some(patience))
        .build()
}
