//! How far a run has come.

use anyhow::Result;
use serde::Serialize;

use super::{Run, State};
use crate::postgres::Session;

/// The running totals are out of reach before an upgrade's `migrate`, and for a role whose grants are older than it.
const CAN_READ_PROGRESS: &str =
    "SELECT coalesce(has_table_privilege(to_regclass('freshet.progress'), 'SELECT'), false)";
const EACH_RANGE: &str = "(SELECT *, 1 AS ranges, num_nonnulls(finished_at) AS ranges_done FROM freshet.ranges) ranges";

#[derive(Debug, Serialize)]
pub struct Status {
    #[serde(flatten)]
    pub run: Run,
    /// These figures are of the current phase.
    pub ranges: i64,
    pub ranges_done: i64,
    pub rows: i64,
    pub rows_per_second: f64,
    pub seconds_left: Option<f64>,
    pub quiet_seconds: i64,
    /// Why a message of the run was dead-lettered. The run then shows as failed until it is resumed.
    pub failure: Option<String>,
}

impl Status {
    pub async fn of(session: &Session, mut run: Run) -> Result<Status> {
        let progress = if session.value(CAN_READ_PROGRESS, &[]).await? { "freshet.progress" } else { EACH_RANGE };
        // `OFFSET 0` keeps out a parallel plan, which is slow to start, and the index of all unfinished ranges.
        let sql = format!(
            "SELECT coalesce(sum(ranges), 0)::int8, coalesce(sum(ranges_done), 0)::int8, coalesce(sum(row_count), 0)::int8,
                    extract(epoch FROM coalesce($4, now()) - $3)::float8,
                    extract(epoch FROM now() - greatest(max(finished_at), $3))::int8,
                    coalesce((SELECT failure FROM freshet.runs WHERE id = $1 AND failed_at <= now()),
                             (SELECT min(failure)
                              FROM (SELECT * FROM freshet.ranges WHERE run_id = $1 AND failed_at <= now() OFFSET 0) failed
                              WHERE phase = $2 AND finished_at IS NULL))
             FROM (SELECT * FROM {progress} WHERE run_id = $1 AND phase = $2 OFFSET 0) progress"
        );
        let row = session.row(&sql, &[&run.id, &run.phase, &run.phase_started_at, &run.ended_at]).await?;
        let (ranges, ranges_done, rows): (i64, i64, i64) = (row.get(0), row.get(1), row.get(2));
        let elapsed = row.get::<_, f64>(3).max(0.001);
        let failure = row.get::<_, Option<String>>(5).filter(|_| run.state == State::Running);
        if failure.is_some() {
            run.state = State::Failed;
        }
        let seconds_left = (run.state == State::Running && ranges_done > 0)
            .then(|| elapsed * (ranges - ranges_done) as f64 / ranges_done as f64);
        let rows_per_second = rows as f64 / elapsed;
        Ok(Status { run, ranges, ranges_done, rows, rows_per_second, seconds_left, quiet_seconds: row.get(4), failure })
    }
}
