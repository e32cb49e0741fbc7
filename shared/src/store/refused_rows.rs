//! The rows that any of several indices has refused, each once. It only reads `freshet.refusals`.

use anyhow::Result;
use serde::Serialize;

use super::refusals::TABLE;
use crate::postgres::Session;

/// Counting more would take too long for a page that polls.
pub const MOST_COUNTED_ROWS: i64 = 10_000;

/// One page of them, by key.
#[derive(Default, Serialize)]
pub struct RefusedRows {
    /// On all pages, up to `MOST_COUNTED_ROWS`.
    pub total: i64,
    /// Those of this page.
    pub rows: Vec<RefusedRow>,
    /// Whether a later page has more.
    pub has_more: bool,
}

/// With the reason that the oldest of the indices gave.
#[derive(Serialize)]
pub struct RefusedRow {
    /// Its key, which may not be its identifier.
    pub key: String,
    /// Why it was refused.
    pub reason: String,
}

impl RefusedRows {
    /// The first `limit` after the key `after`.
    pub async fn read(
        session: &Session,
        indices: &[i64],
        after: Option<&str>,
        limit: i64,
    ) -> Result<Self> {
        let sql = format!(
            "SELECT DISTINCT ON (key) key, reason FROM unnest($1) asked, LATERAL (
                SELECT key, reason FROM {TABLE} WHERE index_id = asked AND coalesce(key > $2, true)
                ORDER BY key LIMIT $3 + 1) refused
             ORDER BY key, asked LIMIT $3 + 1"
        );
        let found = session.rows(&sql, &[&indices, &after, &limit]).await?;
        let of_this_page = found.iter().take(limit.try_into()?);
        let rows = Vec::from_iter(of_this_page.map(|row| RefusedRow {
            key: row.get("key"),
            reason: row.get("reason"),
        }));
        let sql = format!(
            "SELECT least(count(DISTINCT key), $2) FROM unnest($1) asked, LATERAL (
                SELECT key FROM {TABLE} WHERE index_id = asked LIMIT $2) refused"
        );
        Ok(Self {
            total: session.value(&sql, &[&indices, &MOST_COUNTED_ROWS]).await?,
            has_more: found.len() > rows.len(),
            rows,
        })
    }
}
