//! Cuts a table into key ranges from a sample of its pages. A range that comes out too large is cut by its worker.

use anyhow::Result;

use super::{Key, Table, TableKind};
use crate::key::KeyRange;
use crate::postgres::Session;

const PILOT_PAGES: f64 = 32.0;
const PAGES_PER_RANGE: f64 = 12.0;
const MAX_SAMPLED_PAGES: f64 = 100_000.0;
const MAX_CUTS_AT_ONCE: i64 = 32;

pub async fn estimate_rows(session: &Session, table: &Table) -> Result<i64> {
    let pages = pages(session, table).await?;
    if pages == 0.0 {
        return Ok(0);
    }
    let share = (PILOT_PAGES / pages).min(1.0);
    let sql = format!("SELECT count(*) FROM {} TABLESAMPLE SYSTEM ($1) REPEATABLE (1)", table.name);
    Ok((session.value::<i64>(&sql, &[&(share * 100.0)]).await? as f64 / share) as i64)
}

/// Ranges of about `range_rows` rows that cover every possible key.
pub async fn ranges(session: &Session, table: &Table, key: &Key, range_rows: i64) -> Result<Vec<KeyRange>> {
    let count = (estimate_rows(session, table).await? + range_rows - 1) / range_rows;
    if count < 2 {
        return Ok(vec![KeyRange::default()]);
    }
    let share = ((count as f64 * PAGES_PER_RANGE).min(MAX_SAMPLED_PAGES) / pages(session, table).await?).min(0.5);
    let fractions: Vec<f64> = (1..count).map(|cut| cut as f64 / count as f64).collect();
    let sql = format!(
        "SELECT (percentile_disc($2) WITHIN GROUP (ORDER BY {}))::text[] FROM {} t TABLESAMPLE SYSTEM ($1) REPEATABLE (2)",
        key.sql, table.name
    );
    let mut boundaries =
        session.value::<Option<Vec<String>>>(&sql, &[&(share * 100.0), &fractions]).await?.unwrap_or_default();
    boundaries.dedup();
    Ok(KeyRange::default().cut(boundaries))
}

/// Where to cut a range that holds more than twice `range_rows`; empty for any other. It reads only the key's index.
pub async fn cuts(
    session: &Session,
    table: &Table,
    key: &Key,
    range: &KeyRange,
    range_rows: i64,
) -> Result<Vec<String>> {
    let (mut rest, mut cuts) = (range.clone(), Vec::new());
    for _ in 0..MAX_CUTS_AT_ONCE {
        let nth = |offset: i64| {
            let (column, within) = (&key.sql, key.within(&rest));
            format!("(SELECT {column} FROM {} t WHERE {within} ORDER BY {column} OFFSET {offset} LIMIT 1)", table.name)
        };
        let (middle, far) = (nth(range_rows - 1), nth(2 * range_rows));
        let sql = format!("SELECT CASE WHEN {far} IS NOT NULL THEN nullif({middle}::text, $2) END");
        let Some(cut) = session.value::<Option<String>>(&sql, &[&rest.after, &rest.through]).await? else { break };
        rest.after = Some(cut.clone());
        cuts.push(cut);
    }
    Ok(cuts)
}

async fn pages(session: &Session, table: &Table) -> Result<f64> {
    if table.kind == TableKind::View {
        return Ok(0.0);
    }
    let sql = "WITH RECURSIVE parts (relid) AS (SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = relid)
               SELECT coalesce(sum(pg_relation_size(relid)), 0)::float8 / current_setting('block_size')::float8 FROM parts";
    session.value(sql, &[&table.oid]).await
}
