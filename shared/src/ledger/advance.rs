//! Moves a run from phase to phase. It touches the ledger and the queues, and calls the job.

use anyhow::Result;

use super::dispatch::dispatch;
use super::end::{announce_end, close, run_lease};
use super::job::{Job, Step, transaction_for};
use crate::postgres::Transaction;
use crate::runtime::Delivery;
use crate::store::runs::Run;
use crate::store::{ranges, runs};

#[derive(PartialEq)]
enum Next {
    LookAgain,
    Stop,
}

/// Every worker calls this after its own commit, so the one that commits last sees the phase
/// finished.
pub(super) async fn advance(delivery: &Delivery, job: &dyn Job, run_id: i64) -> Result<()> {
    let postgres = delivery.postgres()?;
    loop {
        let session = postgres.session().await?;
        let Some(run) = Run::get_running(&session, run_id).await? else {
            return Ok(());
        };
        let has_ranges_left = ranges::has_unfinished(&session, run_id).await?;
        drop(session);
        if has_ranges_left {
            return dispatch(delivery, &run).await;
        }
        let lease = run_lease(&postgres, run_id).await?;
        if lease.hold_during(take_step(delivery, job, run_id)).await? == Next::Stop {
            return Ok(());
        }
    }
}

/// The caller holds the run's lease.
async fn take_step(delivery: &Delivery, job: &dyn Job, run_id: i64) -> Result<Next> {
    let transaction = transaction_for(&delivery.postgres()?, job).await?;
    let Some(run) = Run::get_running(&transaction, run_id).await? else {
        transaction.commit().await?;
        return Ok(Next::Stop);
    };
    if ranges::has_unfinished(&transaction, run_id).await? {
        transaction.commit().await?;
        return Ok(Next::LookAgain);
    }

    match job.step(delivery, &transaction, &run).await? {
        Step::Wait => {
            transaction.commit().await?;
            return Ok(Next::Stop);
        }
        Step::Phase(phase, keys) => {
            if !lock_if_unchanged(&transaction, &run).await? {
                return Ok(Next::LookAgain);
            }
            ranges::insert(&transaction, run_id, phase, &keys).await?;
            runs::begin_phase(&transaction, run_id, phase).await?;
        }
        Step::End(state, report) => {
            announce_end(delivery, &run, state, &report).await?;
            if !lock_if_unchanged(&transaction, &run).await? {
                return Ok(Next::LookAgain);
            }
            close(&transaction, &run, state, &report).await?;
        }
    }
    transaction.commit().await?;
    Ok(Next::LookAgain)
}

/// False if a newer run took its place, or this worker stalled and another has taken the step.
async fn lock_if_unchanged(transaction: &Transaction, run: &Run) -> Result<bool> {
    transaction.start().await?;
    let locked = Run::lock_running(transaction, run.id).await?;
    Ok(locked.is_some_and(|now| now.phase_started_at == run.phase_started_at))
}
