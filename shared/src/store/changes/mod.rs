//! `freshet.changes`: the queue of rows whose documents must be written again.
//!
//! Whatever changes a document adds its key here, in the same transaction. Triggers do that for
//! the application's writes, and `ChangeQueue` for freshet's own. A row leaves the queue only by
//! its id, once a drain has carried it out.

mod batch;
mod claim;
mod measure;
pub(crate) mod related;

use anyhow::Result;

pub use self::batch::{ChangeBatch, TableChanges};
pub use self::claim::Claim;
pub(super) use self::measure::waiting_drains_sql;
pub use self::measure::{
    Backlog, QueuedForRow, QueuedSoFar, Waiting, drains_to_start, queued_up_to, waiting_drains,
};
pub use self::related::{JoinValues, PagedChange, RelatedChange, RelatedSoFar, related_up_to};
use crate::postgres::Session;

pub(crate) const TABLE: &str = "freshet.changes";
const CHANGES_PER_ROW: usize = 1000;

/// A query for the texts that `values` gives, as arrays called `chunk` that each fit one row.
fn in_chunks_sql(values: &str) -> String {
    format!(
        "SELECT array_agg(value) AS chunk FROM (
            SELECT value, (row_number() OVER () - 1) / {CHANGES_PER_ROW} AS number
            FROM ({values}) selected (value) WHERE value IS NOT NULL
         ) numbered GROUP BY number"
    )
}

/// A part of the queue that waits for no later one. The numbers are stored, and triggers use them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// Moderation, and the end of a task.
    Urgent = 0,
    /// The application's inserts, updates and deletes.
    Edits = 1,
    /// Scores, new tasks, and the many documents that one write to a related table reaches.
    Bulk = 2,
    /// Changes that only an index which serves no searches still lacks.
    Deferred = 3,
}

impl Lane {
    fn number(self) -> i16 {
        self as i16
    }

    fn numbered(number: i16) -> Self {
        match number {
            0 => Self::Urgent,
            1 => Self::Edits,
            2 => Self::Bulk,
            _ => Self::Deferred,
        }
    }
}

/// What becomes of the cached responses that hold a changed document.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caches {
    /// They leave Redis and the CDN, once the index shows the change.
    Purge,
    /// They stay until they expire.
    Keep,
}

/// Rows of one table. With no table, only `identifiers` count, and they reach every index.
#[derive(Clone, Copy, Default)]
pub struct ChangedRows<'a> {
    /// The OID of the table that the keys belong to.
    pub table: Option<u32>,
    /// The rows to write again.
    pub keys: &'a [String],
    /// The rows to purge, if known. With a table, a drain otherwise looks them up.
    pub identifiers: &'a [String],
}

/// One collection's part of the queue. Nothing else in Rust reads or writes the table.
#[derive(Clone, Copy)]
pub struct ChangeQueue<'a> {
    collection: &'a str,
}

impl<'a> ChangeQueue<'a> {
    /// It touches nothing yet.
    pub fn of(collection: &'a str) -> Self {
        Self { collection }
    }

    /// Queues rows for every index of the collection.
    pub async fn add_identifiers(
        self,
        session: &Session,
        lane: Lane,
        caches: Caches,
        identifiers: &[String],
    ) -> Result<()> {
        for identifiers in identifiers.chunks(CHANGES_PER_ROW) {
            self.add(
                session,
                lane,
                caches,
                ChangedRows {
                    identifiers,
                    ..ChangedRows::default()
                },
            )
            .await?;
        }
        Ok(())
    }

    /// Queues rows for the indices that are built from one table.
    pub async fn add_keys(
        self,
        session: &Session,
        lane: Lane,
        caches: Caches,
        table: u32,
        keys: &[String],
    ) -> Result<()> {
        for keys in keys.chunks(CHANGES_PER_ROW) {
            self.add(
                session,
                lane,
                caches,
                ChangedRows {
                    table: Some(table),
                    keys,
                    identifiers: &[],
                },
            )
            .await?;
        }
        Ok(())
    }

    /// Queues the keys of `table` that the query `keys` gives, in the bulk lane.
    pub(crate) async fn add_selected(
        self,
        session: &Session,
        caches: Caches,
        table: u32,
        keys: &str,
    ) -> Result<()> {
        let sql = format!(
            "INSERT INTO freshet.changes (collection, lane, purge, source, keys)
             SELECT $1, $2, $3, $4::regclass, chunk FROM ({}) chunks",
            in_chunks_sql(keys)
        );
        let purge = caches == Caches::Purge;
        session
            .run(
                &sql,
                &[&self.collection, &Lane::Bulk.number(), &purge, &table],
            )
            .await
    }

    /// Queues at most a thousand rows.
    pub async fn add(
        self,
        session: &Session,
        lane: Lane,
        caches: Caches,
        rows: ChangedRows<'_>,
    ) -> Result<()> {
        let sql = "
            INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
            VALUES ($1, $2, $3, $4::regclass, $5, $6)";
        let purge = caches == Caches::Purge;
        session
            .run(
                sql,
                &[
                    &self.collection,
                    &lane.number(),
                    &purge,
                    &rows.table,
                    &rows.keys,
                    &rows.identifiers,
                ],
            )
            .await
    }
}
