//! Takes up runs that have stopped moving. It touches the ledger and the runs' queues.

use anyhow::Result;

use super::dispatch::dispatch;
use super::failure::notify_failure;
use super::status::Status;
use crate::message::Message;
use crate::postgres::Session;
use crate::runtime::Delivery;
use crate::store::runs::{self, CRASHED, Run};
use crate::store::{ranges, requests};

/// A run that has finished no range for this long may have lost a message.
const QUIET_SECONDS: i64 = 600;

/// Sends every unfinished range again.
pub async fn resume(delivery: &Delivery, run: &Run) -> Result<()> {
    reset(&delivery.session().await?, run.id).await?;
    request_advance(delivery, run).await
}

/// Takes up the runs that nothing else will move, and deletes old requests.
pub async fn sweep(delivery: &Delivery) -> Result<()> {
    take_up_runs(delivery).await?;
    requests::delete_old(&delivery.session().await?).await
}

/// Takes up the runs of a stack that wait, have passed the hop budget or have lost a message. One
/// that fails holds up no other. Returns the first failure.
pub async fn take_up_runs(delivery: &Delivery) -> Result<()> {
    let session = delivery.session().await?;
    let mut outcome = Ok(());
    for run in Run::all_running(&session).await? {
        outcome = outcome.and(take_up(delivery, &session, run).await);
    }
    outcome
}

/// Clears the run's failures, and makes its unfinished ranges unsent.
pub(super) async fn reset(session: &Session, run: i64) -> Result<()> {
    runs::clear_failure(session, run).await?;
    ranges::reset_unfinished(session, run).await
}

async fn take_up(delivery: &Delivery, session: &Session, run: Run) -> Result<()> {
    let status = Status::of(session, run).await?;
    let run = &status.run;
    delivery.publish(
        &run.collection,
        &[("RunQuietSeconds", status.quiet_seconds)],
    );
    if status.has_unreported_crash() {
        // The notice goes first: dying in between then repeats it, and cannot lose it.
        notify_failure(&delivery.queues(), run, CRASHED).await?;
        runs::mark_crash_reported(session, run.id).await?;
        ranges::mark_crashes_reported(session, run.id).await?;
    }
    if status.quiet_seconds > QUIET_SECONDS {
        // A few at a time, because the messages may only be waiting behind another run's.
        ranges::reset_some_overdue(session, run.id, QUIET_SECONDS).await?;
    }
    dispatch(delivery, run).await?;
    if status.failure.is_none() && !ranges::has_unfinished(session, run.id).await? {
        request_advance(delivery, run).await?;
    }
    Ok(())
}

async fn request_advance(delivery: &Delivery, run: &Run) -> Result<()> {
    delivery
        .send(run.kind.queue(), Message::Advance { run: run.id })
        .await
}
