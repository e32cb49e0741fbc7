//! `freshet.ranges`: the pieces of a run's phase, each worked by one message.

mod progress;

use std::time::Duration;

use anyhow::Result;

pub(crate) use self::progress::progress_of_phase;
use super::runs::{CRASHED, CRASHED_AND_REPORTED, Run};
use crate::counts::Counts;
use crate::key::KeyRange;
use crate::postgres::{Json, Row, Session};

pub(super) const TABLE: &str = "freshet.ranges";

impl Run {
    /// The ranges of a phase, after any cuts.
    pub async fn ranges(&self, session: &Session, phase: &str) -> Result<Vec<KeyRange>> {
        let sql = "
            SELECT after, through FROM freshet.ranges WHERE run_id = $1 AND phase = $2 ORDER BY id";
        Ok(session
            .rows(sql, &[&self.id, &phase])
            .await?
            .iter()
            .map(keys_of)
            .collect())
    }

    /// Those of them that have no count called `name`.
    pub async fn ranges_without_count(
        &self,
        session: &Session,
        phase: &str,
        name: &str,
    ) -> Result<Vec<KeyRange>> {
        let sql = "
            SELECT after, through FROM freshet.ranges
            WHERE run_id = $1 AND phase = $2 AND NOT counts ? $3 ORDER BY id";
        Ok(session
            .rows(sql, &[&self.id, &phase, &name])
            .await?
            .iter()
            .map(keys_of)
            .collect())
    }

    /// In each range that has a count called `prefix`, renames every count "PREFIX NAME" to "NAME".
    pub async fn strip_count_prefix(
        &self,
        session: &Session,
        phase: &str,
        prefix: &str,
    ) -> Result<()> {
        let sql = "
            UPDATE freshet.ranges SET counts = (
                SELECT jsonb_object_agg(regexp_replace(key, '^' || $3 || ' ', ''), value)
                FROM jsonb_each(counts))
            WHERE run_id = $1 AND phase = $2 AND counts ? $3";
        session.run(sql, &[&self.id, &phase, &prefix]).await
    }

    /// The counts of all its ranges, added up.
    pub async fn counts(&self, session: &Session) -> Result<Counts> {
        let sql = "
            SELECT key AS name, sum(value::int8)::int8 AS amount
            FROM freshet.ranges, jsonb_each_text(counts) WHERE run_id = $1 GROUP BY key";
        let rows = session.rows(sql, &[&self.id]).await?;
        Ok(Counts(
            rows.iter()
                .map(|row| (row.get("name"), row.get("amount")))
                .collect(),
        ))
    }

    /// Deletes the ranges of every other phase, so that those can be run again.
    pub async fn keep_only_ranges_of(&self, session: &Session, phase: &str) -> Result<()> {
        session
            .run(
                "DELETE FROM freshet.ranges WHERE run_id = $1 AND phase <> $2",
                &[&self.id, &phase],
            )
            .await
    }
}

fn keys_of(row: &Row) -> KeyRange {
    KeyRange {
        after: row.get("after"),
        through: row.get("through"),
    }
}

pub(crate) async fn insert(
    session: &Session,
    run: i64,
    phase: &str,
    ranges: &[KeyRange],
) -> Result<()> {
    if ranges.is_empty() {
        return Ok(());
    }
    let afters: Vec<_> = ranges.iter().map(|range| range.after.clone()).collect();
    let throughs: Vec<_> = ranges.iter().map(|range| range.through.clone()).collect();
    let sql = "
        INSERT INTO freshet.ranges (run_id, phase, after, through)
        SELECT $1, $2, * FROM unnest($3, $4)";
    session.run(sql, &[&run, &phase, &afters, &throughs]).await
}

pub(crate) async fn find_unfinished(
    session: &Session,
    run: i64,
    id: i64,
) -> Result<Option<KeyRange>> {
    let sql = "
        SELECT after, through FROM freshet.ranges
        WHERE id = $1 AND run_id = $2 AND finished_at IS NULL";
    Ok(session
        .first(sql, &[&id, &run])
        .await?
        .as_ref()
        .map(keys_of))
}

pub(crate) async fn has_unfinished(session: &Session, run: i64) -> Result<bool> {
    // From the top, since ranges finish from the bottom and leave dead index entries there.
    let sql = "
        SELECT id FROM freshet.ranges WHERE run_id = $1 AND finished_at IS NULL
        ORDER BY run_id DESC, id DESC LIMIT 1";
    Ok(session.first(sql, &[&run]).await?.is_some())
}

/// The lowest start above `range`'s own among the ranges of the run's phase, in the order of bytes.
pub(crate) async fn next_start_by_bytes(
    session: &Session,
    run: &Run,
    range: &KeyRange,
) -> Result<Option<String>> {
    let sql = r#"
        SELECT min(after COLLATE "C") FROM freshet.ranges
        WHERE run_id = $1 AND phase = $2 AND coalesce(after COLLATE "C" > $3, true)"#;
    session
        .value(sql, &[&run.id, &run.phase, &range.after])
        .await
}

/// Locks the range and returns true, unless another worker has finished it or cut it.
pub(crate) async fn lock_if_unchanged(session: &Session, id: i64, keys: &KeyRange) -> Result<bool> {
    let sql = "
        SELECT id FROM freshet.ranges
        WHERE id = $1 AND finished_at IS NULL AND through IS NOT DISTINCT FROM $2
        FOR NO KEY UPDATE";
    Ok(session.first(sql, &[&id, &keys.through]).await?.is_some())
}

pub(crate) async fn shorten(session: &Session, id: i64, keys: &KeyRange) -> Result<()> {
    session
        .run(
            "UPDATE freshet.ranges SET through = $2 WHERE id = $1",
            &[&id, &keys.through],
        )
        .await
}

pub(crate) async fn finish(
    session: &Session,
    id: i64,
    keys: &KeyRange,
    rows: i64,
    counts: &Counts,
) -> Result<()> {
    let sql = "
        UPDATE freshet.ranges
        SET through = $2, row_count = $3, counts = $4, finished_at = clock_timestamp(),
            sent_at = coalesce(sent_at, now()), failure = NULL, failed_at = NULL
        WHERE id = $1";
    session
        .run(sql, &[&id, &keys.through, &rows, &Json(counts)])
        .await
}

pub(crate) async fn first_unsent(session: &Session, run: i64) -> Result<Vec<i64>> {
    let sql = "
        SELECT id FROM freshet.ranges WHERE run_id = $1 AND sent_at IS NULL
        ORDER BY run_id, id LIMIT 500";
    session.column(sql, &[&run]).await
}

pub(crate) async fn mark_sent(session: &Session, ids: &[i64]) -> Result<()> {
    let sql = "UPDATE freshet.ranges SET sent_at = now() WHERE id = ANY ($1) AND sent_at IS NULL";
    session.run(sql, &[&ids]).await
}

/// Makes every unfinished range unsent, and clears its failure.
pub(crate) async fn reset_unfinished(session: &Session, run: i64) -> Result<()> {
    let sql = "
        UPDATE freshet.ranges SET failure = NULL, failed_at = NULL, sent_at = NULL
        WHERE run_id = $1 AND finished_at IS NULL";
    session.run(sql, &[&run]).await
}

/// Makes unsent a few of those that were sent over `seconds` ago, and have neither finished nor
/// failed.
pub(crate) async fn reset_some_overdue(session: &Session, run: i64, seconds: i64) -> Result<()> {
    let sql = "
        UPDATE freshet.ranges SET sent_at = NULL WHERE id = ANY (ARRAY(
            SELECT id FROM freshet.ranges
            WHERE run_id = $1 AND finished_at IS NULL AND failure IS NULL
                AND sent_at < now() - make_interval(secs => $2)
            ORDER BY id LIMIT 50))";
    session.run(sql, &[&run, &(seconds as f64)]).await
}

/// The failure counts once `delay` has passed.
pub(crate) async fn set_failure(
    session: &Session,
    id: i64,
    cause: &str,
    delay: Duration,
) -> Result<()> {
    let sql = "
        UPDATE freshet.ranges SET failure = $2, failed_at = now() + make_interval(secs => $3)
        WHERE id = $1";
    session.run(sql, &[&id, &cause, &delay.as_secs_f64()]).await
}

pub(crate) async fn clear_failure(session: &Session, id: i64) -> Result<()> {
    session
        .run(
            "UPDATE freshet.ranges SET failure = NULL, failed_at = NULL WHERE id = $1",
            &[&id],
        )
        .await
}

pub(crate) async fn has_failed(session: &Session, run: i64) -> Result<bool> {
    let sql = "
        SELECT EXISTS (
            SELECT FROM freshet.ranges
            WHERE run_id = $1 AND finished_at IS NULL AND failed_at <= now())";
    session.value(sql, &[&run]).await
}

pub(crate) async fn mark_crashes_reported(session: &Session, run: i64) -> Result<()> {
    let sql = "UPDATE freshet.ranges SET failure = $3 WHERE run_id = $1 AND failure = $2";
    session
        .run(sql, &[&run, &CRASHED, &CRASHED_AND_REPORTED])
        .await
}

pub(crate) async fn delete_of_runs(session: &Session, runs: &[i64]) -> Result<()> {
    session
        .run(
            "DELETE FROM freshet.ranges WHERE run_id = ANY ($1)",
            &[&runs],
        )
        .await
}
