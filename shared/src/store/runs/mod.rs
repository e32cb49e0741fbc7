//! `freshet.runs`: one row for each refresh, popularity run, reprocess and verify.

mod run;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

pub use self::run::{Report, Run, State};
use super::indices::TABLE as INDICES;
use crate::message::RunKind;
use crate::postgres::{Json, Param, Session};

pub(super) const TABLE: &str = "freshet.runs";

/// The failure of a worker that could not report it. Released workers store and look for this text.
pub(crate) const CRASHED: &str = "its last delivery timed out or crashed";
/// What `CRASHED` becomes once a notice has been sent.
pub(super) const CRASHED_AND_REPORTED: &str = "its last delivery timed out or crashed; see its log";

/// What a run starts with.
pub struct NewRun {
    /// Whatever its job needs to remember. `Run::params` gives it back.
    pub params: Value,
    /// The index that it builds or reads.
    pub index_id: Option<i64>,
    /// A dry run writes nothing, sends no notice, and gives way to any other.
    pub dry_run: bool,
}

/// `rest` follows `WHERE`. Runs of a kind that only a later release knows are left to that.
pub(crate) async fn select(
    session: &Session,
    rest: &str,
    params: &[&dyn Param],
) -> Result<Vec<Run>> {
    let sql = format!("SELECT kind, to_jsonb(runs) AS run FROM freshet.runs WHERE {rest}");
    let mut runs = Vec::new();
    for row in session.rows(&sql, params).await? {
        if RunKind::named(row.get("kind")).is_some() {
            let Json(run) = row.try_get("run")?;
            runs.push(run);
        }
    }
    Ok(runs)
}

/// The newest verify of the index that compared every document.
pub async fn last_finished_verify(
    session: &Session,
    collection: &str,
    index: i64,
) -> Result<Option<Run>> {
    let rest = "collection = $1 AND kind = 'verify' AND state = 'done' AND index_id = $2 ORDER BY id DESC LIMIT 1";
    Ok(select(session, rest, &[&collection, &index]).await?.pop())
}
/// Finding runs.
impl Run {
    /// In any state.
    pub async fn get(session: &Session, id: i64) -> Result<Option<Run>> {
        Ok(select(session, "id = $1", &[&id]).await?.pop())
    }

    pub(crate) async fn get_running(session: &Session, id: i64) -> Result<Option<Run>> {
        Ok(select(session, "id = $1 AND state = 'running'", &[&id])
            .await?
            .pop())
    }

    /// The run, if it is under way, locked until the transaction ends.
    pub(crate) async fn lock_running(session: &Session, id: i64) -> Result<Option<Run>> {
        Ok(select(
            session,
            "id = $1 AND state = 'running' FOR NO KEY UPDATE",
            &[&id],
        )
        .await?
        .pop())
    }

    /// The running one. There is at most one for each collection and kind.
    pub async fn active(session: &Session, collection: &str, kind: RunKind) -> Result<Option<Run>> {
        let rest = "collection = $1 AND kind = $2 AND state = 'running'";
        Ok(select(session, rest, &[&collection, &kind.name()])
            .await?
            .pop())
    }

    /// Those of every collection and kind.
    pub async fn all_running(session: &Session) -> Result<Vec<Run>> {
        select(session, "state = 'running'", &[]).await
    }

    /// Of each kind, the running one or else the newest.
    pub async fn latest_of_each_kind(session: &Session, collection: &str) -> Result<Vec<Run>> {
        let rest = "
            id IN (
                SELECT DISTINCT ON (kind) id FROM freshet.runs WHERE collection = $1
                ORDER BY kind, state <> 'running', id DESC)
            ORDER BY id";
        select(session, rest, &[&collection]).await
    }

    /// The id of the newest refresh or reprocess that did all that was asked, or 0.
    pub async fn latest_rewrite_id(session: &Session, collection: &str) -> Result<i64> {
        let sql = "
            SELECT coalesce(max(id), 0) FROM freshet.runs
            WHERE collection = $1 AND kind IN ('refresh', 'reprocess') AND state = 'done'";
        session.value(sql, &[&collection]).await
    }

    /// Whether a refresh or a reprocess of the index is under way, or has ended since one of
    /// `children` got its parent. The age of a transaction's id tells which came first.
    pub(crate) async fn may_have_read_children(
        session: &Session,
        index_id: i64,
        children: &[u32],
    ) -> Result<bool> {
        let sql = "
            SELECT EXISTS (
                SELECT FROM freshet.runs, pg_inherits
                WHERE index_id = $1 AND kind IN ('refresh', 'reprocess') AND inhrelid = ANY ($2)
                    AND (state = 'running' OR age(runs.xmin) <= age(pg_inherits.xmin)))";
        session.value(sql, &[&index_id, &children]).await
    }

    /// Whether a refresh or a reprocess of the index began within this time, and is under way or
    /// has done its work.
    pub async fn has_rewritten_within(
        session: &Session,
        index_id: i64,
        time: Duration,
    ) -> Result<bool> {
        let sql = "
            SELECT EXISTS (
                SELECT FROM freshet.runs
                WHERE index_id = $1 AND kind IN ('refresh', 'reprocess') AND NOT dry_run
                    AND state IN ('running', 'held', 'done')
                    AND started_at > now() - make_interval(secs => $2))";
        session.value(sql, &[&index_id, &time.as_secs_f64()]).await
    }

    /// The refresh that built the index.
    pub async fn refresh_of_index(session: &Session, index_id: i64) -> Result<Option<Run>> {
        Ok(
            select(session, "kind = 'refresh' AND index_id = $1", &[&index_id])
                .await?
                .pop(),
        )
    }

    /// The refresh whose index is held, or that was cut short after it had moved the aliases.
    pub async fn promotable(session: &Session, collection: &str) -> Result<Option<Run>> {
        let rest = format!(
            "kind = 'refresh' AND collection = $1 AND EXISTS (
                SELECT FROM {INDICES} i WHERE i.id = index_id
                    AND (i.state = 'held' OR i.state = 'live' AND runs.state = 'running'))
             ORDER BY id"
        );
        Ok(select(session, &rest, &[&collection]).await?.pop())
    }

    /// Asks the table, since the run may have been cancelled after it was read.
    pub async fn is_running(&self, session: &Session) -> Result<bool> {
        session
            .value(
                "SELECT state = 'running' FROM freshet.runs WHERE id = $1",
                &[&self.id],
            )
            .await
    }
}

/// Changes that a job makes to a run.
impl Run {
    /// The stored row changes, and `self` does not.
    pub async fn set_params(&self, session: &Session, params: impl Serialize) -> Result<()> {
        let params = serde_json::to_value(params)?;
        session
            .run(
                "UPDATE freshet.runs SET params = $2 WHERE id = $1",
                &[&self.id, &params],
            )
            .await
    }

    /// Sets a held or failed run going again, in `phase`. Returns whether it was either.
    pub async fn reopen(&self, session: &Session, phase: &str) -> Result<bool> {
        let sql = "
            UPDATE freshet.runs
            SET state = 'running', phase = $2, phase_started_at = clock_timestamp(),
                ended_at = NULL, report = NULL
            WHERE id = $1 AND state IN ('held', 'failed')";
        Ok(session.execute(sql, &[&self.id, &phase]).await? > 0)
    }

    /// Gives the held runs of these indices their last state. It sends no notice.
    pub async fn end_held(session: &Session, index_ids: &[i64], state: State) -> Result<()> {
        let sql = "
            UPDATE freshet.runs SET state = $2 WHERE state = 'held' AND index_id = ANY ($1)";
        session.run(sql, &[&index_ids, &state.name()]).await
    }

    /// Cancels all that are running or held. It sends no notice.
    pub async fn cancel_all(session: &Session, collection: &str) -> Result<()> {
        let sql = "
            UPDATE freshet.runs SET state = 'cancelled', ended_at = now()
            WHERE collection = $1 AND state IN ('running', 'held')";
        session.run(sql, &[&collection]).await
    }
}

pub(crate) async fn insert(
    session: &Session,
    collection: &str,
    kind: RunKind,
    new: &NewRun,
) -> Result<i64> {
    let sql = "
        INSERT INTO freshet.runs (collection, kind, params, index_id, dry_run)
        VALUES ($1, $2, $3, $4, $5) RETURNING id";
    session
        .value(
            sql,
            &[
                &collection,
                &kind.name(),
                &new.params,
                &new.index_id,
                &new.dry_run,
            ],
        )
        .await
}

pub(crate) async fn ids_before_the_latest(
    session: &Session,
    collection: &str,
    kind: RunKind,
) -> Result<Vec<i64>> {
    let sql = "
        SELECT id FROM freshet.runs WHERE collection = $1 AND kind = $2 ORDER BY id DESC OFFSET 1";
    session.column(sql, &[&collection, &kind.name()]).await
}

pub(crate) async fn begin_phase(session: &Session, id: i64, phase: &str) -> Result<()> {
    let sql = "
        UPDATE freshet.runs
        SET phase = $2, phase_started_at = clock_timestamp(), failure = NULL, failed_at = NULL
        WHERE id = $1";
    session.run(sql, &[&id, &phase]).await
}

pub(crate) async fn end(session: &Session, id: i64, state: State, report: &Report) -> Result<()> {
    let sql = "
        UPDATE freshet.runs
        SET state = $2, report = $3, ended_at = clock_timestamp(), failure = NULL, failed_at = NULL
        WHERE id = $1 AND state = 'running'";
    session.run(sql, &[&id, &state.name(), &Json(report)]).await
}

/// The failure counts once `delay` has passed.
pub(crate) async fn set_failure(
    session: &Session,
    id: i64,
    cause: &str,
    delay: Duration,
) -> Result<()> {
    let sql = "
        UPDATE freshet.runs SET failure = $2, failed_at = now() + make_interval(secs => $3)
        WHERE id = $1";
    session.run(sql, &[&id, &cause, &delay.as_secs_f64()]).await
}

pub(crate) async fn clear_failure(session: &Session, id: i64) -> Result<()> {
    let sql = "
        UPDATE freshet.runs SET failure = NULL, failed_at = NULL
        WHERE id = $1 AND failure IS NOT NULL";
    session.run(sql, &[&id]).await
}

pub(crate) async fn mark_crash_reported(session: &Session, id: i64) -> Result<()> {
    let sql = "UPDATE freshet.runs SET failure = $3 WHERE id = $1 AND failure = $2";
    session
        .run(sql, &[&id, &CRASHED, &CRASHED_AND_REPORTED])
        .await
}
