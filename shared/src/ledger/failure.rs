//! Records why a run's message failed, so that the run shows it once the message is dead-lettered.
//! It touches the ledger and the notice queue.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::end::end_now;
use crate::fault::Fault;
use crate::postgres::{self, Session};
use crate::runtime::{Delivery, Queues};
use crate::store::ranges;
use crate::store::runs::{self, CRASHED, Report, Run, State};

/// What a delivery is trying to do, which is where its failure is recorded.
#[derive(Clone, Copy)]
pub(super) enum Attempted {
    Range(i64),
    Step,
}

/// Awaits `attempt`. A `Fault` ends the run. Another error is passed on, and on the last attempt
/// it is recorded first.
pub(super) async fn record_failures(
    delivery: &Delivery,
    run: i64,
    attempted: Attempted,
    attempt: impl Future<Output = Result<()>>,
) -> Result<()> {
    if delivery.is_last_attempt {
        // Written ahead, to count from the deadline, since a worker that is killed writes nothing.
        set_failure(
            &delivery.session().await?,
            run,
            attempted,
            CRASHED,
            delivery.time_left(),
        )
        .await?;
    }
    let Err(error) = attempt.await else {
        if delivery.is_last_attempt {
            clear_failure(&delivery.session().await?, run, attempted).await?;
        }
        return Ok(());
    };

    let cause = format!("{error:#}");
    if postgres::is_out_of_date(&error) {
        // No longer a `Fault`: a stack that was deployed before its `migrate` must not end a run of
        // days.
        return Err(anyhow!(cause));
    }
    if Fault::of(&error).is_some() {
        let report = Report {
            cause: Some(cause),
            ..Report::default()
        };
        end_now(delivery, run, State::Failed, report).await?;
        return Ok(());
    }
    if delivery.is_last_attempt {
        record_last_failure(
            &delivery.session().await?,
            &delivery.queues(),
            run,
            attempted,
            &cause,
        )
        .await?;
    }
    Err(error)
}

pub(super) async fn notify_failure(queues: &Queues, run: &Run, cause: &str) -> Result<()> {
    queues
        .notify(format!(
            "{} failed, and can be resumed: {cause}",
            run.title()
        ))
        .await
}

/// Only the first range to fail sends a notice.
async fn record_last_failure(
    session: &Session,
    queues: &Queues,
    run: i64,
    attempted: Attempted,
    cause: &str,
) -> Result<()> {
    let is_first = !ranges::has_failed(session, run).await?;
    set_failure(session, run, attempted, cause, Duration::ZERO).await?;
    match Run::get(session, run).await? {
        Some(run) if is_first => notify_failure(queues, &run, cause).await,
        _ => Ok(()),
    }
}

async fn set_failure(
    session: &Session,
    run: i64,
    attempted: Attempted,
    cause: &str,
    delay: Duration,
) -> Result<()> {
    match attempted {
        Attempted::Range(range) => ranges::set_failure(session, range, cause, delay).await,
        Attempted::Step => runs::set_failure(session, run, cause, delay).await,
    }
}

async fn clear_failure(session: &Session, run: i64, attempted: Attempted) -> Result<()> {
    match attempted {
        Attempted::Range(range) => ranges::clear_failure(session, range).await,
        Attempted::Step => runs::clear_failure(session, run).await,
    }
}
