//! The three statements that a run sends to the table of scores: one counts the metrics' values,
//! one finds the stale rows, and one locks and writes some of those. It touches only Postgres.

use std::sync::Arc;

use anyhow::Result;
use freshet_shared::key::KeyRange;
use freshet_shared::postgres::{Param, Row, Session, quote_name, quote_text};

use crate::catalog::{Catalog, Planner};
use crate::formula;
use crate::metrics_table::Provider;
use crate::params::Params;
use crate::store::Histogram;
use crate::write_order::StaleRow;

/// Four bytes of page, two of slot and four of size.
const PLACE_BYTES: usize = 10;

/// One provider's rows in a range.
pub(crate) struct CountedValues {
    pub histogram: Histogram,
    pub rows: i64,
    /// Rows whose metric is no usable number.
    pub unreadable: i64,
    /// Whether any stored score differs from what the old constant gives.
    pub has_stale_score: bool,
}

/// One provider's rows among those that were scanned.
pub(crate) struct ScannedRows {
    pub provider: Arc<str>,
    pub rows: i64,
    pub unreadable: i64,
    pub stale: Vec<StaleRow>,
}

pub(crate) struct Statements<'a> {
    pub catalog: &'a Catalog<'a>,
    pub params: &'a Params,
}

impl Statements<'_> {
    pub async fn count_values(&self, range: &KeyRange) -> Result<Vec<CountedValues>> {
        // Grouping the text first leaves only the distinct values to be parsed and scored.
        let texts = format!(
            "SELECT provider, raw, min(constant) AS constant, count(*) AS frequency,
                count(old) AS with_score, min(old) AS lowest, max(old) AS highest
             FROM ({}) rows GROUP BY provider, raw",
            self.rows_sql(&self.catalog.key.within(range))?
        );
        let sql = format!(
            "SELECT provider,
                coalesce(array_agg(x) FILTER (WHERE x IS NOT NULL), '{{}}') AS values,
                coalesce(array_agg(frequency) FILTER (WHERE x IS NOT NULL), '{{}}') AS frequencies,
                sum(frequency)::int8 AS rows,
                coalesce(sum(frequency) FILTER (WHERE raw IS NOT NULL AND x IS NULL), 0)::int8
                    AS unreadable,
                bool_or(with_score NOT IN (0, frequency) OR {} OR {}) AS has_stale_score
             FROM ({}) scores GROUP BY provider",
            self.score_differs_from("lowest")?,
            self.score_differs_from("highest")?,
            formula::scored(&texts)
        );
        let rows = self
            .catalog
            .read(Planner::NeverSorts, &sql, &[&range.after, &range.through])
            .await?;
        let counted = rows.iter().map(|row| CountedValues {
            histogram: Histogram {
                provider: row.get("provider"),
                values: row.get("values"),
                frequencies: row.get("frequencies"),
            },
            rows: row.get("rows"),
            unreadable: row.get("unreadable"),
            has_stale_score: row.get("has_stale_score"),
        });
        Ok(counted.collect())
    }

    /// It locks no row.
    pub async fn scan_range(&self, range: &KeyRange) -> Result<Vec<ScannedRows>> {
        self.scan(
            &self.catalog.key.within(range),
            &[&range.after, &range.through],
        )
        .await
    }

    /// It locks no row.
    pub async fn scan_keys(&self, keys: &[String]) -> Result<Vec<ScannedRows>> {
        self.scan(&self.catalog.key.among("$1"), &[&keys]).await
    }

    /// Writes the scores of those of `keys` that no other transaction holds, and returns the keys
    /// that it wrote. Each score is worked out again from the row as it is locked.
    ///
    /// Rows are looked up by key, not by `ctid`, because only a lookup through an index clears a
    /// page of the dead versions that `write_order` counts on.
    pub async fn write_scores(&self, transaction: &Session, keys: &[&str]) -> Result<Vec<String>> {
        let Catalog {
            settings,
            table,
            key,
            ..
        } = self.catalog;
        // The subquery hides the keys from the planner, which would weigh each of them.
        let locked = format!(
            "{} FOR NO KEY UPDATE SKIP LOCKED",
            self.rows_sql(&key.among("(SELECT $1)"))?
        );
        let scored = formula::scored(&locked);
        let is_stale = self.score_differs_from("old")?;
        let mut assignments = format!("{} = s.score", quote_name(&settings.score_column));
        if let Some(column) = &settings.touch_column {
            assignments += &format!(", {} = now()", quote_name(column));
        }
        let mut is_its_row = key.equals_single_value("s.key");
        if self.catalog.sees_places {
            is_its_row += " AND t.ctid = s.place";
        }
        let sql = format!(
            "WITH scored AS MATERIALIZED (
                SELECT key, place, score FROM ({scored}) scores WHERE {is_stale}),
             written AS (
                UPDATE {} t SET {assignments} FROM scored s WHERE {is_its_row} RETURNING s.key)
             SELECT array_agg(key::text) FROM written",
            table.name
        );
        let written: Option<Vec<String>> = transaction.value(&sql, &[&keys]).await?;
        Ok(written.unwrap_or_default())
    }

    async fn scan(&self, condition: &str, values: &[&dyn Param]) -> Result<Vec<ScannedRows>> {
        let sql = format!(
            "SELECT provider, count(*) AS rows, count(raw) - count(x) AS unreadable,
                array_agg(key::text) FILTER (WHERE is_stale) AS stale_keys,
                string_agg(tidsend(place) || int4send(size), '') FILTER (WHERE is_stale) AS places
             FROM (SELECT *, {} AS is_stale FROM ({}) scores OFFSET 0) rows GROUP BY provider",
            self.score_differs_from("old")?,
            formula::scored(&self.rows_sql(condition)?)
        );
        Ok(self
            .catalog
            .read(Planner::Default, &sql, values)
            .await?
            .iter()
            .map(scanned_rows)
            .collect())
    }

    /// The run's rows that meet `condition`, as `key`, `provider`, `raw` (the metric as text),
    /// `constant`, `old` (the stored score), `place` and `size`.
    fn rows_sql(&self, condition: &str) -> Result<String> {
        let Catalog {
            settings, table, ..
        } = self.catalog;
        let key = self.catalog.key.single_value();
        let provider = self.provider_sql()?;
        let raw = match &settings.metadata_column {
            Some(column) => {
                let metric = self.by_provider("text", |each| Ok(quote_text(&each.metric)))?;
                format!("{}::jsonb ->> {metric}", table.sql(column)?)
            }
            None => self.by_provider("text", |each| {
                Ok(format!("{}::text", table.sql(&each.metric)?))
            })?,
        };
        let constant = self.by_provider("float8", |each| {
            Ok(each
                .constant
                .map_or("NULL".into(), |constant| format!("'{constant:e}'::float8")))
        })?;
        let old = table.sql(&settings.score_column)?;
        let place = if self.catalog.sees_places {
            "t.ctid"
        } else {
            "NULL::tid"
        };
        let size = if self.catalog.sees_places {
            self.size_sql()
        } else {
            "0".into()
        };
        let names =
            Vec::from_iter(self.params.providers.keys().map(|name| quote_text(name))).join(", ");
        Ok(format!(
            "SELECT {key} AS key, {provider} AS provider, ({raw}) COLLATE \"C\" AS raw,
                {constant} AS constant, {old} AS old, {place} AS place, {size} AS size
             FROM {} t WHERE {provider} = ANY (ARRAY[{names}]::text[]) AND {condition}",
            table.name
        ))
    }

    fn provider_sql(&self) -> Result<String> {
        match &self.catalog.settings.provider_column {
            Some(column) => Ok(format!("{}::text", self.catalog.table.sql(column)?)),
            None => Ok("'all'::text".into()),
        }
    }

    /// A `CASE` that gives each row its provider's value. The last arm gives it a type where there
    /// is no other.
    fn by_provider(
        &self,
        sql_type: &str,
        value: impl Fn(&Provider) -> Result<String>,
    ) -> Result<String> {
        let mut sql = format!("CASE {}", self.provider_sql()?);
        for (name, provider) in &self.params.providers {
            sql += &format!(" WHEN {} THEN {}", quote_text(name), value(provider)?);
        }
        Ok(format!("{sql} WHEN NULL THEN NULL::{sql_type} END"))
    }

    /// The bytes by which rows differ. The size of the whole row would fetch every value that is
    /// stored out of line.
    fn size_sql(&self) -> String {
        let mut sum = String::from("0");
        for column in &self.catalog.table.columns {
            if column.is_array
                || ["text", "varchar", "json", "jsonb"].contains(&column.base_type.as_str())
            {
                sum += &format!(
                    " + coalesce(pg_column_size(t.{}), 0)",
                    quote_name(&column.name)
                );
            }
        }
        sum
    }

    /// The condition for `score` to be worth writing over `old`.
    fn score_differs_from(&self, old: &str) -> Result<String> {
        let settings = self.catalog.settings;
        // Compared as the column would store it, or a `real` column would be written again on every
        // run.
        let stored_type = &self
            .catalog
            .table
            .column(&settings.score_column)?
            .declared_type;
        let tolerance = settings.tolerance;
        Ok(format!(
            "(score::{stored_type} IS DISTINCT FROM {old} \
             AND coalesce(abs(score - {old}) >= '{tolerance:e}'::float8, true))"
        ))
    }
}

fn scanned_rows(row: &Row) -> ScannedRows {
    let provider: Arc<str> = row.get::<_, &str>("provider").into();
    let keys: Option<Vec<String>> = row.get("stale_keys");
    let places: Option<&[u8]> = row.get("places");
    let mut places = places.unwrap_or_default().chunks_exact(PLACE_BYTES);
    let number = |bytes: Option<&[u8; 4]>| bytes.map_or(0, |bytes| u32::from_be_bytes(*bytes));
    let mut stale = Vec::new();
    for key in keys.unwrap_or_default() {
        let place = places.next().unwrap_or_default();
        stale.push(StaleRow {
            provider: provider.clone(),
            key,
            page: number(place.first_chunk()),
            size: number(place.last_chunk()),
        });
    }
    ScannedRows {
        provider,
        rows: row.get("rows"),
        unreadable: row.get("unreadable"),
        stale,
    }
}
