//! What waits in the queue. It only reads.

use std::collections::HashSet;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::related::TABLE as RELATED;
use super::{ChangeQueue, Lane};
use crate::message::Urgency;
use crate::postgres::{self, Row, Session};
use crate::store::leases::CLAIMED_CHANGES;

/// What waits for one collection, in all lanes.
#[derive(Debug, Default, Serialize)]
pub struct Backlog {
    /// A row that was changed twice counts twice.
    pub changes: i64,
    /// The age of the oldest change, or 0.
    pub oldest_seconds: i64,
}

/// What waits up to some row of the queue.
#[non_exhaustive]
pub struct QueuedSoFar {
    /// The id of the newest such row, or 0.
    pub last_id: i64,
    /// The number of changes in them.
    pub changes: i64,
}

/// The changes of one row that wait in one lane.
#[non_exhaustive]
pub struct QueuedForRow {
    /// Where they wait.
    pub lane: Lane,
    /// When the oldest was queued.
    pub since: DateTime<Utc>,
}

impl ChangeQueue<'_> {
    /// What waits for one row, by lane. It reads all of the collection's rows.
    pub async fn of_row(
        self,
        session: &Session,
        key: &str,
        identifier: &str,
    ) -> Result<Vec<QueuedForRow>> {
        let sql = "
            SELECT lane, min(queued_at) AS since FROM freshet.changes
            WHERE collection = $1 AND ($2 = ANY (keys) OR $3 = ANY (identifiers))
            GROUP BY lane ORDER BY lane";
        let rows = session
            .rows(sql, &[&self.collection, &key, &identifier])
            .await?;
        let queued = rows.iter().map(|row| QueuedForRow {
            lane: Lane::numbered(row.get("lane")),
            since: row.get("since"),
        });
        Ok(queued.collect())
    }

    /// It reads all of the collection's rows. A write to a related table counts once until its keys
    /// are known.
    pub async fn backlog(self, session: &Session) -> Result<Backlog> {
        let own = "SELECT size, queued_at FROM freshet.changes WHERE collection = $1";
        let with_related =
            format!("{own} UNION ALL SELECT 1, queued_at FROM {RELATED} WHERE collection = $1");
        match self.measure(session, &with_related).await {
            // `status` also works before `migrate`.
            Err(error) if postgres::is_out_of_date(&error) => self.measure(session, own).await,
            other => other,
        }
    }

    async fn measure(self, session: &Session, rows: &str) -> Result<Backlog> {
        let sql = &format!(
            "SELECT coalesce(sum(size), 0)::int8 AS changes,
                coalesce(extract(epoch FROM now() - min(queued_at)), 0)::int8 AS oldest_seconds
             FROM ({rows}) waiting"
        );
        let row = session.row(sql, &[&self.collection]).await?;
        Ok(Backlog {
            changes: row.get("changes"),
            oldest_seconds: row.get("oldest_seconds"),
        })
    }

    /// The id of the lane's newest row, or 0.
    pub async fn last_id(self, session: &Session, lane: Lane) -> Result<i64> {
        let sql = "
            SELECT coalesce(max(id), 0) FROM freshet.changes WHERE collection = $1 AND lane = $2";
        session
            .value(sql, &[&self.collection, &lane.number()])
            .await
    }

    /// Whether a row up to `last_id` waits that no drain has claimed.
    pub async fn has_unclaimed(self, session: &Session, lane: Lane, last_id: i64) -> Result<bool> {
        let sql = format!(
            "SELECT id FROM freshet.changes
             WHERE collection = $1 AND lane = $2 AND id <= $3 AND id NOT IN ({CLAIMED_CHANGES})
             ORDER BY id LIMIT 1"
        );
        let first = session
            .first(&sql, &[&self.collection, &lane.number(), &last_id])
            .await?;
        Ok(first.is_some())
    }

    /// Whether any of `identifiers` waits in the urgent lane.
    pub async fn has_urgent(self, session: &Session, identifiers: &[String]) -> Result<bool> {
        let sql = "
            SELECT EXISTS (
                SELECT unnest(identifiers) FROM freshet.changes WHERE collection = $1 AND lane = $2
                INTERSECT SELECT unnest($3))";
        session
            .value(
                sql,
                &[&self.collection, &Lane::Urgent.number(), &identifiers],
            )
            .await
    }

    /// Those of `keys` that wait, by key or by the identifier at the same place in `identifiers`.
    pub async fn waiting_keys(
        self,
        session: &Session,
        table: u32,
        keys: &[String],
        identifiers: &[Option<String>],
    ) -> Result<HashSet<String>> {
        let sql = "
            SELECT key FROM freshet.changes, unnest(keys) key
            WHERE collection = $1 AND source = $2::regclass AND key = ANY ($3)
            UNION
            SELECT asked.key FROM unnest($3, $4) asked (key, identifier)
            WHERE identifier IN (
                SELECT unnest(identifiers) FROM freshet.changes
                WHERE collection = $1 AND source IS NULL)";
        let waiting = session
            .column(sql, &[&self.collection, &table, &keys, &identifiers])
            .await?;
        Ok(waiting.into_iter().collect())
    }
}

/// A collection that has something for a drain.
#[non_exhaustive]
pub struct Waiting {
    /// Its name.
    pub collection: String,
    /// Which drain takes it.
    pub urgency: Urgency,
}

impl Waiting {
    pub(in crate::store) fn from_row(row: &Row) -> Self {
        Self {
            collection: row.get("name"),
            urgency: Urgency::from_flag(row.get("is_urgent")),
        }
    }
}

/// Each drain of `collections` that has something to do, once. One cheap query, however many there
/// are.
pub async fn waiting_drains(session: &Session, collections: &[&str]) -> Result<Vec<Waiting>> {
    let rows = session.rows(&waiting_drains_sql(), &[&collections]).await?;
    Ok(rows.iter().map(Waiting::from_row).collect())
}

/// Parameter 1 is the collections' names.
pub(in crate::store) fn waiting_drains_sql() -> String {
    let urgent = Lane::Urgent.number();
    format!(
        "SELECT name, number = {urgent} AS is_urgent FROM unnest($1) name, unnest('{{0,1,2,3}}'::int2[]) number, LATERAL (
            SELECT FROM freshet.changes WHERE collection = name AND lane = number
            ORDER BY id DESC LIMIT 1) newest
         UNION
         SELECT name, false FROM unnest($1) name, LATERAL (
            SELECT FROM {RELATED} WHERE collection = name ORDER BY id DESC LIMIT 1) newest"
    )
}

/// The urgency of each drain that has something to do for one of `collections`, and is not doing
/// it. One cheap query, however many there are.
pub async fn drains_to_start(session: &Session, collections: &[&str]) -> Result<Vec<Urgency>> {
    // A drain takes the oldest rows, and goes on until its lanes are empty.
    let sql = format!(
        "SELECT DISTINCT is_urgent FROM (
            SELECT name, number = $2, id IN ({CLAIMED_CHANGES})
            FROM unnest($1) name, unnest('{{0,1,2,3}}'::int2[]) number, LATERAL (
                SELECT id FROM freshet.changes WHERE collection = name AND lane = number
                ORDER BY id LIMIT 1) oldest
            UNION ALL
            SELECT name, false, false FROM unnest($1) name, LATERAL (
                SELECT FROM {RELATED} WHERE collection = name ORDER BY id DESC LIMIT 1) newest
         ) waiting (name, is_urgent, is_claimed)
         GROUP BY name, is_urgent HAVING NOT bool_or(is_claimed)"
    );
    let flags = session
        .column(&sql, &[&collections, &Lane::Urgent.number()])
        .await?;
    Ok(flags.into_iter().map(Urgency::from_flag).collect())
}

/// What waits for any of `collections` in any of `lanes`, up to the row `last_id`.
pub async fn queued_up_to(
    session: &Session,
    collections: &[&str],
    lanes: &[Lane],
    last_id: i64,
) -> Result<QueuedSoFar> {
    let sql = "
        SELECT coalesce(max(id), 0) AS last_id, coalesce(sum(greatest(size, 1)), 0)::int8 AS changes
        FROM freshet.changes WHERE collection = ANY ($1) AND lane = ANY ($2::int2[]) AND id <= $3";
    let row = session
        .row(sql, &[&collections, &numbers(lanes), &last_id])
        .await?;
    Ok(QueuedSoFar {
        last_id: row.get("last_id"),
        changes: row.get("changes"),
    })
}

fn numbers(lanes: &[Lane]) -> Vec<i64> {
    lanes.iter().map(|lane| lane.number().into()).collect()
}
