//! Cuts a table into key ranges, from a sample of its pages. It only reads.
//!
//! A range that comes out too large is cut again by its worker.

use anyhow::Result;

use super::{Table, TableKind};
use crate::key::{KeyRange, KeySpec};
use crate::postgres::Session;

const PILOT_PAGES: f64 = 32.0;
const PAGES_PER_RANGE: f64 = 12.0;
const MAX_SAMPLED_PAGES: f64 = 100_000.0;
const MAX_CUTS_AT_ONCE: i64 = 32;

/// From a few pages. It is 0 for a view.
pub async fn estimate_rows(session: &Session, table: &Table) -> Result<i64> {
    let pages = count_pages(session, table).await?;
    if pages == 0.0 {
        return Ok(0);
    }
    let share = (PILOT_PAGES / pages).min(1.0);
    let sql = format!(
        "SELECT count(*) FROM {} TABLESAMPLE SYSTEM ($1) REPEATABLE (1)",
        table.name
    );
    let sampled: i64 = session.value(&sql, &[&(share * 100.0)]).await?;
    Ok((sampled as f64 / share) as i64)
}

/// Ranges of about `range_rows` rows that cover every possible key.
pub async fn ranges(
    session: &Session,
    table: &Table,
    key: &KeySpec,
    range_rows: i64,
) -> Result<Vec<KeyRange>> {
    let count = (estimate_rows(session, table).await? + range_rows - 1) / range_rows;
    if count < 2 {
        return Ok(vec![KeyRange::default()]);
    }
    let sampled_pages = (count as f64 * PAGES_PER_RANGE).min(MAX_SAMPLED_PAGES);
    let share = (sampled_pages / count_pages(session, table).await?).min(0.5);
    let fractions: Vec<f64> = (1..count).map(|cut| cut as f64 / count as f64).collect();
    let sql = format!(
        "SELECT (SELECT array_agg(keys[ceil(fraction * cardinality(keys))] ORDER BY fraction)
                 FROM unnest($2) fraction WHERE keys IS NOT NULL)
         FROM (SELECT array_agg({} ORDER BY {}) AS keys
               FROM {} t TABLESAMPLE SYSTEM ($1) REPEATABLE (2) WHERE {}) sample",
        key.text(),
        key.order(),
        table.name,
        key.is_present()
    );
    let boundaries: Option<Vec<String>> =
        session.value(&sql, &[&(share * 100.0), &fractions]).await?;
    let mut boundaries = boundaries.unwrap_or_default();
    boundaries.dedup();
    Ok(KeyRange::default().cut(boundaries))
}

/// Where to cut a range that holds more than twice `range_rows`, and empty for any other. It reads
/// only the key's index.
pub async fn cuts(
    session: &Session,
    table: &Table,
    key: &KeySpec,
    range: &KeyRange,
    range_rows: i64,
) -> Result<Vec<String>> {
    let mut rest = range.clone();
    let mut cuts = Vec::new();
    for _ in 0..MAX_CUTS_AT_ONCE {
        let middle = nth_key_sql(table, key, &rest, range_rows - 1);
        let far = nth_key_sql(table, key, &rest, 2 * range_rows);
        let sql = format!("SELECT CASE WHEN {far} IS NOT NULL THEN nullif({middle}, $2) END");
        let cut: Option<String> = session.value(&sql, &[&rest.after, &rest.through]).await?;
        let Some(cut) = cut else { break };
        rest.after = Some(cut.clone());
        cuts.push(cut);
    }
    Ok(cuts)
}

/// The last key of the range's first `rows` rows, or `None` if it has fewer.
pub async fn key_after_rows(
    session: &Session,
    table: &Table,
    key: &KeySpec,
    range: &KeyRange,
    rows: i64,
) -> Result<Option<String>> {
    let sql = format!("SELECT {}", nth_key_sql(table, key, range, rows - 1));
    session.value(&sql, &[&range.after, &range.through]).await
}

/// As text. The subquery spares Postgres printing each key that it passes over.
fn nth_key_sql(table: &Table, key: &KeySpec, range: &KeyRange, offset: i64) -> String {
    format!(
        "(SELECT {} FROM (SELECT {} FROM {} t WHERE {} ORDER BY {} OFFSET {offset} LIMIT 1) t)",
        key.text(),
        key.column_list(),
        table.name,
        key.within(range),
        key.order()
    )
}
/// Those of its partitions and of the tables that inherit from it count too.
async fn count_pages(session: &Session, table: &Table) -> Result<f64> {
    if table.kind == TableKind::View {
        return Ok(0.0);
    }
    let sql = "
        WITH RECURSIVE parts (relid) AS (
            SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = relid)
        SELECT coalesce(sum(pg_relation_size(relid)), 0)::float8
            / current_setting('block_size')::float8
        FROM parts";
    session.value(sql, &[&table.oid]).await
}
