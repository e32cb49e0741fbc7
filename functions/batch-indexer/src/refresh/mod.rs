//! A refresh: create an index, load every range, check every range, wait for any vectors, then
//! promote it.
//!
//! It touches Postgres and the search engine. Searches see the old index until the last step.

mod check;
pub(crate) mod cluster;
mod create;
mod finish;
mod held;
mod load;
mod replicas;
mod sizes;
mod start;
mod unrequested;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::indices::{Index, IndexClients, Readers, ownership};
use freshet_shared::internal::source::cuts_of;
use freshet_shared::ledger::{Job, PLAN, Range, RangeOutcome, Run, Step};
use freshet_shared::message::{Message, Queue, RunKind};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::source_states;

pub(crate) use self::held::passes_size_checks_by_now;
pub use self::held::{cancel, promote};
use self::load::Loader;
pub use self::start::{can_resume, is_obsolete, start};
use crate::{changes, vectors};

// The phases, in order. Their names are stored.
const LOAD: &str = "load";
/// Has no ranges. A held run is taken up again here.
const LOADED: &str = "loaded";
const CHECK: &str = "check";
/// Has no ranges. The run waits here for the vectors of all that it has loaded.
const VECTORS: &str = "vectors";
/// Has no ranges. The run waits here for replicas.
const PROMOTE: &str = "promote";

/// Has a refresh that waited for its vectors take its next step, if they have all come.
pub(crate) async fn go_on_after_vectors(
    delivery: &Delivery,
    collection: &Collection,
) -> Result<()> {
    let active = Run::active(
        &delivery.session().await?,
        &collection.name,
        RunKind::Refresh,
    )
    .await?;
    if let Some(run) = active.filter(|run| run.phase == VECTORS)
        && let Some(index) = run.index_id
        && !vectors::is_owed(delivery, collection, index, run.phase_started_at).await?
    {
        delivery
            .send(Queue::Index, Message::Advance { run: run.id })
            .await?;
    }
    Ok(())
}

/// The job that builds a new index.
pub struct Refresh;

#[async_trait]
impl Job for Refresh {
    async fn work(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
        range: &Range,
    ) -> Result<RangeOutcome> {
        let settings = &delivery.settings;
        let collection = settings.collection(&run.collection)?;
        let index = Index::of_run(transaction, run).await?;
        let clients = IndexClients::of(delivery)?;
        ownership::require_writable(&clients, collection, &index).await?;
        let mut reader = Readers::of(delivery)?.of_index(collection, &index).await?;

        let cuts = cuts_of(&reader, &range.keys, settings.range_rows).await?;
        if !cuts.is_empty() {
            return Ok(RangeOutcome::Cut(cuts));
        }
        source_states::note_writer(transaction, index.id, &reader.source.query_hash()).await?;
        // Enough to keep the engine busy while the next page is read, and no more.
        let workers = if delivery.is_deployed() {
            1
        } else {
            settings.workers
        };
        let most_in_flight = settings.bulk.max_in_flight.div_ceil(workers);
        let loader = Loader {
            clients: &clients,
            ledger: transaction,
            run,
            index: &index,
            most_in_flight,
        };
        match run.phase.as_str() {
            LOAD => loader.load(&mut reader, &range.keys).await,
            _ => check::check(&loader, &mut reader, &range.keys).await,
        }
    }

    async fn step(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
    ) -> Result<Step> {
        let collection = delivery.settings.collection(&run.collection)?;
        let index = Index::of_run(transaction, run).await?;
        let clients = IndexClients::of(delivery)?;
        match run.phase.as_str() {
            PLAN => {
                let ranges = create::plan_and_create(delivery, collection, &index).await?;
                Ok(Step::Phase(LOAD, ranges))
            }
            LOAD | LOADED => {
                ownership::require_writable(&clients, collection, &index).await?;
                if !changes::catch_up(delivery, collection, &index).await? {
                    return Ok(Step::Wait);
                }
                clients.engine.refresh(&index.name).await?;
                Ok(Step::Phase(CHECK, run.ranges(transaction, LOAD).await?))
            }
            CHECK if collection.embedding.is_some() => Ok(Step::Phase(VECTORS, Vec::new())),
            VECTORS
                if vectors::is_owed(delivery, collection, index.id, run.phase_started_at)
                    .await? =>
            {
                vectors::request_worker(delivery, collection).await?;
                Ok(Step::Wait)
            }
            CHECK | VECTORS => Ok(Step::Phase(PROMOTE, Vec::new())),
            _ => finish::finish(delivery, transaction, run, collection, &index).await,
        }
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }
}
