//! `freshet.missed_writes`: writes of the application's that no trigger could queue.
//!
//! Their keys are unknown, so only a `verify --repair` that starts after them makes up for them.

use anyhow::Result;

use super::indices::TABLE as INDICES;
use crate::postgres::Session;

pub(crate) const TABLE: &str = "freshet.missed_writes";

/// The condition for a missed write of collection `$1` to concern its live index. A repair compares
/// only that, so a write to a table that is staged for another index waits for its promotion.
fn concerns_live_index() -> String {
    format!(
        "collection = $1 AND table_name NOT IN (
            SELECT format('%s.%I', relnamespace::regnamespace, relname)
            FROM {INDICES} JOIN pg_class ON pg_class.oid = source
            WHERE collection = $1 AND state IN ('building', 'held', 'live')
            GROUP BY 1 HAVING bool_and(state <> 'live'))"
    )
}
/// All of a collection's missed writes, described by the latest.
pub struct MissedWrites {
    /// How many statements were missed.
    pub statements: i64,
    /// It grows with each one.
    pub latest_id: i64,
    /// The name of the table that the latest wrote.
    pub table: String,
    /// Why the latest could not be queued.
    pub reason: String,
}

pub(crate) async fn record(
    session: &Session,
    collection: &str,
    table: &str,
    reason: &str,
) -> Result<()> {
    let sql =
        "INSERT INTO freshet.missed_writes (collection, table_name, reason) VALUES ($1, $2, $3)";
    session
        .execute(sql, &[&collection, &table, &reason])
        .await
        .map(drop)
}

/// `None` if there are none that concern the live index.
pub async fn find(session: &Session, collection: &str) -> Result<Option<MissedWrites>> {
    let sql = format!(
        "SELECT statements, id, table_name, reason FROM freshet.missed_writes JOIN (
            SELECT count(*) AS statements, max(id) AS id FROM freshet.missed_writes WHERE {}
         ) totals USING (id)",
        concerns_live_index()
    );
    Ok(session
        .first(&sql, &[&collection])
        .await?
        .map(|row| MissedWrites {
            statements: row.get("statements"),
            latest_id: row.get("id"),
            table: row.get("table_name"),
            reason: row.get("reason"),
        }))
}

/// Gives those that have committed to a repair that has read no row yet.
pub async fn assign_to_run(session: &Session, collection: &str, run: i64) -> Result<()> {
    let sql = format!(
        "UPDATE freshet.missed_writes SET run_id = $2 WHERE {}",
        concerns_live_index()
    );
    session.execute(&sql, &[&collection, &run]).await.map(drop)
}

/// Forgets those that the repair has made up for.
pub async fn delete_for_run(session: &Session, run: i64) -> Result<()> {
    session
        .execute(
            "DELETE FROM freshet.missed_writes WHERE run_id = $1",
            &[&run],
        )
        .await
        .map(drop)
}

/// For a collection that has no index: its first refresh will read every row.
pub async fn delete_unless_indexed(session: &Session, collection: &str) -> Result<()> {
    let sql = format!(
        "DELETE FROM freshet.missed_writes WHERE collection = $1 AND NOT EXISTS (
            SELECT FROM {INDICES} WHERE collection = $1 AND state NOT IN ('retired', 'gone'))"
    );
    session.run(&sql, &[&collection]).await
}
