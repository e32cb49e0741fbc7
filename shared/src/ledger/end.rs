//! Ends a run. It touches the ledger, the run's index record and the notice queue.

use anyhow::Result;

use crate::metrics::Event;
use crate::postgres::{Postgres, Session};
use crate::runtime::Delivery;
use crate::store::indices::Index;
use crate::store::leases::Lease;
use crate::store::runs::{self, Report, Run, State};

/// The sole right to move a run to its next phase, to end it, or to change what it is asked to do.
pub async fn run_lease(postgres: &Postgres, run: i64) -> Result<Lease> {
    Lease::take(postgres, &format!("run {run}")).await
}

/// Returns whether the run was still running.
pub async fn cancel(delivery: &Delivery, run: &Run) -> Result<bool> {
    end_now(delivery, run.id, State::Cancelled, Report::default()).await
}

/// Returns whether the run was still running.
pub(super) async fn end_now(
    delivery: &Delivery,
    run_id: i64,
    state: State,
    report: Report,
) -> Result<bool> {
    let postgres = delivery.postgres()?;
    let ending = async {
        let running = Run::get_running(&postgres.session().await?, run_id).await?;
        let Some(run) = running else { return Ok(false) };
        announce_end(delivery, &run, state, &report).await?;
        let transaction = postgres.begin_short().await?;
        close(&transaction, &run, state, &report).await?;
        transaction.commit().await?;
        Ok(true)
    };
    run_lease(&postgres, run_id)
        .await?
        .hold_during(ending)
        .await
}

/// Call it before `close`: a crash in between then repeats the notice, and cannot lose it.
pub(super) async fn announce_end(
    delivery: &Delivery,
    run: &Run,
    state: State,
    report: &Report,
) -> Result<()> {
    tracing::info!(state = state.name(), counts = %report.counts, cause = report.cause, "run ended");
    delivery.publish(
        &run.collection,
        &[("RunsFailed", i64::from(state == State::Failed))],
    );
    if run.dry_run {
        return Ok(());
    }
    delivery.report(Event::RunEnded {
        collection: &run.collection,
        kind: run.kind,
        state: state.name(),
    });
    delivery.queues().notify(run.summary(state, report)).await
}

/// Records the end, and retires an index that the run leaves half built.
pub(super) async fn close(
    transaction: &Session,
    run: &Run,
    state: State,
    report: &Report,
) -> Result<()> {
    runs::end(transaction, run.id, state, report).await?;
    match run.index_id {
        Some(index) => Index::retire_if_building(transaction, index).await,
        None => Ok(()),
    }
}
