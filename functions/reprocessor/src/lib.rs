//! Brings a live index up to date in place, and proves that it is right.

pub mod fingerprints;
mod reprocess;
mod suspects;
pub mod verify;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::indices::Index;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::ledger::{self, Job, Run, Ticket};
use freshet_shared::message::{Message, Queue, RunKind};
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Call, Function};
use freshet_shared::settings::Collection;

pub struct Reprocessor;

#[async_trait]
impl Function for Reprocessor {
    fn access(&self) -> Access {
        Access {
            sends: &[Queue::Changes, Queue::Cache, Queue::Reprocess, Queue::Notice],
            reads_terms: true,
            writes_terms: false,
        }
    }

    async fn handle(&self, call: &Call, message: Message) -> Result<()> {
        match message {
            Message::StartReprocess(start) => reprocess::start(call, &start).await,
            Message::Verify(request) => verify::start(call, &request).await,
            Message::TermsRefused { collection, request, kind, cause } => {
                Ticket { collection: &collection, kind, request: &request }.refuse(call, &refused!("{cause}")).await
            }
            Message::Range { run, .. } | Message::Advance { run } => {
                let kind = Run::get(&call.session().await?, run).await?.map(|run| run.kind);
                let job: &dyn Job = if kind == Some(RunKind::Verify) { &verify::Verify } else { &reprocess::Reprocess };
                ledger::handle(call, job, "reprocessor", message).await
            }
            other => Err(other.misdelivered("reprocessor")),
        }
    }
}

/// Makes every write so far searchable, since these runs read the index by searching it.
async fn require_index(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    let engine = call.engine()?;
    engine.check_supported().await?;
    let found = engine.describe(&[&index.name]).await?;
    let info = found.get(&index.name).ok_or_else(|| ownership::deleted(collection, index))?;
    let owner = Owner::of_collection(&call.session().await?, &collection.name).await?;
    ownership::check_owner(index, &index.name, info, &owner)?;
    // Comparing an index that nobody searches would vouch for nothing.
    let searched = engine.describe(&[&collection.alias]).await?;
    let known = Index::targets(&call.session().await?, &collection.name).await?;
    if !known.iter().any(|known| searched.contains_key(&known.name)) {
        let Collection { name, alias, .. } = collection;
        return Err(refused!(
            "the alias {alias} does not point at {}, the live index of {name}; see `freshet doctor`",
            index.name
        ));
    }
    engine.refresh(&index.name).await
}
