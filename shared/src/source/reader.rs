//! Streams rows out of Postgres and through the builder, a bounded page at a time.

use std::collections::HashSet;

use anyhow::Result;

use super::checksum::{Checksum, Checksums, ROW_HASH};
use super::{Page, Source, Table, TableKind, row_size};
use crate::document::Rules;
use crate::key::KeyRange;
use crate::postgres::{self, Row, Transaction};
use crate::runtime::Call;
use crate::settings::Collection;

const MAX_PAGE_ROWS: usize = 9000;

/// A table that was just loaded has no statistics, and would be scanned or sorted for each page.
const BY_INDEX_ONLY: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_sort = off;";

/// What is left to read. `Reader::next` moves it on.
#[derive(Default)]
pub struct Selection<'a> {
    pub range: KeyRange,
    pub keys: Option<&'a [String]>,
    pub provider: Option<&'a str>,
    pub is_exhausted: bool,
}

impl<'a> Selection<'a> {
    pub fn range(range: &KeyRange) -> Self {
        Self { range: range.clone(), ..Self::default() }
    }

    /// The last key read, unless all have been.
    pub fn stopped_after(&self) -> Option<String> {
        self.range.after.clone().filter(|_| !self.is_exhausted)
    }

    pub fn keys(keys: &'a [String]) -> Self {
        Self { keys: Some(keys), is_exhausted: keys.is_empty(), ..Self::default() }
    }
}

/// It holds no lock and no snapshot between its statements. Each fails if the table has been renamed or replaced.
pub struct Reader {
    /// Never opened: each statement on it commits by itself.
    pub transaction: Transaction,
    pub source: Source,
    pub rules: Rules,
    pub kept_fields: Vec<String>,
    pub(super) page_bytes: usize,
    row_bytes: usize,
    max_row_bytes: i64,
}

/// A page, before it is known which keys it covers.
pub(super) struct Fetched {
    pub page: Page,
    /// The last key that it accounts for, unless that is all of the selection.
    pub stopped_after: Option<String>,
}

impl Reader {
    /// `None` if the table is gone.
    pub async fn open(call: &Call, collection: &Collection, oid: u32, rules: Rules) -> Result<Option<Reader>> {
        let mut session = call.source_session(collection).await?;
        let Some(table) = Table::by_oid(&session, oid).await? else { return Ok(None) };
        let source = Source::bind(&session, collection, table).await?;
        let more_settings = if source.table.kind == TableKind::View { "" } else { BY_INDEX_ONLY };
        session.expect_table(&source.table.name, oid, more_settings);
        Ok(Some(Reader {
            transaction: session.into_transaction(),
            source,
            rules,
            kept_fields: Vec::new(),
            page_bytes: call.settings.bulk.request_bytes,
            row_bytes: 1500,
            max_row_bytes: call.settings.max_row_bytes,
        }))
    }

    pub async fn close(self) -> Result<()> {
        self.transaction.commit().await
    }

    /// The next page, by key. The last one may be empty.
    pub async fn next(&mut self, selection: &mut Selection<'_>) -> Result<Option<Page>> {
        let page = self.read_page(selection).await?;
        if let Some(average) = page.as_ref().and_then(|page| page.bytes().checked_div(page.entries.len())) {
            self.row_bytes = average;
        }
        Ok(page)
    }

    async fn read_page(&self, selection: &mut Selection<'_>) -> Result<Option<Page>> {
        if selection.is_exhausted {
            return Ok(None);
        }
        // Rows past the byte limit are thrown away, so ask for a little less than should fit.
        let limit = (self.page_bytes / self.row_bytes * 9 / 10).clamp(1, MAX_PAGE_ROWS);
        let Fetched { mut page, stopped_after } = match self.fetch(selection, limit).await {
            Err(error) if postgres::may_come_from_a_row(&error) => self.fetch_readable(selection, limit).await?,
            other => other?,
        };
        selection.is_exhausted = stopped_after.is_none();
        page.covers = selection.range.up_to(stopped_after.as_deref());
        selection.range.after.clone_from(&page.covers.through);
        Ok(Some(page))
    }

    /// One query for the selection's first `limit` rows, and any more that have the last one's key.
    pub(super) async fn fetch(&self, selection: &Selection<'_>, limit: usize) -> Result<Fetched> {
        let source = &self.source;
        let keys = selection.keys.map(|keys| source.key.key_type.castable(keys));
        let mut from = self.from(&selection.range);
        if keys.is_some() {
            from += &format!(" AND {}", source.key.among("$3"));
        }
        if let Some(field) = source.collection.provider_field.as_ref().filter(|_| selection.provider.is_some()) {
            from += &format!(" AND {}::text = $4", source.table.sql(field)?);
        }
        let sql = format!(
            "SELECT r.*, {} FROM (SELECT {} {from} ORDER BY {} FETCH FIRST {limit} ROWS WITH TIES) r ({})",
            row_size::value_after_check(source, self.max_row_bytes, ROW_HASH),
            self.select(),
            source.key.sql,
            row_size::column_names(source),
        );
        let KeyRange { after, through } = &selection.range;
        let expected_bytes = self.row_bytes * keys.as_ref().map_or(limit, |keys| keys.len().min(limit));

        let mut retry = self.transaction.lock_retry();
        loop {
            let mut page = Page::with_capacity(expected_bytes * 11 / 10);
            let mut is_cut = false;
            let mut add_row = |row: Row| {
                is_cut = is_cut || page.bytes() >= self.page_bytes && page.last_key() != Some(row.try_get(0)?);
                if is_cut { Ok(()) } else { self.build(&row, &mut page) }
            };
            match self.transaction.each_row(&sql, &[after, through, &keys, &selection.provider], &mut add_row).await {
                Err(error) => retry.pause_after(error).await?,
                Ok(rows) => {
                    let has_more = is_cut || rows >= limit as u64;
                    let stopped_after = page.last_key().filter(|_| has_more).map(String::from);
                    return Ok(Fetched { page, stopped_after });
                }
            }
        }
    }

    /// The checksum that reading the range would give. Unless a row is unreadable, none is fetched.
    pub async fn checksum(&self, range: &KeyRange) -> Result<Checksum> {
        match self.checksum_with(range, "").await? {
            Some(checksum) => Ok(checksum),
            None => Ok(self.read_through(Selection::range(range)).await?.checksum),
        }
    }

    /// Whether reading the range would give these checksums. A range with an unreadable row never counts as unchanged.
    pub async fn is_unchanged(&self, range: &KeyRange, stamped: &Checksums) -> Result<bool> {
        if let Some(head) = stamped.head {
            let first_rows = format!("ORDER BY {} LIMIT {}", self.source.key.sql, head.rows);
            if self.checksum_with(range, &first_rows).await? != Some(head) {
                return Ok(false);
            }
        }
        Ok(self.checksum_with(range, "").await? == Some(stamped.whole))
    }

    /// `None` if a row is unreadable.
    async fn checksum_with(&self, range: &KeyRange, ending: &str) -> Result<Option<Checksum>> {
        let rows = format!("SELECT {} {} {ending}", self.select(), self.from(range));
        let sql = format!("SELECT count(*) AS rows, coalesce(bit_xor({ROW_HASH}), 0) AS hash FROM ({rows}) r");
        let row = unless_unreadable(self.transaction.row(&sql, &[&range.after, &range.through]).await)?;
        Ok(row.map(|row| Checksum { rows: row.get("rows"), hash: row.get("hash") }))
    }

    pub async fn count(&self, range: &KeyRange) -> Result<i64> {
        let sql = format!("SELECT count(*) {}", self.from(range));
        match unless_unreadable(self.transaction.value(&sql, &[&range.after, &range.through]).await)? {
            Some(count) => Ok(count),
            None => Ok(self.checksum(range).await?.rows),
        }
    }

    pub async fn keys(&self, range: &KeyRange) -> Result<Vec<String>> {
        let sql = format!("SELECT {} {}", self.source.key.text(), self.from(range));
        match unless_unreadable(self.transaction.column(&sql, &[&range.after, &range.through]).await)? {
            Some(keys) => Ok(keys),
            None => Ok(Vec::from_iter(self.read_through(Selection::range(range)).await?.keys)),
        }
    }

    pub async fn without_document(&self, keys: &[String]) -> Result<Vec<String>> {
        let (key, from) = (&self.source.key, self.from(&KeyRange::default()));
        let sql = format!("SELECT unnest($1) EXCEPT SELECT {} {from} AND {}", key.text(), key.among("$2"));
        let castable = key.key_type.castable(keys);
        if let Some(found) = unless_unreadable(self.transaction.column(&sql, &[&keys, &castable]).await)? {
            return Ok(found);
        }
        let readable = self.read_through(Selection::keys(keys)).await?.keys;
        Ok(keys.iter().filter(|key| !readable.contains(*key)).cloned().collect())
    }

    /// The key and identifier of each row with one of these keys or identifiers, indexed or not.
    pub async fn works(&self, keys: &[String], identifiers: &[String]) -> Result<Vec<(String, String)>> {
        let Source { key, identifier, table, .. } = &self.source;
        let mut works = Vec::new();
        for (column, values) in
            [(key, keys), (identifier, identifiers)].into_iter().filter(|(_, values)| !values.is_empty())
        {
            let sql = format!(
                "SELECT {}, {} FROM {} t WHERE {}",
                key.text(),
                identifier.text(),
                table.name,
                column.among("$1")
            );
            let rows = self.transaction.rows(&sql, &[&column.key_type.well_formed(values)]).await?;
            works.extend(rows.iter().filter_map(|row| Some((row.try_get(0).ok()?, row.try_get(1).ok()?))));
        }
        Ok(works)
    }

    fn from(&self, range: &KeyRange) -> String {
        let Source { table, key, indexed, .. } = &self.source;
        format!("FROM {} t WHERE {} AND {indexed}", table.name, key.within(range))
    }

    fn select(&self) -> String {
        self.source.select_with(&row_size::key_after_check(&self.source, self.max_row_bytes))
    }

    /// The slow way to what a query over the whole selection cannot tell, because one of its rows is unreadable.
    async fn read_through(&self, mut selection: Selection<'_>) -> Result<ReadableRows> {
        let mut readable = ReadableRows::default();
        while let Some(page) = self.read_page(&mut selection).await? {
            readable.checksum.add(page.checksum);
            readable.keys.extend(page.entries.into_iter().map(|entry| entry.key));
        }
        Ok(readable)
    }
}

#[derive(Default)]
struct ReadableRows {
    keys: HashSet<String>,
    checksum: Checksum,
}

fn unless_unreadable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if postgres::may_come_from_a_row(&error) => Ok(None),
        other => other.map(Some),
    }
}
