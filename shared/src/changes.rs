//! Queues and inspects `freshet.changes`. The batch-indexer drains it.

use std::collections::HashSet;

use anyhow::Result;

use crate::postgres::Session;

const WORKS_PER_ROW: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// Moderation, and the end of a task.
    Urgent = 0,
    Edits = 1,
    /// Scores and new tasks.
    Bulk = 2,
    /// Changes that only an index which serves no searches still lacks.
    Deferred = 3,
}

/// Works to write again, in the transaction that changes them.
pub struct Change<'a> {
    pub collection: &'a str,
    pub lane: Lane,
    pub purge: bool,
}

const INSERT: &str = "INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
                      VALUES ($1, $2, $3, $4::regclass, coalesce($5, '{}'), coalesce($6, '{}'))";

impl Change<'_> {
    /// For every index of the collection.
    pub async fn queue_identifiers(&self, session: &Session, identifiers: &[String]) -> Result<()> {
        for chunk in identifiers.chunks(WORKS_PER_ROW) {
            self.insert(session, None, None, Some(chunk)).await?;
        }
        Ok(())
    }

    /// For the indices built from one table.
    pub async fn queue_keys(&self, session: &Session, table: u32, keys: &[String]) -> Result<()> {
        for chunk in keys.chunks(WORKS_PER_ROW) {
            self.insert(session, Some(table), Some(chunk), None).await?;
        }
        Ok(())
    }

    /// The same, for at most a thousand works whose identifiers are known.
    pub async fn queue_works(
        &self,
        session: &Session,
        table: u32,
        keys: &[String],
        identifiers: &[String],
    ) -> Result<()> {
        self.insert(session, Some(table), Some(keys), Some(identifiers)).await
    }

    async fn insert(
        &self,
        session: &Session,
        table: Option<u32>,
        keys: Option<&[String]>,
        identifiers: Option<&[String]>,
    ) -> Result<()> {
        session
            .execute(INSERT, &[&self.collection, &(self.lane as i16), &self.purge, &table, &keys, &identifiers])
            .await
            .map(drop)
    }
}

/// Those of `keys` that wait in the queue, by key or by the identifier that stands at the same place.
pub async fn waiting(
    session: &Session,
    collection: &str,
    table: u32,
    keys: &[String],
    identifiers: &[Option<String>],
) -> Result<HashSet<String>> {
    let sql = "SELECT key FROM freshet.changes, unnest(keys) key
               WHERE collection = $1 AND source = $2::regclass AND key = ANY ($3)
               UNION
               SELECT asked.key FROM unnest($3, $4) asked (key, identifier) WHERE identifier IN (
                   SELECT unnest(identifiers) FROM freshet.changes WHERE collection = $1 AND source IS NULL)";
    Ok(session.column(sql, &[&collection, &table, &keys, &identifiers]).await?.into_iter().collect())
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Backlog {
    pub changes: i64,
    pub oldest_seconds: i64,
}

pub async fn backlog(session: &Session, collection: &str) -> Result<Backlog> {
    let sql = "SELECT coalesce(sum(size), 0)::int8, coalesce(extract(epoch FROM now() - min(queued_at)), 0)::int8
               FROM freshet.changes WHERE collection = $1";
    let row = session.row(sql, &[&collection]).await?;
    Ok(Backlog { changes: row.get(0), oldest_seconds: row.get(1) })
}
