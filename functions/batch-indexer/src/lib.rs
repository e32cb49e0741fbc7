//! Builds and promotes indices, and drains changes into them.
//!
//! It touches Postgres, the search engine and the model, and reaches the caches only through their queues.
//! Of the application's tables it writes only `mature_table` and `deleted_table`.

pub mod aliases;
pub mod changes;
mod compat;
mod duties;
pub mod health;
mod log;
pub mod orphans;
mod poll;
pub mod refresh;
pub mod rollback;
pub mod schema_changes;
mod store;
mod tick;
pub mod uninstall;
mod vectors;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::ledger;
use freshet_shared::message::{Message, Queue, Urgency};
use freshet_shared::runtime::{Access, Delivery, Function};

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {
    pub use crate::duties::{Duty, Supervisor, UnattendedRuns};
    pub use crate::health::report::{HealthReport, Problem, ProblemKind};
    pub use crate::refresh::cluster::check_cluster;
    pub use crate::vectors::create::check_engine as check_vector_search;
    pub use crate::vectors::unused::delete_unused as delete_unused_vectors;
    pub use crate::vectors::{
        fetch_owed as fetch_owed_vectors, request_worker as request_vector_worker,
    };
}

/// The function behind the index, moderation and changes queues.
pub struct BatchIndexer;

#[async_trait]
impl Function for BatchIndexer {
    fn access(&self) -> Access {
        use Queue::{
            Cache, Changes, Index, Moderation, Notice, Popularity, Reprocess, Terms, UrgentCache,
        };
        let sends = &[
            Terms,
            Index,
            Moderation,
            Changes,
            UrgentCache,
            Cache,
            Popularity,
            Reprocess,
            Notice,
        ];
        Access {
            sends,
            reads_terms: true,
            writes_terms: false,
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        match message {
            Message::StartRefresh(start) => refresh::start(delivery, &start).await,
            Message::Drain { urgent: true } => changes::drain_all(delivery, Urgency::Urgent).await,
            Message::Drain { urgent: false } => {
                let drained = log::read_and_drain(delivery).await;
                drained.and(vectors::request_workers(delivery).await)
            }
            Message::Embed { collection } => {
                vectors::fetch_owed(delivery, delivery.settings.collection(&collection)?).await
            }
            Message::Moderate {
                collection,
                action,
                identifiers,
                decided_at,
            } => {
                let collection = delivery.settings.collection(&collection)?;
                log::catch_up_before(delivery, collection, action).await?;
                let counts =
                    changes::moderate(delivery, collection, action, &identifiers, Some(decided_at))
                        .await?;
                changes::drain_collection(delivery, collection, Urgency::Urgent).await?;
                counts.check()
            }
            Message::Tick => tick::tick(delivery).await,
            Message::Poll { expires_at } => poll::poll(delivery, expires_at).await,
            other => ledger::handle(delivery, &refresh::Refresh, "batch-indexer", other).await,
        }
    }
}
