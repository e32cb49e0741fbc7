//! Streams rows out of Postgres and through the builder, a bounded page at a time. It only reads
//! Postgres.

use std::sync::Arc;

use anyhow::Result;

use super::checksum::ROW_HASH;
use super::query::Fact;
use super::vectors::IndexModel;
use super::{Page, ReadCursor, SourceQuery, Table, TableKind, row_size};
use crate::document::CompiledRules;
use crate::fingerprint::Patterns;
use crate::key::KeyRange;
use crate::postgres::{self, Postgres, Row, Session, Transaction};
use crate::settings::{Collection, Settings};

const MAX_PAGE_ROWS: usize = 9000;
const GUESSED_ROW_BYTES: usize = 1500;
/// A table that was just loaded has no statistics, and would be scanned or sorted for each page.
const BY_INDEX_ONLY: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_sort = off;";

/// For a query that must sort. Without a sort, Postgres would read a whole index for its order.
const WITHOUT_SCANS: &str = "SET LOCAL enable_seqscan = off;";

/// Reads one table as documents. It holds no lock and no snapshot between its statements, and each
/// of them fails if the table has been renamed or replaced.
pub struct Reader {
    // Never opened, and public only because it was released so. Use `session`.
    #[doc(hidden)]
    pub transaction: Transaction,
    /// The SQL that it runs.
    pub source: SourceQuery,
    /// The terms and fingerprint rules that it applies.
    pub rules: CompiledRules,
    /// The fields whose texts each `BuiltDocument` keeps. None at first.
    pub kept_fields: Vec<String>,
    /// The notes on fields that its index has and its table lacks. None at first.
    pub(crate) gone_fields: Vec<String>,
    /// At first that of the settings. The reader of an index gets the index's own.
    pub(crate) model: Option<IndexModel>,
    /// For work beside the table's own session.
    pub(crate) postgres: Postgres,
    pub(super) patterns: Arc<Patterns>,
    pub(super) page_bytes: usize,
    average_row_bytes: usize,
    pub(super) max_row_bytes: i64,
}

/// A page, before it is known which keys it covers.
pub(super) struct Fetched {
    pub page: Page,
    /// The last key that it accounts for, unless it accounts for all that was asked.
    pub stopped_after: Option<String>,
}

impl Reader {
    /// `None` if there is no table with this OID any more.
    pub async fn of_table(
        postgres: &Postgres,
        settings: &Settings,
        collection: &Collection,
        oid: u32,
        rules: CompiledRules,
    ) -> Result<Option<Reader>> {
        let mut session = postgres.source_session(collection).await?;
        let Some(table) = Table::by_oid(&session, oid).await? else {
            return Ok(None);
        };
        let source = SourceQuery::bind(&session, collection, table).await?;
        let more_settings = match source.table.kind {
            TableKind::View => "",
            _ if source.key.is_composite() || !collection.include.is_empty() => WITHOUT_SCANS,
            _ => BY_INDEX_ONLY,
        };
        session.expect_table(&source.table.name, oid, more_settings);
        Ok(Some(Reader {
            transaction: session.into_transaction(),
            postgres: postgres.clone(),
            source,
            patterns: Patterns::of(&rules.fingerprints)?,
            rules,
            kept_fields: Vec::new(),
            gone_fields: Vec::new(),
            model: collection.text_recipe().map(|recipe| IndexModel {
                recipe,
                dimensions: None,
            }),
            page_bytes: settings.bulk.request_bytes,
            average_row_bytes: GUESSED_ROW_BYTES,
            max_row_bytes: settings.max_row_bytes,
        }))
    }

    /// Its connection, for other statements on the same table.
    pub fn session(&self) -> &Session {
        &self.transaction
    }

    /// The next page, by key. The last one may be empty.
    pub async fn next(&mut self, cursor: &mut ReadCursor<'_>) -> Result<Option<Page>> {
        let mut page = self.read_page(cursor).await?;
        if let Some(page) = &mut page
            && !page.entries.is_empty()
        {
            self.average_row_bytes = page.bytes() / page.entries.len();
            self.add_vectors(page).await?;
        }
        Ok(page)
    }

    pub(super) async fn read_page(&self, cursor: &mut ReadCursor<'_>) -> Result<Option<Page>> {
        if cursor.is_exhausted {
            return Ok(None);
        }
        // Rows past the byte limit are thrown away, so ask for a little less than should fit.
        let row_bytes = self.average_row_bytes + self.vector_bytes();
        let limit = (self.page_bytes / row_bytes * 9 / 10).clamp(1, MAX_PAGE_ROWS);
        let Fetched {
            mut page,
            stopped_after,
        } = match self.fetch(cursor, limit).await {
            Err(error) if postgres::may_come_from_a_row(&error) => {
                self.fetch_readable(cursor, limit).await?
            }
            other => other?,
        };
        cursor.is_exhausted = stopped_after.is_none();
        page.covers = cursor.range.up_to(stopped_after.as_deref());
        cursor.range.after.clone_from(&page.covers.through);
        Ok(Some(page))
    }

    /// One query for the cursor's first `limit` rows, and any more that have the last one's key.
    pub(super) async fn fetch(&self, cursor: &ReadCursor<'_>, limit: usize) -> Result<Fetched> {
        let sql = self.source.page_sql(cursor, limit, self.max_row_bytes)?;
        let mut retry = self.session().lock_retry();
        loop {
            match self.try_fetch(&sql, cursor, limit).await {
                Ok(fetched) => return Ok(fetched),
                Err(error) => retry.pause_after(error).await?,
            }
        }
    }

    async fn try_fetch(&self, sql: &str, cursor: &ReadCursor<'_>, limit: usize) -> Result<Fetched> {
        let keys = cursor.keys.map(|keys| self.source.key.castable(keys));
        let expected_rows = keys.as_ref().map_or(limit, |keys| keys.len().min(limit));
        let mut page = Page::with_capacity(self.average_row_bytes * expected_rows * 11 / 10);
        let mut is_full = false;
        let mut add_row = |row: Row| {
            // Rows that share a key must not be split between two pages.
            if !is_full && page.bytes() >= self.page_bytes {
                is_full = page.last_key() != Some(row.try_get(Fact::Key.position())?);
            }
            if is_full {
                Ok(())
            } else {
                self.build(&row, &mut page)
            }
        };
        let KeyRange { after, through } = &cursor.range;
        let rows = self
            .session()
            .each_row(
                sql,
                &[after, through, &keys, &cursor.provider],
                &mut add_row,
            )
            .await?;
        let has_more = is_full || rows >= limit as u64;
        let stopped_after = page.last_key().filter(|_| has_more).map(String::from);
        Ok(Fetched {
            page,
            stopped_after,
        })
    }
}

impl SourceQuery {
    /// Gives the select list and then the row's hash. Its parameters are the two ends of the
    /// cursor's range, its keys and its provider.
    pub(super) fn page_sql(
        &self,
        cursor: &ReadCursor<'_>,
        limit: usize,
        max_row_bytes: i64,
    ) -> Result<String> {
        let mut rows = self.indexed_rows_in(&cursor.range);
        if cursor.keys.is_some() {
            rows += &format!(" AND {}", self.key.among("$3"));
        }
        if cursor.provider.is_some()
            && let Some(field) = &self.collection.provider_field
        {
            rows += &format!(" AND {}::text = $4", self.table.sql(field)?);
        }
        let select = self.checked_select_list(max_row_bytes);
        let hash = row_size::value_after_check(self, max_row_bytes, ROW_HASH);
        let order = self.key.order();
        let names = row_size::column_names(self);
        Ok(format!(
            "SELECT r.*, {hash} FROM (SELECT {select} {rows} ORDER BY {order} \
             FETCH FIRST {limit} ROWS WITH TIES) r ({names})"
        ))
    }

    /// The `FROM` and `WHERE` clauses. The range's ends are parameters 1 and 2.
    pub(super) fn indexed_rows_in(&self, range: &KeyRange) -> String {
        format!(
            "FROM {} t WHERE {} AND {}",
            self.table.name,
            self.key.within(range),
            self.indexed
        )
    }

    /// The select list, which fails for a row that is stored in more than `max_row_bytes`.
    pub(super) fn checked_select_list(&self, max_row_bytes: i64) -> String {
        self.select_list(&row_size::key_after_check(self, max_row_bytes))
    }
}
