//! Keeps the pool of recommendations filled. The index learns of a task only from the pool table.

mod candidates;
mod evaluate;
mod fill;
mod recommender;
mod stats;
mod tidy;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::{Access, Call, Function};

pub use self::evaluate::evaluate;
pub use self::fill::fill;
pub use self::stats::stats;

pub struct PoolRefresher;

#[async_trait]
impl Function for PoolRefresher {
    fn access(&self) -> Access {
        Access { sends: &[Queue::Changes, Queue::Pool], ..Access::NONE }
    }

    async fn handle(&self, call: &Call, message: Message) -> Result<()> {
        match message {
            Message::FillPool { collection: Some(name) } => {
                fill(call, call.settings.collection(&name)?).await.map(drop)
            }
            Message::FillPool { collection: None } => {
                let hourly = call.settings.collections.values().filter(|collection| collection.pool.hourly);
                call.send_all(
                    Queue::Pool,
                    hourly.map(|each| Message::FillPool { collection: Some(each.name.clone()) }).collect(),
                )
                .await
            }
            other => Err(other.misdelivered("pool-refresher")),
        }
    }
}
