//! `freshet.schema_changes`: what was noticed of each collection's source, and what was done about
//! it.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::postgres::Session;

pub(super) const TABLE: &str = "freshet.schema_changes";
const KEPT_FOR_EACH_COLLECTION: i64 = 100;

/// One row of the table.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct SchemaChange {
    /// What differed, for people.
    pub noticed: String,
    /// What freshet did, or what it leaves to the user.
    pub action: String,
    /// By the database's clock.
    pub noticed_at: DateTime<Utc>,
}

/// It also deletes the oldest, past a hundred.
pub async fn add(session: &Session, collection: &str, noticed: &str, action: &str) -> Result<()> {
    let sql = "
        WITH deleted AS (
            DELETE FROM freshet.schema_changes WHERE id IN (
                SELECT id FROM freshet.schema_changes WHERE collection = $1
                ORDER BY id DESC OFFSET $4 - 1))
        INSERT INTO freshet.schema_changes (collection, noticed, action) VALUES ($1, $2, $3)";
    session
        .run(
            sql,
            &[&collection, &noticed, &action, &KEPT_FOR_EACH_COLLECTION],
        )
        .await
}

/// The newest first.
pub async fn latest(session: &Session, collection: &str, limit: i64) -> Result<Vec<SchemaChange>> {
    let sql = "
        SELECT noticed, action, noticed_at FROM freshet.schema_changes
        WHERE collection = $1 ORDER BY id DESC LIMIT $2";
    let rows = session.rows(sql, &[&collection, &limit]).await?;
    let changes = rows.iter().map(|row| SchemaChange {
        noticed: row.get("noticed"),
        action: row.get("action"),
        noticed_at: row.get("noticed_at"),
    });
    Ok(changes.collect())
}
