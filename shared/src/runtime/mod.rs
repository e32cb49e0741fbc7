//! What a handler is, and what it is given. Lambda and the `freshet` command both run handlers
//! through this. It makes and hands out the clients, and sends no request of its own.

mod delivery;
mod queues;
mod services;

use anyhow::{Result, anyhow};
use async_trait::async_trait;

pub use self::delivery::{Access, Delivery};
pub use self::queues::Queues;
pub use self::services::Services;
#[doc(hidden)]
pub use crate::compat::runtime::*;
use crate::message::Message;
pub use crate::transport::{MessageSender, ObjectStore};

/// One Lambda function. It must survive a repeated message, any order, and being killed.
#[async_trait]
pub trait Function: Send + Sync + 'static {
    /// What the function may ask of AWS. It is enforced here, and held against its role by a test.
    fn access(&self) -> Access;

    /// Handles one message. After an error the message comes again, unless the error is a `Fault`.
    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()>;

    /// One result for each message, in order.
    async fn handle_batch(&self, batch: Vec<(Delivery, Message)>) -> Vec<Result<()>> {
        let mut results = Vec::new();
        for (delivery, message) in batch {
            let handling = self.handle(&delivery, message);
            let result = match tokio::time::timeout(delivery.time_left(), handling).await {
                Ok(result) => result,
                Err(_) => Err(anyhow!("the invocation ran out of time")),
            };
            results.push(result);
        }
        results
    }
}
