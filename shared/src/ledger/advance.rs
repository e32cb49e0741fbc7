//! Moves a run from phase to phase, sends its ranges, and ends it.

use anyhow::Result;

use super::status::Status;
use super::work::{CRASHED, tell_of_failure};
use super::{Job, Report, Run, State, Step, run_lease, transaction_for};
use crate::key::KeyRange;
use crate::message::{Message, Queue};
use crate::postgres::{Json, Session};
use crate::runtime::Call;
use crate::store::leases::Lease;

/// Lambda drops a function's 16th run in one chain. Past this, ranges wait for the sweep, which starts a new chain.
const HOP_BUDGET: u32 = 12;

/// A run that has finished no range for this long may have lost a message.
const QUIET_SECONDS: i64 = 600;

/// Every worker calls this after its own commit, so the one that commits last sees the phase finished.
pub(super) async fn advance(call: &Call, job: &dyn Job, run_id: i64) -> Result<()> {
    loop {
        let session = call.session().await?;
        let Some(run) = Run::get(&session, run_id).await?.filter(|run| run.state == State::Running) else {
            return Ok(());
        };
        if has_pending(&session, run_id).await? {
            drop(session);
            return dispatch(call, &run).await;
        }
        drop(session);
        let lease = run_lease(call, run_id).await?;
        if lease.hold_during(take_step(call, job, run_id)).await? == Next::Stop {
            return Ok(());
        }
    }
}

#[derive(PartialEq)]
enum Next {
    LookAgain,
    Stop,
}

/// The caller holds the run's lease.
async fn take_step(call: &Call, job: &dyn Job, run_id: i64) -> Result<Next> {
    let transaction = transaction_for(call, job).await?;
    let Some(run) = Run::get(&transaction, run_id).await?.filter(|run| run.state == State::Running) else {
        return transaction.commit().await.map(|()| Next::Stop);
    };
    if has_pending(&transaction, run_id).await? {
        return transaction.commit().await.map(|()| Next::LookAgain);
    }
    let step = job.step(call, &transaction, &run).await?;
    match &step {
        Step::Wait => return transaction.commit().await.map(|()| Next::Stop),
        Step::End(state, report) => announce_end(call, &run, *state, report).await?,
        Step::Phase(..) => {}
    }

    transaction.start().await?;
    let locked = Run::lock(&transaction, run_id).await?;
    if locked.is_none_or(|now| now.phase_started_at != run.phase_started_at) {
        // A newer run took its place, or this worker stalled and another has taken the step.
        return Ok(Next::LookAgain);
    }
    match step {
        Step::Wait => {}
        Step::End(state, report) => close(&transaction, &run, state, &report).await?,
        Step::Phase(phase, ranges) => {
            add_ranges(&transaction, run_id, phase, &ranges).await?;
            let sql = "UPDATE freshet.runs SET phase = $2, phase_started_at = clock_timestamp(), failure = NULL,
                           failed_at = NULL WHERE id = $1";
            transaction.execute(sql, &[&run_id, &phase]).await?;
        }
    }
    transaction.commit().await.map(|()| Next::LookAgain)
}

/// From the top, since ranges finish from the bottom and leave dead index entries there.
async fn has_pending(session: &Session, run: i64) -> Result<bool> {
    let sql =
        "SELECT id FROM freshet.ranges WHERE run_id = $1 AND finished_at IS NULL ORDER BY run_id DESC, id DESC LIMIT 1";
    Ok(session.first(sql, &[&run]).await?.is_some())
}

pub(super) async fn add_ranges(session: &Session, run: i64, phase: &str, ranges: &[KeyRange]) -> Result<()> {
    if ranges.is_empty() {
        return Ok(());
    }
    let (afters, throughs): (Vec<_>, Vec<_>) =
        ranges.iter().map(|range| (range.after.clone(), range.through.clone())).unzip();
    let sql = "INSERT INTO freshet.ranges (run_id, phase, after, through) SELECT $1, $2, * FROM unnest($3, $4)";
    session.execute(sql, &[&run, &phase, &afters, &throughs]).await.map(drop)
}

/// A range counts as sent only once its message is queued, so a crash in between strands nothing.
pub(super) async fn dispatch(call: &Call, run: &Run) -> Result<()> {
    if call.is_deployed() && call.hop >= HOP_BUDGET {
        return Ok(());
    }
    // It looks again after each release, for ranges that another worker added and left to this one.
    while !unsent_ranges(call, run).await?.is_empty() {
        let Some(lease) = Lease::take_unless_in_use(call, &format!("dispatch {}", run.id)).await? else { break };
        lease.hold_during(send_unsent(call, run)).await?;
    }
    Ok(())
}

async fn unsent_ranges(call: &Call, run: &Run) -> Result<Vec<i64>> {
    let sql = "SELECT id FROM freshet.ranges WHERE run_id = $1 AND sent_at IS NULL ORDER BY run_id, id LIMIT 500";
    call.session().await?.column(sql, &[&run.id]).await
}

async fn send_unsent(call: &Call, run: &Run) -> Result<()> {
    loop {
        let ranges = unsent_ranges(call, run).await?;
        if ranges.is_empty() {
            return Ok(());
        }
        let messages = ranges.iter().map(|&range| Message::Range { run: run.id, range }).collect();
        call.send_all(run.kind.queue(), messages).await?;
        let sql = "UPDATE freshet.ranges SET sent_at = now() WHERE id = ANY ($1) AND sent_at IS NULL";
        call.session().await?.execute(sql, &[&ranges]).await?;
    }
}

/// It goes before the run is closed: a crash then repeats the notice, and cannot lose it.
async fn announce_end(call: &Call, run: &Run, state: State, report: &Report) -> Result<()> {
    tracing::info!(state = state.name(), counts = %report.counts, cause = report.cause, "run ended");
    call.publish(&run.collection, &[("RunsFailed", i64::from(state == State::Failed))]);
    if run.dry_run {
        return Ok(());
    }
    call.send(Queue::Notice, Message::Notice { text: run.summary(state, report) }).await
}

pub(super) async fn close(session: &Session, run: &Run, state: State, report: &Report) -> Result<()> {
    let sql = "UPDATE freshet.runs SET state = $2, report = $3, ended_at = clock_timestamp(), failure = NULL, failed_at = NULL
               WHERE id = $1 AND state = 'running'";
    session.execute(sql, &[&run.id, &state.name(), &Json(report)]).await?;
    let unfinished = "UPDATE freshet.indices SET state = 'retired' WHERE id = $1 AND state = 'building'";
    session.execute(unfinished, &[&run.index_id]).await.map(drop)
}

/// Returns whether the run was still running.
pub(super) async fn end_now(call: &Call, run: i64, state: State, report: Report) -> Result<bool> {
    let ending = async {
        let found = Run::get(&call.session().await?, run).await?;
        let Some(run) = found.filter(|run| run.state == State::Running) else { return Ok(false) };
        announce_end(call, &run, state, &report).await?;
        let transaction = call.begin_short().await?;
        close(&transaction, &run, state, &report).await?;
        transaction.commit().await.map(|()| true)
    };
    run_lease(call, run).await?.hold_during(ending).await
}

/// Returns whether the run was still running.
pub async fn cancel(call: &Call, run: &Run) -> Result<bool> {
    end_now(call, run.id, State::Cancelled, Report::default()).await
}

pub(super) async fn reset(session: &Session, run: i64) -> Result<()> {
    let clear = "SET failure = NULL, failed_at = NULL";
    session.execute(&format!("UPDATE freshet.runs {clear} WHERE id = $1 AND failure IS NOT NULL"), &[&run]).await?;
    let sql = format!("UPDATE freshet.ranges {clear}, sent_at = NULL WHERE run_id = $1 AND finished_at IS NULL");
    session.execute(&sql, &[&run]).await.map(drop)
}

/// Sends every unfinished range again.
pub async fn resume(call: &Call, run: &Run) -> Result<()> {
    reset(&call.session().await?, run.id).await?;
    call.send(run.kind.queue(), Message::Advance { run: run.id }).await
}

/// Takes up runs that nothing else will move: those that wait, passed the hop budget or lost a message.
pub async fn sweep(call: &Call) -> Result<()> {
    let session = call.session().await?;
    for run in Run::select(&session, "state = 'running'", &[]).await? {
        let status = Status::of(&session, run).await?;
        let run = &status.run;
        call.publish(&run.collection, &[("RunQuietSeconds", status.quiet_seconds)]);
        if status.failure.as_deref() == Some(CRASHED) {
            tell_of_failure(call, run, CRASHED).await?;
            // The longer text marks it as told.
            for (table, column) in [("runs", "id"), ("ranges", "run_id")] {
                let sql = format!(
                    "UPDATE freshet.{table} SET failure = failure || '; see its log' WHERE {column} = $1 AND failure = $2"
                );
                session.execute(&sql, &[&run.id, &CRASHED]).await?;
            }
        }
        if status.quiet_seconds > QUIET_SECONDS {
            // A few at a time, because the messages may only be waiting behind another run's.
            let sql = "UPDATE freshet.ranges SET sent_at = NULL WHERE id = ANY (ARRAY(
                           SELECT id FROM freshet.ranges WHERE run_id = $1 AND finished_at IS NULL AND failure IS NULL
                           AND sent_at < now() - make_interval(secs => $2) ORDER BY id LIMIT 50))";
            session.execute(sql, &[&run.id, &(QUIET_SECONDS as f64)]).await?;
        }
        dispatch(call, run).await?;
        if status.failure.is_none() && !has_pending(&session, run.id).await? {
            call.send(run.kind.queue(), Message::Advance { run: run.id }).await?;
        }
    }
    // Longer than SQS can keep a repeat of the request.
    session.execute("DELETE FROM freshet.requests WHERE created_at < now() - interval '45 days'", &[]).await.map(drop)
}
