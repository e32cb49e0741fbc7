//! What waits in the queues and the outbox, for all collections in one query. It only reads.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::changes::{self, Waiting, related};
use super::outbox::OVERDUE_FOR_REDIS_SQL;
use crate::postgres::Session;

/// What a follower polls for.
#[derive(Default)]
pub struct PendingWork {
    /// Each drain that has something to do, once.
    pub drains: Vec<Waiting>,
    /// The collections whose cached responses cannot be trusted.
    pub with_overdue_invalidations: BTreeSet<String>,
}

/// One cheap query, however many collections there are.
pub async fn pending_work(session: &Session, collections: &[&str]) -> Result<PendingWork> {
    let sql = format!(
        "{} UNION SELECT collection, NULL FROM ({OVERDUE_FOR_REDIS_SQL}) overdue
         WHERE collection IS NOT NULL",
        changes::waiting_drains_sql()
    );
    let mut pending = PendingWork::default();
    for row in session.rows(&sql, &[&collections]).await? {
        match row.get::<_, Option<bool>>("is_urgent") {
            Some(_) => pending.drains.push(Waiting::from_row(&row)),
            None => drop(pending.with_overdue_invalidations.insert(row.get("name"))),
        }
    }
    Ok(pending)
}

/// The collections for which Redis still lacks an invalidation, each with the cause if one is known.
pub async fn overdue_invalidations(session: &Session) -> Result<BTreeMap<String, Option<String>>> {
    let sql = format!(
        "SELECT collection, min(failure) AS cause FROM ({OVERDUE_FOR_REDIS_SQL}) overdue
         WHERE collection IS NOT NULL GROUP BY collection"
    );
    let rows = session.rows(&sql, &[]).await?;
    let causes = rows
        .iter()
        .map(|row| (row.get("collection"), row.get("cause")));
    Ok(causes.collect())
}

/// The age in seconds of the oldest change of each collection that has any. It reads the whole
/// queue.
pub async fn oldest_changes(session: &Session) -> Result<BTreeMap<String, i64>> {
    let sql = format!(
        "SELECT collection, extract(epoch FROM now() - min(queued_at))::int8 AS seconds FROM (
            SELECT collection, queued_at FROM {} UNION ALL SELECT collection, queued_at FROM {}
         ) waiting GROUP BY collection",
        changes::TABLE,
        related::TABLE
    );
    let rows = session.rows(&sql, &[]).await?;
    let ages = rows
        .iter()
        .map(|row| (row.get("collection"), row.get("seconds")));
    Ok(ages.collect())
}
