//! `freshet.owed_invalidations`: what a reprocess is about to write, kept until the caches are
//! told.
//!
//! After a crash, a document that is already right would no longer show that it changed. The table
//! also keeps the keys that are drained while a new partition has no triggers. Either kind of row
//! that is left becomes a queued change.

use anyhow::Result;

use super::changes::{self, Lane};
use crate::postgres::Session;

pub(super) const TABLE: &str = "freshet.owed_invalidations";

/// One write of at most a thousand documents.
pub struct Owed {
    /// The OID of the table that the keys belong to.
    pub table: u32,
    /// The documents that are written.
    pub keys: Vec<String>,
    /// Those of them whose cached responses must go.
    pub identifiers: Vec<String>,
}

/// Returns its id.
pub async fn add(session: &Session, collection: &str, owed: &Owed) -> Result<i64> {
    let sql = "
        INSERT INTO freshet.owed_invalidations (collection, source, keys, identifiers)
        VALUES ($1, $2::regclass, $3, $4) RETURNING id";
    session
        .value(
            sql,
            &[&collection, &owed.table, &owed.keys, &owed.identifiers],
        )
        .await
}

/// Copies the keys of these rows of the queue, if the SQL `condition` holds.
pub(crate) async fn add_changes_if(
    session: &Session,
    collection: &str,
    change_ids: &[i64],
    condition: &str,
) -> Result<()> {
    let sql = format!(
        "INSERT INTO freshet.owed_invalidations (collection, source, keys, identifiers)
         SELECT collection, source, keys, identifiers FROM {}
         WHERE collection = $1 AND lane IN (0, 1, 2) AND id = ANY ($2) AND source IS NOT NULL
            AND {condition}",
        changes::TABLE
    );
    session.run(&sql, &[&collection, &change_ids]).await
}

/// Moves all of the collection's into the queue of changes.
pub(crate) async fn queue_all(session: &Session, collection: &str) -> Result<()> {
    let sql = format!(
        "WITH taken AS (DELETE FROM freshet.owed_invalidations WHERE collection = $1 RETURNING *)
         INSERT INTO {} (collection, lane, purge, source, keys, identifiers)
         SELECT collection, {}, true, source, keys, identifiers FROM taken",
        changes::TABLE,
        Lane::Edits as i16
    );
    session.run(&sql, &[&collection]).await
}

/// The identifiers of those of `ids` that are still owed.
pub async fn identifiers(session: &Session, ids: &[i64]) -> Result<Vec<String>> {
    let sql = "SELECT unnest(identifiers) FROM freshet.owed_invalidations WHERE id = ANY ($1)";
    session.column(sql, &[&ids]).await
}

/// Call it once their invalidations are queued.
pub async fn delete(session: &Session, ids: &[i64]) -> Result<()> {
    session
        .run(
            "DELETE FROM freshet.owed_invalidations WHERE id = ANY ($1)",
            &[&ids],
        )
        .await
}

/// Deletes all of the collection's, and returns them.
pub async fn take_all(session: &Session, collection: &str) -> Result<Vec<Owed>> {
    let sql = "
        DELETE FROM freshet.owed_invalidations WHERE collection = $1
        RETURNING source::oid, keys, identifiers";
    let rows = session.rows(sql, &[&collection]).await?;
    Ok(rows
        .iter()
        .map(|row| Owed {
            table: row.get("source"),
            keys: row.get("keys"),
            identifiers: row.get("identifiers"),
        })
        .collect())
}
