//! Brings a live index up to date in place, and proves that it is right.

pub mod fingerprints;
mod reprocess;
mod suspects;
pub mod verify;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::ledger::{self, Job, Run, Ticket};
use freshet_shared::message::{Message, Queue, RunKind};
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Call, Function};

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
async fn require_index(call: &Call, index: &freshet_shared::indices::Index) -> Result<()> {
    if !call.engine()?.exists(&index.name).await? {
        return Err(refused!("the index {} has been deleted; build another with `freshet refresh`", index.name));
    }
    call.engine()?.refresh(&index.name).await
}
