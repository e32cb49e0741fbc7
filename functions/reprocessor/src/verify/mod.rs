//! Compares every whole document with Postgres, in both directions. It trusts no stamp and no
//! digest.
//!
//! It never writes the index: a repair queues the keys, like any other change.

mod range;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::fault::Fault;
use freshet_shared::indices::{Index, IndexClients, Readers};
use freshet_shared::internal::source::cuts_of;
use freshet_shared::ledger::{
    Job, NewRun, PLAN, Range, RangeOutcome, Report, Run, RunRequest, State, Step,
};
use freshet_shared::message::{Request, RunKind, Urgency, VerifyOptions};
use freshet_shared::postgres::{Postgres, Session, Transaction};
use freshet_shared::refusal::Refusal;
use freshet_shared::runtime::Delivery;
use freshet_shared::source::plan;
use freshet_shared::store::{missed_writes, refusals};

use self::range::RangeVerifier;
pub use crate::store::{Finding, findings};
use crate::{live_index, store};

/// What can be wrong with a document. Each is also the name of a count in the report.
pub const PROBLEMS: [&str; 3] = [range::MISSING, range::STALE, range::ORPHANED];
/// How many of the keys that occur twice the report names.
const NAMED_REFUSALS: i64 = 5;

pub(crate) struct Verify;

pub(crate) async fn start(delivery: &Delivery, asked: &Request<VerifyOptions>) -> Result<()> {
    let name = delivery.request_name(asked);
    for collection in delivery.requested_collections(asked)? {
        let request = RunRequest {
            collection: &collection.name,
            kind: RunKind::Verify,
            request: &name,
        };
        let attempt = try_to_start(&delivery.postgres()?, request, asked).await;
        request.start_or_refuse(delivery, &Verify, attempt).await?;
    }
    Ok(())
}

async fn try_to_start(
    postgres: &Postgres,
    request: RunRequest<'_>,
    asked: &Request<VerifyOptions>,
) -> Result<()> {
    let Some(mut lock) = request.lock(postgres).await? else {
        return Ok(());
    };
    let is_scheduled = asked.collection.is_none();
    let index = match Index::live(&lock.transaction, request.collection).await {
        Err(error) if is_scheduled && Fault::of(&error).is_some() => {
            return lock.record_no_run().await;
        }
        other => other?,
    };
    let is_same = |active: &Run| {
        active.index_id == Some(index.id)
            && active
                .params::<VerifyOptions>()
                .is_ok_and(|other| other == asked.options)
    };
    if lock.active.as_ref().is_some_and(is_same) {
        return lock.join().await;
    }
    lock.replace_active();
    let params = serde_json::to_value(&asked.options)?;
    lock.start_run(
        &Verify,
        NewRun {
            params,
            index_id: Some(index.id),
            dry_run: false,
        },
    )
    .await
}

#[async_trait]
impl Job for Verify {
    async fn work(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
        range: &Range,
    ) -> Result<RangeOutcome> {
        let collection = delivery.settings.collection(&run.collection)?;
        let index = Index::of_run(transaction, run).await?;
        let mut reader = Readers::of(delivery)?.of_index(collection, &index).await?;
        let cuts = cuts_of(&reader, &range.keys, delivery.settings.range_rows).await?;
        if !cuts.is_empty() {
            return Ok(RangeOutcome::Cut(cuts));
        }
        let verifier = RangeVerifier {
            clients: &IndexClients::of(delivery)?,
            run,
            index: &index,
            table: reader.source.table.oid,
        };
        verifier.verify(&mut reader, &range.keys).await
    }

    async fn step(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
    ) -> Result<Step> {
        let collection = delivery.settings.collection(&run.collection)?;
        let index = Index::of_run(transaction, run).await?;
        if run.phase != PLAN {
            return Ok(Step::End(
                State::Done,
                conclude(delivery, transaction, run, &index).await?,
            ));
        }
        let reader = Readers::of(delivery)?.of_index(collection, &index).await?;
        let source = &reader.source;
        let ranges = plan::ranges(
            reader.session(),
            &source.table,
            &source.key,
            delivery.settings.range_rows,
        )
        .await?;
        drop(reader);
        live_index::prepare_for_comparing(&IndexClients::of(delivery)?, collection, &index).await?;
        if run.params::<VerifyOptions>()?.repair {
            missed_writes::assign_to_run(transaction, &collection.name, run.id).await?;
        }
        Ok(Step::Phase("compare", ranges))
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }

    async fn delete_details(&self, session: &Session, runs: &[i64]) -> Result<()> {
        store::delete_findings(session, runs).await
    }
}

/// Counts the findings, publishes them, and asks for a repair's changes to be drained.
async fn conclude(
    delivery: &Delivery,
    session: &Session,
    run: &Run,
    index: &Index,
) -> Result<Report> {
    let mut report = Report {
        counts: run.counts(session).await?,
        ..Report::default()
    };
    for problem in PROBLEMS {
        report.counts.add(
            problem,
            store::count_findings(session, run.id, problem).await?,
        );
    }
    let [missing, stale, orphaned] = PROBLEMS.map(|problem| report.counts.get(problem));
    let drift = missing + stale + orphaned;
    delivery.publish(
        &run.collection,
        &[
            ("Missing", missing),
            ("Stale", stale),
            ("Orphaned", orphaned),
            ("Drift", drift),
        ],
    );

    if drift > 0 && run.params::<VerifyOptions>()?.repair {
        let refused = store::count_refused_findings(session, run.id, index.id).await?;
        report.counts.add("refused", refused);
        report.counts.add("repaired", drift - refused);
        delivery.queues().request_drain(Urgency::Ordinary).await?;
    }
    let refused = refusals::first(session, index.id, NAMED_REFUSALS).await?;
    report.notes.extend(
        refused
            .iter()
            .filter(|refusal| refusal.is_indexed)
            .map(Refusal::headline),
    );
    missed_writes::delete_for_run(session, run.id).await?;
    Ok(report)
}
