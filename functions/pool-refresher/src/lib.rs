//! Keeps the pool of recommendations filled.
//!
//! It searches the live index, reads rows, asks a recommender, and writes only the pool's tables.
//! The index learns of a task through the queue of changes.

mod candidates;
mod eligible;
mod evaluate;
mod expire;
mod fill;
mod recommender;
mod stats;
mod suggestions;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::{Access, Delivery, Function};

pub use self::evaluate::evaluate;
pub use self::fill::fill;
pub use self::stats::stats;

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {}

/// The function behind the pool queue.
pub struct PoolRefresher;

#[async_trait]
impl Function for PoolRefresher {
    fn access(&self) -> Access {
        Access {
            sends: &[Queue::Changes, Queue::Pool],
            ..Access::NONE
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        match message {
            Message::FillPool {
                collection: Some(name),
            } => {
                fill(delivery, delivery.settings.collection(&name)?).await?;
                Ok(())
            }
            Message::FillPool { collection: None } => {
                let hourly = delivery
                    .settings
                    .collections
                    .values()
                    .filter(|collection| collection.pool.hourly);
                let messages = hourly.map(|collection| Message::FillPool {
                    collection: Some(collection.name.clone()),
                });
                delivery.send_all(Queue::Pool, messages.collect()).await
            }
            other => Err(other.misdelivered("pool-refresher")),
        }
    }
}
