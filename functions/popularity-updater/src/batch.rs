//! The two statements of scoring: one finds the stale rows, and one locks and writes some of them.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::postgres::{Param, quote_name};

use crate::providers::Params;
use crate::report::Tally;
use crate::turns::Stale;
use crate::{Catalog, formula};

#[derive(Default)]
pub(crate) struct Survey {
    pub stale: Vec<Stale>,
    pub unchanged: Counts,
    pub unreadable: Counts,
}

impl Survey {
    /// Reads the rows that meet `condition`, and locks none.
    pub async fn extend(
        &mut self,
        catalog: &Catalog<'_>,
        params: &Params,
        condition: &str,
        values: &[&dyn Param],
    ) -> Result<()> {
        let sql = format!(
            "SELECT provider, count(*), count(raw) - count(x), array_agg(key::text) FILTER (WHERE is_stale),
                    string_agg(tidsend(place) || int4send(size), '') FILTER (WHERE is_stale)
             FROM (SELECT *, {} AS is_stale FROM ({}) scores OFFSET 0) rows GROUP BY provider",
            catalog.score_differs_from("old")?,
            formula::scored(&params.rows_sql(catalog, condition)?)
        );
        let rows = catalog.read("", &sql, values).await?;
        for row in &rows {
            let (provider, keys) = (row.get::<_, &str>(0), row.get::<_, Option<Vec<String>>>(3).unwrap_or_default());
            Tally::Unchanged.add(&mut self.unchanged, provider, row.get::<_, i64>(1) - keys.len() as i64);
            Tally::Unreadable.add(&mut self.unreadable, provider, row.get(2));
            let provider: Arc<str> = provider.into();
            // Four bytes of page, two of slot and four of size.
            let mut places = row.get::<_, Option<&[u8]>>(4).unwrap_or_default().chunks_exact(10);
            for key in keys {
                let place = places.next().unwrap_or_default();
                let number = |bytes: Option<&[u8; 4]>| bytes.map_or(0, |bytes| u32::from_be_bytes(*bytes));
                let (page, size) = (number(place.first_chunk()), number(place.last_chunk()));
                self.stale.push(Stale { provider: provider.clone(), key, page, size });
            }
        }
        Ok(())
    }
}

/// One transaction. It passes over locked rows and gives way to a locked table, so it can be in no deadlock.
/// Returns the rows that it did not write: those held by another, and those that have changed since the survey.
pub(crate) async fn write(
    catalog: &Catalog<'_>,
    params: &Params,
    rows: &[Stale],
    counts: &mut Counts,
) -> Result<Vec<Stale>> {
    let keys: Vec<&str> = rows.iter().map(|row| row.key.as_str()).collect();
    let changed = catalog.retry_while_locked(|| write_scores(catalog, params, &keys)).await?;
    let changed: HashSet<&str> = changed.iter().map(String::as_str).collect();
    let (written, left): (Vec<&Stale>, Vec<&Stale>) = rows.iter().partition(|row| changed.contains(row.key.as_str()));
    Tally::Changed.add_rows(counts, written);
    Ok(left.into_iter().cloned().collect())
}

/// Returns the keys that it wrote.
async fn write_scores(catalog: &Catalog<'_>, params: &Params, keys: &[&str]) -> Result<Vec<String>> {
    let transaction = catalog.begin().await?;
    if catalog.indexed_table.is_some() {
        transaction.silence_triggers(&catalog.collection.name).await?;
    }
    let changed: Option<Vec<String>> = transaction.value(&write_sql(catalog, params)?, &[&keys]).await?;
    let changed = changed.unwrap_or_default();
    let change = Change { collection: &catalog.collection.name, lane: Lane::Bulk, purge: false };
    match catalog.indexed_table {
        Some(_) if catalog.is_keyed_by_identifier => change.queue_identifiers(&transaction, &changed).await?,
        Some(table) => change.queue_keys(&transaction, table, &changed).await?,
        None => {}
    }
    transaction.commit().await.map(|()| changed)
}

/// Each score is worked out again from the row as it is locked. Rows are looked up by key, not by `ctid`, because only
/// a lookup through an index clears a page of the dead versions that `turns` counts on.
fn write_sql(catalog: &Catalog<'_>, params: &Params) -> Result<String> {
    let (settings, table, key) = (catalog.settings, &catalog.table.name, &catalog.key.sql);
    // The subquery hides the keys from the planner, which would weigh each of them.
    let locked =
        format!("{} FOR NO KEY UPDATE SKIP LOCKED", params.rows_sql(catalog, &catalog.key.among("(SELECT $1)"))?);
    let same_place = if catalog.sees_places { " AND t.ctid = s.place" } else { "" };
    let touch =
        settings.touch_column.as_ref().map(|column| format!(", {} = now()", quote_name(column))).unwrap_or_default();
    Ok(format!(
        "WITH scored AS MATERIALIZED (SELECT key, place, score FROM ({}) scores WHERE {}),
         written AS (UPDATE {table} t SET {} = s.score{touch} FROM scored s WHERE {key} = s.key{same_place} RETURNING s.key)
         SELECT array_agg(key::text) FROM written",
        formula::scored(&locked),
        catalog.score_differs_from("old")?,
        quote_name(&settings.score_column)
    ))
}
