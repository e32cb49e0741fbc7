//! Builds and promotes indices, and drains changes into them.

pub mod aliases;
pub mod changes;
pub mod health;
pub mod orphans;
pub mod refresh;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::ledger::{self, Ticket};
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::{Access, Call, Function};
use freshet_shared::store::{caches_in_use, problems};
use freshet_shared::{changes as queue, refused};

pub struct BatchIndexer;

#[async_trait]
impl Function for BatchIndexer {
    fn access(&self) -> Access {
        use Queue::{Cache, Changes, Index, Moderation, Notice, Popularity, Reprocess, Terms, UrgentCache};
        let sends = &[Terms, Index, Moderation, Changes, UrgentCache, Cache, Popularity, Reprocess, Notice];
        Access { sends, reads_terms: true, writes_terms: false }
    }

    async fn handle(&self, call: &Call, message: Message) -> Result<()> {
        match message {
            Message::StartRefresh(start) => refresh::start(call, &start).await,
            Message::TermsRefused { collection, request, kind, cause } => {
                Ticket { collection: &collection, kind, request: &request }.refuse(call, &refused!("{cause}")).await
            }
            Message::Drain { urgent } => changes::drain(call, urgent).await,
            Message::Moderate { collection, action, identifiers, decided_at } => {
                let collection = call.settings.collection(&collection)?;
                let recorded = changes::moderate(call, collection, action, &identifiers, Some(decided_at)).await?;
                changes::drain_collection(call, collection, changes::Urgency::Urgent).await?;
                recorded.check()
            }
            Message::Tick => tick(call).await,
            other => ledger::handle(call, &refresh::Refresh, "batch-indexer", other).await,
        }
    }
}

/// Each minute: starts the drains, publishes the backlog and the problems, and takes up whatever was left lying.
async fn tick(call: &Call) -> Result<()> {
    call.send(Queue::Moderation, Message::Drain { urgent: true }).await?;
    call.send(Queue::Changes, Message::Drain { urgent: false }).await?;
    let session = call.session().await?;
    for name in call.settings.collections.keys() {
        let backlog = queue::backlog(&session, name).await?;
        call.publish(name, &[("QueuedChanges", backlog.changes), ("OldestChangeSeconds", backlog.oldest_seconds)]);
    }
    caches_in_use::record(&session, &call.variables).await?;
    ledger::sweep(call).await?;
    for collection in call.settings.collections.values() {
        let checked = async {
            health::upkeep(call, collection).await?;
            health::request_repair(call, collection).await?;
            health::check(call, collection).await
        };
        let checked = checked.await.inspect_err(|error| {
            tracing::error!(collection = collection.name, error = format!("{error:#}"), "the collection has a problem");
        });
        let has_problem = checked.is_err() || !problems::list(&session, &collection.name).await?.is_empty();
        call.publish(&collection.name, &[("Problems", i64::from(has_problem))]);
    }
    aliases::delete_retired(call).await
}
