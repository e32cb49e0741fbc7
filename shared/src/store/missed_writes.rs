//! `freshet.missed_writes`: writes of the application's that no trigger could queue.
//!
//! Their keys are unknown, so only a `verify --repair` that starts after them makes up for them.

use anyhow::Result;

use crate::postgres::Session;

/// A repair compares only the live index, so a write to a table that is staged for another waits for its promotion.
const OF_LIVE_INDEX: &str = "collection = $1 AND table_name NOT IN (
    SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM freshet.indices JOIN pg_class ON pg_class.oid = source
    WHERE collection = $1 AND state IN ('building', 'held', 'live') GROUP BY 1 HAVING bool_and(state <> 'live'))";

/// All of a collection's missed writes, described by the latest.
pub struct MissedWrites {
    pub statements: i64,
    pub latest_id: i64,
    pub table: String,
    pub reason: String,
}

pub async fn record(session: &Session, collection: &str, table: &str, reason: &str) -> Result<()> {
    let sql = "INSERT INTO freshet.missed_writes (collection, table_name, reason) VALUES ($1, $2, $3)";
    session.execute(sql, &[&collection, &table, &reason]).await.map(drop)
}

pub async fn find(session: &Session, collection: &str) -> Result<Option<MissedWrites>> {
    let sql = format!(
        "SELECT statements, id, table_name, reason FROM freshet.missed_writes JOIN (
             SELECT count(*) AS statements, max(id) AS id FROM freshet.missed_writes WHERE {OF_LIVE_INDEX}) totals USING (id)"
    );
    Ok(session.first(&sql, &[&collection]).await?.map(|row| MissedWrites {
        statements: row.get("statements"),
        latest_id: row.get("id"),
        table: row.get("table_name"),
        reason: row.get("reason"),
    }))
}

/// Gives those that have committed to a repair that has read no row yet.
pub async fn assign_to_run(session: &Session, collection: &str, run: i64) -> Result<()> {
    let sql = format!("UPDATE freshet.missed_writes SET run_id = $2 WHERE {OF_LIVE_INDEX}");
    session.execute(&sql, &[&collection, &run]).await.map(drop)
}

/// Forgets those that the repair has made up for.
pub async fn delete_for_run(session: &Session, run: i64) -> Result<()> {
    session.execute("DELETE FROM freshet.missed_writes WHERE run_id = $1", &[&run]).await.map(drop)
}

/// For a collection that has no index: its first refresh will read every row.
pub async fn delete_unless_indexed(session: &Session, collection: &str) -> Result<()> {
    let sql = "DELETE FROM freshet.missed_writes WHERE collection = $1
               AND NOT EXISTS (SELECT FROM freshet.indices WHERE collection = $1 AND state NOT IN ('retired', 'gone'))";
    session.execute(sql, &[&collection]).await.map(drop)
}
