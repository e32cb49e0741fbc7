//! Recomputes popularity constants and scores, and never waits for a row that ingestion holds.
//!
//! It touches only Postgres. Of the application's tables it writes the score column and the metrics
//! table. New scores reach the index through the queue of changes.
//!
//! A run counts each provider's values (`constants`), writes the scores that changed (`scores`),
//! and then tries again the rows that were locked.

mod catalog;
mod constants;
mod formula;
mod metrics_table;
mod params;
mod report;
mod scores;
pub mod setup;
mod statements;
mod store;
mod uninstall;
mod write_order;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::ledger::{
    self, Job, NewRun, PLAN, Range, RangeOutcome, Run, RunRequest, State, Step,
};
use freshet_shared::message::{Message, PopularityOptions, Queue, Request, RunKind, Urgency};
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::runtime::{Access, Delivery, Function};
use freshet_shared::source::plan;

pub use self::catalog::Catalog;
use self::params::Params;
use self::scores::Scorer;
pub use self::uninstall::ScoringTrigger;

// The phases, in order. Their names are stored.
const HISTOGRAM: &str = "histogram";
const SCORE: &str = "score";
const RETRY_SKIPPED: &str = "revisit";

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {}

/// The function behind the popularity queue, and the job that it runs.
pub struct PopularityUpdater;

#[async_trait]
impl Function for PopularityUpdater {
    fn access(&self) -> Access {
        Access {
            sends: &[Queue::Changes, Queue::Popularity, Queue::Notice],
            ..Access::NONE
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        match message {
            Message::Popularity(asked) => start(delivery, &asked).await,
            other => ledger::handle(delivery, self, "popularity-updater", other).await,
        }
    }
}

async fn start(delivery: &Delivery, asked: &Request<PopularityOptions>) -> Result<()> {
    let name = delivery.request_name(asked);
    let is_scheduled = asked.collection.is_none();
    for collection in delivery.requested_collections(asked)? {
        if is_scheduled && collection.popularity.is_none() {
            continue;
        }
        let request = RunRequest {
            collection: &collection.name,
            kind: RunKind::Popularity,
            request: &name,
        };
        let attempt = try_to_start(delivery, request, &asked.options).await;
        request
            .start_or_refuse(delivery, &PopularityUpdater, attempt)
            .await?;
    }
    Ok(())
}

async fn try_to_start(
    delivery: &Delivery,
    request: RunRequest<'_>,
    options: &PopularityOptions,
) -> Result<()> {
    let Some(mut lock) = request.lock(&delivery.postgres()?).await? else {
        return Ok(());
    };
    let is_same = |active: &Run| {
        active
            .params::<Params>()
            .is_ok_and(|params| params.options == *options)
    };
    if lock.active.as_ref().is_some_and(is_same) {
        return lock.join().await;
    }
    lock.refuse_unless_active_is_dry()?;
    let catalog =
        Catalog::open(delivery, delivery.settings.collection(request.collection)?).await?;
    let params = serde_json::to_value(Params::choose(&catalog, options).await?)?;
    lock.start_run(
        &PopularityUpdater,
        NewRun {
            params,
            index_id: None,
            dry_run: options.dry_run,
        },
    )
    .await
}

#[async_trait]
impl Job for PopularityUpdater {
    async fn work(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
        range: &Range,
    ) -> Result<RangeOutcome> {
        let catalog =
            Catalog::open(delivery, delivery.settings.collection(&run.collection)?).await?;
        let params: Params = run.params()?;
        let scorer = Scorer {
            catalog: &catalog,
            ledger: transaction,
            run,
            params: &params,
        };
        match run.phase.as_str() {
            HISTOGRAM => {
                let range_rows = delivery.settings.range_rows;
                let cuts = plan::cuts(
                    &catalog.session().await?,
                    &catalog.table,
                    &catalog.key,
                    &range.keys,
                    range_rows,
                )
                .await?;
                if !cuts.is_empty() {
                    return Ok(RangeOutcome::Cut(cuts));
                }
                constants::count_values(&catalog, transaction, run, &params, range).await
            }
            SCORE => scorer.score_range(&range.keys).await,
            _ => scorer.retry_skipped(&range.keys).await,
        }
    }

    async fn step(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
    ) -> Result<Step> {
        let catalog =
            Catalog::open(delivery, delivery.settings.collection(&run.collection)?).await?;
        let mut params: Params = run.params()?;
        match run.phase.as_str() {
            PLAN => {
                let range_rows = delivery.settings.range_rows;
                let ranges = plan::ranges(
                    &catalog.session().await?,
                    &catalog.table,
                    &catalog.key,
                    range_rows,
                )
                .await?;
                Ok(Step::Phase(HISTOGRAM, ranges))
            }
            HISTOGRAM => {
                constants::store_constants(&catalog, transaction, run, &mut params).await?;
                transaction.start().await?;
                store::delete_histograms(transaction, &[run.id]).await?;
                run.set_params(transaction, &params).await?;
                Ok(Step::Phase(
                    SCORE,
                    constants::ranges_to_score(transaction, run, HISTOGRAM, &params).await?,
                ))
            }
            SCORE => Ok(Step::Phase(
                RETRY_SKIPPED,
                store::ranges_with_skips(transaction, run.id).await?,
            )),
            _ => {
                if !run.dry_run && catalog.indexed_table.is_some() {
                    delivery.queues().request_drain(Urgency::Ordinary).await?;
                }
                Ok(Step::End(
                    State::Done,
                    report::report(&params, &run.counts(transaction).await?),
                ))
            }
        }
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }

    async fn delete_details(&self, session: &Session, runs: &[i64]) -> Result<()> {
        store::delete_histograms(session, runs).await?;
        store::delete_skips(session, runs).await
    }
}
