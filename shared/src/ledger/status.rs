//! How far a run has come. It only reads the ledger.

use anyhow::Result;
use serde::Serialize;

use crate::postgres::Session;
use crate::store::ranges;
use crate::store::runs::{CRASHED, Run, State};

/// A run, with the figures of its current phase.
#[derive(Debug, Serialize)]
pub struct Status {
    /// With a `failure`, its state shows as failed until it is resumed.
    #[serde(flatten)]
    pub run: Run,
    /// It grows when a range is cut.
    pub ranges: i64,
    /// Those of them that are finished.
    pub ranges_done: i64,
    /// The rows in the finished ranges.
    pub rows: i64,
    /// Since the phase began.
    pub rows_per_second: f64,
    /// An estimate, once a range has finished.
    pub seconds_left: Option<f64>,
    /// Since a range last finished.
    pub quiet_seconds: i64,
    /// Why a message of the run was dead-lettered.
    pub failure: Option<String>,
}

impl Status {
    /// Cheap enough to poll, however many ranges the run has.
    pub async fn of(session: &Session, mut run: Run) -> Result<Status> {
        let progress = ranges::progress_of_phase(session, &run).await?;
        let failure = progress.failure.filter(|_| run.state == State::Running);
        if failure.is_some() {
            run.state = State::Failed;
        }
        let elapsed = progress.elapsed_seconds.max(0.001);
        let ranges_left = progress.ranges - progress.ranges_done;
        let can_estimate = run.state == State::Running && progress.ranges_done > 0;
        Ok(Status {
            run,
            ranges: progress.ranges,
            ranges_done: progress.ranges_done,
            rows: progress.rows,
            rows_per_second: progress.rows as f64 / elapsed,
            seconds_left: can_estimate
                .then(|| elapsed * ranges_left as f64 / progress.ranges_done as f64),
            quiet_seconds: progress.quiet_seconds,
            failure,
        })
    }

    /// Whether a worker was killed on its last attempt, and no notice has said so.
    pub(super) fn has_unreported_crash(&self) -> bool {
        self.failure.as_deref() == Some(CRASHED)
    }
}
