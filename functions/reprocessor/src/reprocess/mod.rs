//! A reprocess: pin the current rules, then redo in each range what its stamp says is outdated. It
//! touches Postgres, the search engine and the queues.
//!
//! `plan` decides what a range needs, `range` carries that out, and `write` writes what differs.

mod outdated;
mod params;
mod plan;
mod range;
mod source_state;
mod start;
mod write;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::indices::{Index, IndexClients, Readers, stamps};
use freshet_shared::ledger::{
    Job, PLAN, Range, RangeOutcome, Report, Run, RunRequest, State, Step,
};
use freshet_shared::message::{Message, Queue, ReprocessOptions, RunKind, Start, Urgency};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::Delivery;
use freshet_shared::store::source_states;

use self::params::{Params, Purges};
use self::range::RangeWorker;
use crate::live_index;

pub(crate) struct Reprocess;

pub(crate) async fn start(delivery: &Delivery, start: &Start<ReprocessOptions>) -> Result<()> {
    let request = RunRequest {
        collection: &start.collection,
        kind: RunKind::Reprocess,
        request: &start.request,
    };
    let attempt = start::try_to_start(delivery, &Reprocess, request, start).await;
    request.start_or_refuse(delivery, &Reprocess, attempt).await
}

#[async_trait]
impl Job for Reprocess {
    async fn work(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
        range: &Range,
    ) -> Result<RangeOutcome> {
        let index = Index::of_run(transaction, run).await?;
        let params: Params = run.params()?;
        let collection = delivery.settings.collection(&run.collection)?;
        let mut reader = Readers::of(delivery)?
            .with_pin(collection, &index, Some(&params.pin))
            .await?;
        if !run.dry_run {
            source_states::note_writer(transaction, index.id, &reader.source.query_hash()).await?;
        }
        let worker = RangeWorker {
            clients: &IndexClients::of(delivery)?,
            queues: &delivery.queues(),
            ledger: transaction,
            run,
            params: &params,
            index: &index,
            keys: &range.keys,
        };
        worker.work(&mut reader).await
    }

    async fn step(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
    ) -> Result<Step> {
        let index = Index::of_run(transaction, run).await?;
        let params: Params = run.params()?;
        if run.phase == PLAN {
            let collection = delivery.settings.collection(&run.collection)?;
            let reader = Readers::of(delivery)?
                .with_pin(collection, &index, Some(&params.pin))
                .await?;
            live_index::prepare_for_comparing(&IndexClients::of(delivery)?, collection, &index)
                .await?;
            let asked = &params.options.keys;
            let edges =
                stamps::edges_inside(transaction, index.id, &reader.source.key, asked).await?;
            return Ok(Step::Phase("reprocess", asked.cut(edges)));
        }

        let mut report = Report {
            counts: run.counts(transaction).await?,
            ..Report::default()
        };
        for always_shown in ["documents_written", "documents_deleted", "rows_fetched"] {
            report.counts.add(always_shown, 0);
        }
        if run.dry_run {
            report
                .notes
                .push("these are the changes that it would make; nothing was written".into());
        } else if write::queue_leftovers(&delivery.postgres()?, &run.collection).await? {
            delivery.queues().request_drain(Urgency::Ordinary).await?;
        }
        if params.covers_everything() {
            index
                .set_applied(transaction, &params.signature, &params.pin)
                .await?;
        }
        if params.purges != Purges::OfVisibility {
            let flush = Message::Flush {
                collection: run.collection.clone(),
                cursor: None,
            };
            delivery.send(Queue::Cache, flush).await?;
        }
        if let Some(state) = &params.source {
            source_state::finish(transaction, &index, state).await?;
        }
        Ok(Step::End(State::Done, report))
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }
}
