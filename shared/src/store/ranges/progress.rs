//! `freshet.progress`: running totals of the ranges. Triggers on those write it, and this reads it.

use anyhow::Result;

use crate::postgres::Session;
use crate::store::runs::{Run, TABLE as RUNS};

/// The totals are out of reach before an upgrade's `migrate`, and for a role with older grants.
const CAN_READ_TOTALS: &str = "
    SELECT coalesce(has_table_privilege(to_regclass('freshet.progress'), 'SELECT'), false)";
/// The columns of the totals, counted the slow way from each range.
const EACH_RANGE: &str = "(
    SELECT *, 1 AS ranges, num_nonnulls(finished_at) AS ranges_done FROM freshet.ranges) ranges";

pub(crate) struct PhaseProgress {
    pub ranges: i64,
    pub ranges_done: i64,
    pub rows: i64,
    pub elapsed_seconds: f64,
    /// Since the last range finished, or the phase began.
    pub quiet_seconds: i64,
    /// The run's own, or else one of a range's.
    pub failure: Option<String>,
}

pub(crate) async fn progress_of_phase(session: &Session, run: &Run) -> Result<PhaseProgress> {
    let can_read_totals: bool = session.value(CAN_READ_TOTALS, &[]).await?;
    let totals = if can_read_totals {
        "freshet.progress"
    } else {
        EACH_RANGE
    };
    // `OFFSET 0` keeps out a parallel plan, which is slow to start, and the index of all
    // unfinished ranges.
    let sql = format!(
        "SELECT coalesce(sum(ranges), 0)::int8 AS ranges,
            coalesce(sum(ranges_done), 0)::int8 AS ranges_done,
            coalesce(sum(row_count), 0)::int8 AS rows,
            extract(epoch FROM coalesce($4, now()) - $3)::float8 AS elapsed_seconds,
            extract(epoch FROM now() - greatest(max(finished_at), $3))::int8 AS quiet_seconds,
            coalesce(
                (SELECT failure FROM {RUNS} WHERE id = $1 AND failed_at <= now()),
                (SELECT min(failure) FROM (
                    SELECT * FROM freshet.ranges WHERE run_id = $1 AND failed_at <= now() OFFSET 0
                 ) failed WHERE phase = $2 AND finished_at IS NULL)) AS failure
         FROM (SELECT * FROM {totals} WHERE run_id = $1 AND phase = $2 OFFSET 0) progress"
    );
    let row = session
        .row(
            &sql,
            &[&run.id, &run.phase, &run.phase_started_at, &run.ended_at],
        )
        .await?;
    Ok(PhaseProgress {
        ranges: row.get("ranges"),
        ranges_done: row.get("ranges_done"),
        rows: row.get("rows"),
        elapsed_seconds: row.get("elapsed_seconds"),
        quiet_seconds: row.get("quiet_seconds"),
        failure: row.get("failure"),
    })
}
