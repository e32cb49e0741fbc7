//! Works one range, and records why a delivery failed.

use std::time::Duration;

use anyhow::Result;

use super::{Job, Outcome, Range, Report, Run, State, advance, transaction_for};
use crate::fault::Fault;
use crate::key::KeyRange;
use crate::message::{Message, Queue};
use crate::postgres::{self, Json, Transaction};
use crate::runtime::Call;
use crate::store::leases::Lease;

/// The sweep tells of this failure, since the worker could not.
pub(super) const CRASHED: &str = "its last delivery timed out or crashed";

/// Does nothing if a living worker has the range.
pub(super) async fn work(call: &Call, job: &dyn Job, run_id: i64, range_id: i64) -> Result<()> {
    let Some(lease) = Lease::take_unless_in_use(call, &format!("range {range_id}")).await? else { return Ok(()) };
    lease.hold_during(work_until_done(call, job, run_id, range_id)).await
}

async fn work_until_done(call: &Call, job: &dyn Job, run_id: i64, range_id: i64) -> Result<()> {
    loop {
        let transaction = transaction_for(call, job).await?;
        let sql = "SELECT after, through FROM freshet.ranges WHERE id = $1 AND run_id = $2 AND finished_at IS NULL";
        let row = transaction.first(sql, &[&range_id, &run_id]).await?;
        let run = Run::get(&transaction, run_id).await?.filter(|run| run.state == State::Running);
        let Some((row, run)) = row.zip(run) else { return transaction.commit().await };
        let range = Range { id: range_id, keys: KeyRange { after: row.get("after"), through: row.get("through") } };

        let (cuts, result) = match job.work(call, &transaction, &run, &range).await? {
            Outcome::Abandoned => return Ok(()),
            Outcome::Cut(cuts) => (cuts, None),
            Outcome::Done { rows, counts, stopped_after } => {
                let cut = stopped_after.filter(|key| range.keys.through.as_ref() != Some(key));
                (cut.into_iter().collect(), Some((rows, counts)))
            }
        };
        transaction.start().await?;
        if !lock_if_unchanged(&transaction, &range).await? {
            // This worker stalled and lost its lease, and another has recorded the range.
            return Ok(());
        }
        let mut pieces = range.keys.cut(cuts);
        let own = pieces.remove(0);
        advance::add_ranges(&transaction, run_id, &run.phase, &pieces).await?;
        let Some((rows, counts)) = result else {
            transaction
                .execute("UPDATE freshet.ranges SET through = $2 WHERE id = $1", &[&range_id, &own.through])
                .await?;
            transaction.commit().await?;
            advance::dispatch(call, &run).await?;
            continue;
        };
        let sql =
            "UPDATE freshet.ranges SET through = $2, row_count = $3, counts = $4, finished_at = clock_timestamp(),
                   sent_at = coalesce(sent_at, now()), failure = NULL, failed_at = NULL WHERE id = $1";
        transaction.execute(sql, &[&range_id, &own.through, &rows, &Json(&counts)]).await?;
        transaction.commit().await?;
        tracing::info!(rows, phase = run.phase, "range done");
        call.publish(&run.collection, &[("RowsProcessed", rows)]);
        return Ok(());
    }
}

async fn lock_if_unchanged(transaction: &Transaction, range: &Range) -> Result<bool> {
    let sql = "SELECT id FROM freshet.ranges WHERE id = $1 AND finished_at IS NULL AND through IS NOT DISTINCT FROM $2
               FOR NO KEY UPDATE";
    Ok(transaction.first(sql, &[&range.id, &range.keys.through]).await?.is_some())
}

/// Runs one delivery so that a run whose message is about to be dead-lettered shows why.
pub(super) async fn guarded(
    call: &Call,
    run: i64,
    range: Option<i64>,
    delivery: impl Future<Output = Result<()>>,
) -> Result<()> {
    if call.is_last_attempt {
        // Written ahead, since a worker that is killed writes nothing.
        note_failure(call, run, range, Some(CRASHED), call.time_left()).await?;
    }
    let Err(error) = delivery.await else {
        return if call.is_last_attempt { note_failure(call, run, range, None, Duration::ZERO).await } else { Ok(()) };
    };
    let cause = format!("{error:#}");
    // A stack that was deployed before its `migrate` must not end a run of days.
    if postgres::is_out_of_date(&error) {
        return Err(anyhow::anyhow!(cause));
    }
    if Fault::of(&error).is_some() {
        let report = Report { cause: Some(cause), ..Report::default() };
        return advance::end_now(call, run, State::Failed, report).await.map(drop);
    }
    if call.is_last_attempt {
        let sql = "SELECT EXISTS (SELECT FROM freshet.ranges WHERE run_id = $1 AND finished_at IS NULL AND failed_at <= now())";
        let session = call.session().await?;
        let was_told: bool = session.value(sql, &[&run]).await?;
        note_failure(call, run, range, Some(&cause), Duration::ZERO).await?;
        if let Some(run) = Run::get(&session, run).await?.filter(|_| !was_told) {
            tell_of_failure(call, &run, &cause).await?;
        }
    }
    Err(error)
}

pub(super) async fn tell_of_failure(call: &Call, run: &Run, cause: &str) -> Result<()> {
    call.send(Queue::Notice, Message::Notice { text: format!("{} failed, and can be resumed: {cause}", run.title()) })
        .await
}

async fn note_failure(call: &Call, run: i64, range: Option<i64>, cause: Option<&str>, delay: Duration) -> Result<()> {
    let (table, id) = range.map_or(("runs", run), |range| ("ranges", range));
    let sql = format!(
        "UPDATE freshet.{table} SET failure = $2, failed_at = CASE WHEN $2 IS NOT NULL THEN now() + make_interval(secs => $3) END
         WHERE id = $1"
    );
    call.session().await?.execute(&sql, &[&id, &cause, &delay.as_secs_f64()]).await.map(drop)
}
