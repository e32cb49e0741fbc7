//! Recomputes popularity constants and scores, and never waits for a row that ingestion holds.

mod batch;
mod catalog;
mod constants;
mod formula;
mod providers;
mod report;
mod scores;
pub mod setup;
mod turns;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::ledger::{self, Job, Outcome, PLAN, Range, Run, State, Step, Ticket};
use freshet_shared::message::{Message, PopularityOptions, Queue, RunKind};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::{Access, Call, Function};
use freshet_shared::source::plan;

pub use self::catalog::Catalog;
use self::providers::Params;

const HISTOGRAM: &str = "histogram";
const SCORE: &str = "score";
const REVISIT: &str = "revisit";

pub struct PopularityUpdater;

#[async_trait]
impl Function for PopularityUpdater {
    fn access(&self) -> Access {
        Access { sends: &[Queue::Changes, Queue::Popularity, Queue::Notice], ..Access::NONE }
    }

    async fn handle(&self, call: &Call, message: Message) -> Result<()> {
        let Message::Popularity(request) = message else {
            return ledger::handle(call, self, "popularity-updater", message).await;
        };
        let (collections, name) = call.addressees(&request)?;
        for collection in
            collections.into_iter().filter(|collection| collection.popularity.is_some() || request.collection.is_some())
        {
            let ticket = Ticket { collection: &collection.name, kind: RunKind::Popularity, request: &name };
            ticket.settle(call, self, open(call, ticket, &request.options).await).await?;
        }
        Ok(())
    }
}

async fn open(call: &Call, ticket: Ticket<'_>, options: &PopularityOptions) -> Result<()> {
    let Some(mut opening) = ticket.open(call).await? else { return Ok(()) };
    if opening
        .active
        .as_ref()
        .is_some_and(|active| active.params::<Params>().is_ok_and(|params| params.options == *options))
    {
        return opening.join().await;
    }
    opening.make_way(false).await?;
    let catalog = Catalog::open(call, call.settings.collection(ticket.collection)?).await?;
    let params = providers::choose(&catalog, options).await?;
    opening.create(params, None, options.dry_run).await
}

#[async_trait]
impl Job for PopularityUpdater {
    async fn work(&self, call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome> {
        let (catalog, params) = (Catalog::open(call, call.settings.collection(&run.collection)?).await?, run.params()?);
        match run.phase.as_str() {
            HISTOGRAM => {
                let (table, key, rows) = (&catalog.table, &catalog.key, call.settings.range_rows);
                let cuts = plan::cuts(&catalog.session().await?, table, key, &range.keys, rows).await?;
                if !cuts.is_empty() {
                    return Ok(Outcome::Cut(cuts));
                }
                constants::count_values(&catalog, transaction, run, &params, range).await
            }
            SCORE => scores::score_range(&catalog, transaction, run, &params, &range.keys).await,
            _ => scores::revisit(&catalog, transaction, run, &params, &range.keys).await,
        }
    }

    async fn step(&self, call: &Call, transaction: &Transaction, run: &Run) -> Result<Step> {
        let (catalog, mut params) =
            (Catalog::open(call, call.settings.collection(&run.collection)?).await?, run.params()?);
        match run.phase.as_str() {
            PLAN => {
                let ranges =
                    plan::ranges(&catalog.session().await?, &catalog.table, &catalog.key, call.settings.range_rows)
                        .await?;
                Ok(Step::Phase(HISTOGRAM, ranges))
            }
            HISTOGRAM => {
                constants::settle(&catalog, transaction, run, &mut params).await?;
                run.set_params(transaction, &params).await?;
                Ok(Step::Phase(SCORE, constants::ranges_to_score(transaction, run, &params).await?))
            }
            SCORE => Ok(Step::Phase(REVISIT, scores::ranges_with_skips(transaction, run).await?)),
            _ => {
                if !run.dry_run && catalog.indexed_table.is_some() {
                    call.send(Queue::Changes, Message::Drain { urgent: false }).await?;
                }
                Ok(Step::End(State::Done, report::report(&params, &run.counts(transaction).await?)))
            }
        }
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }
}
