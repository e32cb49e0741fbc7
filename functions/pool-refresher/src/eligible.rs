//! The query for the rows that may be given a task. It only reads.

use anyhow::Result;
use freshet_shared::source::{Reader, SourceQuery};
use freshet_shared::store::pool;

pub(crate) struct EligibleRow {
    pub key: String,
    pub identifier: String,
    pub revision: String,
}

/// Those of `keys` that have not been edited lately, nor been tried under `criteria`. The keys must
/// be well formed.
pub(crate) async fn eligible_rows(
    reader: &Reader,
    keys: &[String],
    criteria: &str,
) -> Result<Vec<EligibleRow>> {
    let SourceQuery {
        collection,
        table,
        key,
        identifier,
        revision,
        ..
    } = &reader.source;
    let edited_at = match &collection.pool.edited_column {
        Some(column) => table.sql(column)?,
        None => "NULL::timestamptz".into(),
    };
    let sql = format!(
        "SELECT key, identifier, revision FROM (
            SELECT {} AS key, {} AS identifier, {revision} COLLATE \"C\" AS revision FROM {} t
            WHERE {} AND ($2 = 0
                OR coalesce({edited_at} <= now() - make_interval(hours => $2::int4), true))
         ) candidate WHERE {}",
        key.text(),
        identifier.text(),
        table.name,
        key.among("$1"),
        pool::is_untried_sql(&collection.name, criteria),
    );
    let rows = reader
        .session()
        .rows(&sql, &[&keys, &collection.pool.min_hours_since_edit])
        .await?;
    Ok(rows
        .iter()
        .map(|row| EligibleRow {
            key: row.get("key"),
            identifier: row.get("identifier"),
            revision: row.get("revision"),
        })
        .collect())
}
