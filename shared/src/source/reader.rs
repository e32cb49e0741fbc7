//! Streams rows out of Postgres and through the builder, a bounded page at a time.

use std::ops::Range;
use std::pin::pin;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use tokio_postgres::types::{FromSql, Type};

use super::checksum::{Checksum, Checksums, HEAD_ROWS, ROW_HASH};
use super::{Source, Table, TableKind};
use crate::document::openverse::{self, Medium};
use crate::document::{self, Object, Rules, Sensitivity, Subject, columns};
use crate::key::KeyRange;
use crate::postgres::{Row, Transaction};
use crate::runtime::Call;
use crate::settings::{Collection, Shape};

const MAX_PAGE_ROWS: usize = 9000;

pub struct Entry {
    pub key: String,
    pub identifier: String,
    pub sensitivity: Sensitivity,
    pub digest: u64,
    /// These two are kept only for the reader's `kept_fields`.
    pub texts: Vec<(String, String)>,
    pub provider: Option<String>,
    span: Range<usize>,
}

#[derive(Default)]
pub struct Page {
    pub entries: Vec<Entry>,
    pub checksum: Checksum,
    pub values_left_out: usize,
    /// The keys that the page accounts for: a key in here with no entry has no document.
    pub covers: KeyRange,
    /// The checksum of its first rows.
    pub(super) head: Checksum,
    documents: Vec<u8>,
}

impl Page {
    pub fn bytes(&self) -> usize {
        self.documents.len()
    }

    pub fn document(&self, entry: &Entry) -> &[u8] {
        &self.documents[entry.span.clone()]
    }
}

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

/// Its transaction keeps the table from being renamed or dropped; each statement has a snapshot of its own.
pub struct Reader {
    pub transaction: Transaction,
    pub source: Source,
    pub rules: Rules,
    pub kept_fields: Vec<String>,
    page_bytes: usize,
    row_bytes: usize,
}

impl Reader {
    /// `None` if the table is gone.
    pub async fn open(call: &Call, collection: &Collection, oid: u32, rules: Rules) -> Result<Option<Reader>> {
        let transaction = call.begin().await?;
        let Some(table) = Table::by_oid(&transaction, oid).await? else {
            transaction.commit().await?;
            return Ok(None);
        };
        let pin = format!("SELECT to_regclass($1)::oid, EXISTS (SELECT FROM {} LIMIT 0)", table.name);
        let named: Option<u32> = transaction.value(&pin, &[&table.name]).await?;
        ensure!(named == Some(oid), "{} was swapped for another table just now", table.name);
        if table.kind != TableKind::View {
            // A table that was just loaded has no statistics, and would be scanned or sorted for each page.
            transaction.script("SET LOCAL enable_seqscan = off; SET LOCAL enable_sort = off").await?;
        }
        let source = Source::bind(&transaction, collection, table).await?;
        let page_bytes = call.settings.bulk.request_bytes;
        Ok(Some(Reader { transaction, source, rules, kept_fields: Vec::new(), page_bytes, row_bytes: 1500 }))
    }

    pub async fn close(self) -> Result<()> {
        self.transaction.commit().await
    }

    /// The next page, by key. The last one may be empty.
    pub async fn next(&mut self, selection: &mut Selection<'_>) -> Result<Option<Page>> {
        if selection.is_exhausted {
            return Ok(None);
        }
        let Source { select, key, .. } = &self.source;
        let mut from = self.from(&selection.range);
        let keys = selection.keys.map(|keys| key.key_type.well_formed(keys));
        if keys.is_some() {
            from += &format!(" AND {}", key.among("$3"));
        }
        if let Some(field) = self.source.collection.provider_field.as_ref().filter(|_| selection.provider.is_some()) {
            from += &format!(" AND {}::text = $4", self.source.table.sql(field)?);
        }
        // Rows past the byte limit are thrown away, so ask for a little less than should fit.
        let limit = (self.page_bytes / self.row_bytes * 9 / 10).clamp(1, MAX_PAGE_ROWS);
        let sql = format!("SELECT r.*, {ROW_HASH} FROM (SELECT {select} {from} ORDER BY {} LIMIT {limit}) r", key.sql);
        let KeyRange { after, through } = &selection.range;
        let mut rows = pin!(self.transaction.stream(&sql, &[after, through, &keys, &selection.provider]).await?);

        let expected_bytes = self.row_bytes * keys.as_ref().map_or(limit, |keys| keys.len().min(limit));
        let mut page = Page { documents: Vec::with_capacity(expected_bytes * 11 / 10), ..Page::default() };
        let mut is_cut = false;
        while let Some(row) = rows.try_next().await? {
            is_cut = page.documents.len() >= self.page_bytes;
            if !is_cut {
                self.build(&row, &mut page)?;
            }
        }
        if let Some(average) = page.documents.len().checked_div(page.entries.len()) {
            self.row_bytes = average;
        }
        selection.is_exhausted = !is_cut && page.entries.len() < limit;
        let last = page.entries.last().filter(|_| !selection.is_exhausted).map(|entry| entry.key.as_str());
        page.covers = selection.range.up_to(last);
        selection.range.after.clone_from(&page.covers.through);
        Ok(Some(page))
    }

    /// The checksum that reading the range would give, without fetching a row.
    pub async fn checksum(&self, range: &KeyRange) -> Result<Checksum> {
        self.checksum_with(range, "").await
    }

    /// Whether reading the range would give these checksums.
    pub async fn is_unchanged(&self, range: &KeyRange, stamped: &Checksums) -> Result<bool> {
        if let Some(head) = stamped.head {
            let first_rows = format!("ORDER BY {} LIMIT {}", self.source.key.sql, head.rows);
            if self.checksum_with(range, &first_rows).await? != head {
                return Ok(false);
            }
        }
        Ok(self.checksum(range).await? == stamped.whole)
    }

    async fn checksum_with(&self, range: &KeyRange, ending: &str) -> Result<Checksum> {
        let rows = format!("SELECT {} {} {ending}", self.source.select, self.from(range));
        let sql = format!("SELECT count(*), coalesce(bit_xor({ROW_HASH}), 0) FROM ({rows}) r");
        let row = self.transaction.row(&sql, &[&range.after, &range.through]).await?;
        Ok(Checksum { rows: row.get(0), hash: row.get(1) })
    }

    pub async fn count(&self, range: &KeyRange) -> Result<i64> {
        self.transaction.value(&format!("SELECT count(*) {}", self.from(range)), &[&range.after, &range.through]).await
    }

    pub async fn keys(&self, range: &KeyRange) -> Result<Vec<String>> {
        let sql = format!("SELECT {} {}", self.source.key.text(), self.from(range));
        self.transaction.column(&sql, &[&range.after, &range.through]).await
    }

    pub async fn without_document(&self, keys: &[String]) -> Result<Vec<String>> {
        let (key, from) = (&self.source.key, self.from(&KeyRange::default()));
        let sql = format!("SELECT unnest($1) EXCEPT SELECT {} {from} AND {}", key.text(), key.among("$2"));
        self.transaction.column(&sql, &[&keys, &key.key_type.well_formed(keys)]).await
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

    fn build(&self, row: &Row, page: &mut Page) -> Result<()> {
        let collection = &self.source.collection;
        let subject = Subject {
            key: row.try_get(0)?,
            key_type: self.source.key.key_type,
            identifier: row.try_get(1)?,
            user_reported: row.try_get(2)?,
            has_task: row.try_get(3)?,
        };
        let start = page.documents.len();
        let mut object = Object::open(&mut page.documents);
        let findings = match collection.shape {
            Shape::Openverse(medium) => {
                openverse::write(&mut object, medium, collection.legacy_fields, &subject, &decode(row, medium)?)
            }
            Shape::Columns => {
                let cells = self.source.fields.iter().zip(4..).map(|(field, index)| (field, row.get(index)));
                columns::write(&mut object, collection, &subject, cells)
            }
        };
        let (sensitivity, digest) = document::finish(object, collection, &self.rules, &subject, &findings);
        let kept = findings.texts.iter().filter(|text| self.kept_fields.iter().any(|field| field == text.field));
        let texts: Vec<_> = kept.map(|text| (text.field.to_owned(), text.value.to_string())).collect();
        page.values_left_out += findings.values_left_out;
        page.checksum.add(Checksum { rows: 1, hash: row.try_get(row.len() - 1)? });
        if page.checksum.rows <= HEAD_ROWS {
            page.head = page.checksum;
        }
        page.entries.push(Entry {
            key: subject.key.to_owned(),
            identifier: subject.identifier.to_owned(),
            sensitivity,
            digest,
            provider: findings.provider.filter(|_| !texts.is_empty()).map(String::from),
            texts,
            span: start..page.documents.len(),
        });
        Ok(())
    }
}

fn decode(row: &Row, medium: Medium) -> Result<openverse::Row<'_>> {
    let json = |index: usize| anyhow::Ok(row.try_get::<_, Option<JsonText<'_>>>(index)?.map(|json| json.0));
    let common = openverse::Row {
        // `infinity` does not decode, and is left out like any date that the index cannot take.
        created_on: row.try_get(4).ok(),
        license: row.try_get(5)?,
        provider: row.try_get(6)?,
        source: row.try_get(7)?,
        category: row.try_get(8)?,
        title: row.try_get(9)?,
        creator: row.try_get(10)?,
        url: row.try_get(11)?,
        popularity: row.try_get(12)?,
        description: json(13)?,
        mature: json(14)?,
        authority_boost: json(15)?,
        tags: json(16)?,
        ..openverse::Row::default()
    };
    Ok(match medium {
        Medium::Image => openverse::Row { width: row.try_get(17)?, height: row.try_get(18)?, ..common },
        Medium::Audio => {
            openverse::Row { duration: row.try_get(17)?, filetype: row.try_get(18)?, alt_files: json(19)?, ..common }
        }
    })
}

/// A `jsonb` value as it comes off the wire: a version byte, then its text.
struct JsonText<'a>(&'a str);

impl<'a> FromSql<'a> for JsonText<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(str::from_utf8(raw.strip_prefix(&[1]).ok_or("unknown version of jsonb")?)?))
    }

    fn accepts(sql_type: &Type) -> bool {
        *sql_type == Type::JSONB
    }
}
