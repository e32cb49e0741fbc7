//! Brings a live index up to date in place, and proves that it is right.
//!
//! It touches Postgres and the search engine, and reaches the caches only through their queue. It
//! writes none of the application's tables.

mod compat;
pub mod fingerprints;
mod live_index;
mod read_back;
mod reprocess;
mod store;
pub mod verify;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::ledger::{self, Job, Run};
use freshet_shared::message::{Message, Queue, RunKind};
use freshet_shared::runtime::{Access, Delivery, Function};

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {}

/// The function behind the reprocess queue.
pub struct Reprocessor;

#[async_trait]
impl Function for Reprocessor {
    fn access(&self) -> Access {
        Access {
            sends: &[
                Queue::Changes,
                Queue::Cache,
                Queue::Reprocess,
                Queue::Notice,
            ],
            reads_terms: true,
            writes_terms: false,
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        match message {
            Message::StartReprocess(start) => reprocess::start(delivery, &start).await,
            Message::Verify(request) => verify::start(delivery, &request).await,
            Message::Range { run, .. } | Message::Advance { run } => {
                let run = Run::get(&delivery.session().await?, run).await?;
                let job: &dyn Job = match run.map(|run| run.kind) {
                    Some(RunKind::Verify) => &verify::Verify,
                    Some(RunKind::Reprocess) | None => &reprocess::Reprocess,
                    Some(RunKind::Refresh | RunKind::Popularity) => {
                        return Err(message.misdelivered("reprocessor"));
                    }
                };
                ledger::handle(delivery, job, "reprocessor", message).await
            }
            other => ledger::handle(delivery, &reprocess::Reprocess, "reprocessor", other).await,
        }
    }
}
