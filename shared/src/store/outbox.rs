//! `freshet.outbox`: the cache and purge messages of embedded commands, kept until they are
//! handled.

use anyhow::Result;

use crate::message::Queue;
use crate::postgres::{Row, Session};

/// A query for the `collection` and the `failure` of each message that Redis should have taken by
/// now.
pub(super) const OVERDUE_FOR_REDIS_SQL: &str = "
    SELECT substring(body FROM '\"collection\": ?\"([^\"]*)\"') AS collection, failure
    FROM freshet.outbox
    WHERE queue IN ('urgent-cache', 'cache') AND body LIKE '%\"collection\"%'
        AND (failure IS NOT NULL OR tried_at < now() - interval '10 s')";

/// One row of the table.
#[non_exhaustive]
pub struct StoredMessage {
    /// Ascending in the order of sending.
    pub id: i64,
    /// The queue's name.
    pub queue: String,
    /// As it would travel on SQS.
    pub body: String,
    /// Why its last delivery failed.
    pub failure: Option<String>,
}

/// A message that is to be delivered again.
#[non_exhaustive]
pub struct Reclaimed {
    /// Its row.
    pub id: i64,
    /// `None` for a queue that this release does not have.
    pub queue: Option<Queue>,
}

/// Which messages `reclaim` takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Reclaim {
    /// Even those that another process may be delivering now.
    All,
    /// Those that failed 5 seconds ago, or have waited for a minute.
    Overdue,
}

/// What the table holds.
#[non_exhaustive]
pub struct Summary {
    /// All of its messages.
    pub waiting: i64,
    /// Those whose last delivery failed.
    pub failed: i64,
    /// Why one of them did.
    pub cause: Option<String>,
}

fn stored_message(row: &Row) -> StoredMessage {
    StoredMessage {
        id: row.get("id"),
        queue: row.get("queue"),
        body: row.get("body"),
        failure: row.get("failure"),
    }
}

/// Returns their ids.
pub async fn add(session: &Session, queue: Queue, bodies: &[String]) -> Result<Vec<i64>> {
    let sql = "INSERT INTO freshet.outbox (queue, body) SELECT $1, unnest($2) RETURNING id";
    session.column(sql, &[&queue.name(), &bodies]).await
}

/// Those of `ids` that no other process has handled, the oldest first.
pub async fn find(session: &Session, ids: &[i64]) -> Result<Vec<StoredMessage>> {
    let sql = "SELECT id, queue, body, failure FROM freshet.outbox WHERE id = ANY ($1) ORDER BY id";
    Ok(session
        .rows(sql, &[&ids])
        .await?
        .iter()
        .map(stored_message)
        .collect())
}

/// The oldest first.
pub async fn list(session: &Session, limit: i64) -> Result<Vec<StoredMessage>> {
    let sql = "SELECT id, queue, body, failure FROM freshet.outbox ORDER BY id LIMIT $1";
    Ok(session
        .rows(sql, &[&limit])
        .await?
        .iter()
        .map(stored_message)
        .collect())
}

/// It reads the whole table, which is empty while all is well.
pub async fn summary(session: &Session) -> Result<Summary> {
    let sql = "
        SELECT count(*) AS waiting, count(failure) AS failed, min(failure) AS cause
        FROM freshet.outbox";
    let row = session.row(sql, &[]).await?;
    Ok(Summary {
        waiting: row.get("waiting"),
        failed: row.get("failed"),
        cause: row.get("cause"),
    })
}

/// Marks messages as tried now, and returns them, the oldest first.
pub async fn reclaim(
    session: &Session,
    which: Reclaim,
    except_ids: &[i64],
) -> Result<Vec<Reclaimed>> {
    let sql = "
        WITH taken AS (
            UPDATE freshet.outbox SET tried_at = now()
            WHERE id <> ALL ($1) AND ($2 OR tried_at < now()
                - CASE WHEN failure IS NULL THEN interval '60 s' ELSE interval '5 s' END)
            RETURNING id, queue)
        SELECT id, queue FROM taken ORDER BY id";
    let rows = session
        .rows(sql, &[&except_ids, &(which == Reclaim::All)])
        .await?;
    Ok(rows
        .iter()
        .map(|row| Reclaimed {
            id: row.get("id"),
            queue: Queue::named(row.get("queue")),
        })
        .collect())
}

/// For a message that has been handled.
pub async fn delete(session: &Session, id: i64) -> Result<()> {
    session
        .run("DELETE FROM freshet.outbox WHERE id = $1", &[&id])
        .await
}

/// The message stays, to be tried again.
pub async fn record_failure(session: &Session, id: i64, cause: &str) -> Result<()> {
    session
        .run(
            "UPDATE freshet.outbox SET failure = $2, tried_at = now() WHERE id = $1",
            &[&id, &cause],
        )
        .await
}

/// Puts the new name into the body of each message for the collection.
pub async fn rename_collection(session: &Session, old: &str, new: &str) -> Result<()> {
    let sql = "
        UPDATE freshet.outbox SET body = jsonb_set(body::jsonb, '{collection}', to_jsonb($2))::text
        WHERE body::jsonb ->> 'collection' = $1";
    session.run(sql, &[&old, &new]).await
}
