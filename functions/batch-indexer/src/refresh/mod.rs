//! A refresh: plan, load every range, check every range, then promote.

mod check;
mod create;
mod finish;
mod load;
mod replicas;
mod start;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::indices::{Index, ownership};
use freshet_shared::ledger::{Job, Outcome, PLAN, Range, Run, Step};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::Call;
use freshet_shared::source::{Source, plan};

pub use self::start::{can_resume, cancel, promote, start};

const LOAD: &str = "load";
/// Has no ranges. A held run is taken up again here.
const LOADED: &str = "loaded";
const CHECK: &str = "check";
/// Has no ranges. The run waits here for replicas.
const PROMOTE: &str = "promote";

pub struct Refresh;

#[async_trait]
impl Job for Refresh {
    async fn work(&self, call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome> {
        let (collection, index) = (call.settings.collection(&run.collection)?, Index::of_run(transaction, run).await?);
        ownership::require_writable(call, collection, &index).await?;
        let mut reader = index.reader(call, collection, index.pin.as_ref()).await?;
        let Source { table, key, .. } = &reader.source;
        let cuts = plan::cuts(&reader.transaction, table, key, &range.keys, call.settings.range_rows).await?;
        let outcome = match run.phase.as_str() {
            _ if !cuts.is_empty() => Outcome::Cut(cuts),
            LOAD => load::load(call, transaction, run, &index, &mut reader, &range.keys).await?,
            _ => check::check(call, transaction, run, &index, &mut reader, &range.keys).await?,
        };
        reader.close().await?;
        Ok(outcome)
    }

    async fn step(&self, call: &Call, transaction: &Transaction, run: &Run) -> Result<Step> {
        let (collection, index) = (call.settings.collection(&run.collection)?, Index::of_run(transaction, run).await?);
        match run.phase.as_str() {
            PLAN => create::create(call, collection, &index).await,
            LOAD | LOADED => {
                ownership::require_writable(call, collection, &index).await?;
                if !crate::changes::catch_up(call, collection, &index).await? {
                    return Ok(Step::Wait);
                }
                call.engine()?.refresh(&index.name).await?;
                Ok(Step::Phase(CHECK, run.ranges(transaction, LOAD).await?))
            }
            CHECK => Ok(Step::Phase(PROMOTE, Vec::new())),
            _ => finish::finish(call, transaction, run, collection, &index).await,
        }
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }
}
