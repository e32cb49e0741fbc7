//! Compares every whole document with Postgres, in both directions. It trusts no stamp and no digest.

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::indices::{Index, compare};
use freshet_shared::ledger::{Job, Outcome, PLAN, Range, Report, Run, State, Step, Ticket};
use freshet_shared::message::{Message, Queue, Request, RunKind, VerifyOptions};
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::runtime::Call;
use freshet_shared::source::{Selection, Source, plan};
use serde::Serialize;

use crate::suspects::{Depth, suspects};

pub const PROBLEMS: [&str; 3] = ["missing", "stale", "orphaned"];

pub(crate) struct Verify;

#[derive(Serialize)]
pub struct Finding {
    pub problem: String,
    pub key: String,
    pub identifier: Option<String>,
}

pub async fn findings(session: &Session, run: i64, limit: i64) -> Result<Vec<Finding>> {
    let sql = "SELECT problem, key, identifier FROM freshet.findings WHERE run_id = $1 ORDER BY key LIMIT $2";
    let rows = session.rows(sql, &[&run, &limit]).await?;
    Ok(rows.iter().map(|row| Finding { problem: row.get(0), key: row.get(1), identifier: row.get(2) }).collect())
}

pub(crate) async fn start(call: &Call, request: &Request<VerifyOptions>) -> Result<()> {
    let (collections, name) = call.addressees(request)?;
    for collection in collections {
        let ticket = Ticket { collection: &collection.name, kind: RunKind::Verify, request: &name };
        ticket.settle(call, &Verify, open(call, ticket, request).await).await?;
    }
    Ok(())
}

async fn open(call: &Call, ticket: Ticket<'_>, request: &Request<VerifyOptions>) -> Result<()> {
    let Some(mut opening) = ticket.open(call).await? else { return Ok(()) };
    let index = match Index::live(&opening.transaction, ticket.collection).await {
        Err(error) if request.collection.is_none() && freshet_shared::fault::Fault::of(&error).is_some() => {
            return opening.pass().await;
        }
        other => other?,
    };
    let is_same = |active: &Run| {
        active.index_id == Some(index.id)
            && active.params::<VerifyOptions>().is_ok_and(|other| other == request.options)
    };
    if opening.active.as_ref().is_some_and(is_same) {
        return opening.join().await;
    }
    opening.make_way(true).await?;
    opening.create(&request.options, Some(index.id), false).await
}

#[async_trait]
impl Job for Verify {
    async fn work(&self, call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome> {
        let (collection, index) = (call.settings.collection(&run.collection)?, Index::of_run(transaction, run).await?);
        let mut reader = index.reader(call, collection, index.pin.as_ref()).await?;
        let Source { table, key, .. } = &reader.source;
        let cuts = plan::cuts(&reader.transaction, table, key, &range.keys, call.settings.range_rows).await?;
        if !cuts.is_empty() {
            return reader.close().await.map(|()| Outcome::Cut(cuts));
        }
        let mut strays = Vec::new();
        if !key.orders_like_the_engine() {
            strays = compare::strays(call, run, &index, &reader, &range.keys).await?;
        }
        let (mut selection, mut rows) = (Selection::range(&range.keys), 0);
        while let Some(page) = reader.next(&mut selection).await? {
            rows += page.checksum.rows;
            let mut keys = suspects(call, &index, &reader.source, &page, None, Depth::WholeDocument).await?;
            keys.append(&mut strays);
            for keys in keys.chunks(compare::CHUNK) {
                let differences = compare::unexplained(call, &index, &mut reader, keys).await?;
                record(call, run, reader.source.table.oid, &differences).await?;
            }
            if call.should_wind_down() {
                break;
            }
        }
        reader.close().await?;
        Ok(Outcome::Done {
            rows,
            counts: Counts([("rows".into(), rows)].into()),
            stopped_after: selection.stopped_after(),
        })
    }

    async fn step(&self, call: &Call, transaction: &Transaction, run: &Run) -> Result<Step> {
        let (collection, index) = (call.settings.collection(&run.collection)?, Index::of_run(transaction, run).await?);
        if run.phase == PLAN {
            let reader = index.reader(call, collection, index.pin.as_ref()).await?;
            let ranges =
                plan::ranges(&reader.transaction, &reader.source.table, &reader.source.key, call.settings.range_rows)
                    .await?;
            reader.close().await?;
            crate::require_index(call, &index).await?;
            return Ok(Step::Phase("compare", ranges));
        }
        let mut report = Report { counts: run.counts(transaction).await?, ..Report::default() };
        for problem in PROBLEMS {
            let sql = "SELECT count(*) FROM freshet.findings WHERE run_id = $1 AND problem = $2";
            report.counts.add(problem, transaction.value::<i64>(sql, &[&run.id, &problem]).await?);
        }
        let [missing, stale, orphaned] = PROBLEMS.map(|problem| report.counts.get(problem));
        let drift = missing + stale + orphaned;
        call.publish(
            &run.collection,
            &[("Missing", missing), ("Stale", stale), ("Orphaned", orphaned), ("Drift", drift)],
        );
        if drift > 0 && run.params::<VerifyOptions>()?.repair {
            let sql = "SELECT count(*) FROM freshet.findings JOIN freshet.refusals USING (key) WHERE run_id = $1 AND index_id = $2";
            let refused: i64 = transaction.value(sql, &[&run.id, &index.id]).await?;
            report.counts.add("refused", refused);
            report.counts.add("repaired", drift - refused);
            call.send(Queue::Changes, Message::Drain { urgent: false }).await?;
        }
        Ok(Step::End(State::Done, report))
    }
}

/// A repair is a queued change like any other, so it voids its stamp and goes down the cache chain.
async fn record(call: &Call, run: &Run, table: u32, differences: &[compare::Difference]) -> Result<()> {
    let problem = |difference: &compare::Difference| match (&difference.wanted, difference.is_stored) {
        (Some(_), false) => "missing",
        (Some(_), true) => "stale",
        (None, _) => "orphaned",
    };
    let keys: Vec<_> = differences.iter().map(|difference| difference.key.clone()).collect();
    let identifiers: Vec<_> = differences.iter().map(|difference| difference.identifier.clone()).collect();
    let problems: Vec<_> = differences.iter().map(problem).collect();
    let transaction = call.begin().await?;
    let insert = "INSERT INTO freshet.findings SELECT $1, * FROM unnest($2, $3, $4) ORDER BY 2 ON CONFLICT DO NOTHING";
    transaction.execute(insert, &[&run.id, &keys, &problems, &identifiers]).await?;
    if run.params::<VerifyOptions>()?.repair && !keys.is_empty() {
        let known: Vec<_> = identifiers.into_iter().flatten().collect();
        Change { collection: &run.collection, lane: Lane::Edits, purge: true }
            .queue_works(&transaction, table, &keys, &known)
            .await?;
    }
    transaction.commit().await
}
