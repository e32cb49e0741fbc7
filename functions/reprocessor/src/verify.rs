//! Compares every whole document with Postgres, in both directions. It trusts no stamp and no digest.

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::changes::{self, Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::indices::{Index, compare};
use freshet_shared::ledger::{Job, Outcome, PLAN, Range, Report, Run, State, Step, Ticket};
use freshet_shared::message::{Message, Queue, Request, RunKind, VerifyOptions};
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::refusal::Refusal;
use freshet_shared::runtime::Call;
use freshet_shared::source::{Selection, Source, plan};
use freshet_shared::store::{missed_writes, refusals};
use serde::Serialize;

use crate::suspects::{Depth, suspects};

pub const PROBLEMS: [&str; 3] = ["missing", "stale", "orphaned"];

/// How many of the keys that occur twice the report names.
const NAMED_REFUSALS: i64 = 5;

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
            record_refused_rows(call, run, &index, reader.source.table.oid, &page.refused).await?;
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
            crate::require_index(call, collection, &index).await?;
            if run.params::<VerifyOptions>()?.repair {
                missed_writes::assign_to_run(transaction, &collection.name, run.id).await?;
            }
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
        let repeated = refusals::first(transaction, index.id, NAMED_REFUSALS).await?;
        report.notes.extend(repeated.iter().filter(|refusal| refusal.is_indexed).map(Refusal::headline));
        missed_writes::delete_for_run(transaction, run.id).await?;
        Ok(Step::End(State::Done, report))
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }
}

/// A row that Postgres cannot read is missing from the index, like one that the engine refuses.
async fn record_refused_rows(call: &Call, run: &Run, index: &Index, table: u32, refused: &[Refusal]) -> Result<()> {
    if refused.is_empty() {
        return Ok(());
    }
    let session = call.session().await?;
    refusals::replace(&session, index.id, &[], refused).await?;
    let keys: Vec<String> =
        refused.iter().filter(|refusal| !refusal.is_indexed).map(|refusal| refusal.key.clone()).collect();
    let waiting = changes::waiting(&session, &run.collection, table, &keys, &[]).await?;
    let keys: Vec<String> = keys.into_iter().filter(|key| !waiting.contains(key)).collect();
    add_findings(&session, run, &keys, &vec!["missing"; keys.len()], &[]).await
}

/// A key is cut to what the table's index can hold, as in `freshet.refusals`.
async fn add_findings(
    session: &Session,
    run: &Run,
    keys: &[String],
    problems: &[&str],
    identifiers: &[Option<String>],
) -> Result<()> {
    let sql = "INSERT INTO freshet.findings SELECT $1, left(key, 600), problem, identifier
               FROM unnest($2, $3, $4) found (key, problem, identifier) ORDER BY 2 ON CONFLICT DO NOTHING";
    session.execute(sql, &[&run.id, &keys, &problems, &identifiers]).await.map(drop)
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
    let transaction = call.begin_short().await?;
    add_findings(&transaction, run, &keys, &problems, &identifiers).await?;
    if run.params::<VerifyOptions>()?.repair && !keys.is_empty() {
        let known: Vec<_> = identifiers.into_iter().flatten().collect();
        Change { collection: &run.collection, lane: Lane::Edits, purge: true }
            .queue_works(&transaction, table, &keys, &known)
            .await?;
    }
    transaction.commit().await
}
