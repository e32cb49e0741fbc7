//! What a reader can tell about rows without building their documents: checksums, counts and keys.
//! It only reads Postgres.
//!
//! One unreadable row fails such a query. The answer then comes from reading page by page.

use std::collections::HashSet;

use anyhow::Result;

use super::checksum::ROW_HASH;
use super::{Checksum, Checksums, ReadCursor, Reader};
use crate::key::{KeyRange, KeySpec};
use crate::postgres;

/// The two names of one row.
pub struct KeyAndIdentifier {
    /// The id of its document.
    pub key: String,
    /// Its public identifier.
    pub identifier: String,
}

#[derive(Default)]
struct ReadableRows {
    keys: HashSet<String>,
    checksum: Checksum,
}

impl Reader {
    /// The checksum that reading the range would give.
    pub async fn checksum(&self, range: &KeyRange) -> Result<Checksum> {
        match self.query_checksum(range, "").await? {
            Some(checksum) => Ok(checksum),
            None => Ok(self.read_through(ReadCursor::range(range)).await?.checksum),
        }
    }

    /// Whether reading the range would give these checksums. Never true if it has an unreadable
    /// row.
    pub async fn is_unchanged(&self, range: &KeyRange, stamped: &Checksums) -> Result<bool> {
        if let Some(head) = stamped.head {
            let first_rows = format!("ORDER BY {} LIMIT {}", self.source.key.order(), head.rows);
            if self.query_checksum(range, &first_rows).await? != Some(head) {
                return Ok(false);
            }
        }
        Ok(self.query_checksum(range, "").await? == Some(stamped.whole))
    }

    /// The number of the range's rows that belong in the index.
    pub async fn count(&self, range: &KeyRange) -> Result<i64> {
        let sql = format!("SELECT count(*) {}", self.source.indexed_rows_in(range));
        let counted = self
            .session()
            .value(&sql, &[&range.after, &range.through])
            .await;
        match unless_unreadable(counted)? {
            Some(count) => Ok(count),
            None => Ok(self.checksum(range).await?.rows),
        }
    }

    /// The keys of those rows, in no order.
    pub async fn keys(&self, range: &KeyRange) -> Result<Vec<String>> {
        let sql = format!(
            "SELECT {} {}",
            self.source.key.text(),
            self.source.indexed_rows_in(range)
        );
        let listed = self
            .session()
            .column(&sql, &[&range.after, &range.through])
            .await;
        match unless_unreadable(listed)? {
            Some(keys) => Ok(keys),
            None => Ok(Vec::from_iter(
                self.read_through(ReadCursor::range(range)).await?.keys,
            )),
        }
    }

    /// Those of `keys` that have no row which belongs in the index.
    pub async fn without_document(&self, keys: &[String]) -> Result<Vec<String>> {
        let key = &self.source.key;
        let rows = self.source.indexed_rows_in(&KeyRange::default());
        let sql = format!(
            "SELECT unnest($1) EXCEPT SELECT {} {rows} AND {}",
            key.text(),
            key.among("$2")
        );
        let listed = self
            .session()
            .column(&sql, &[&keys, &key.castable(keys)])
            .await;
        if let Some(found) = unless_unreadable(listed)? {
            return Ok(found);
        }
        let readable = self.read_through(ReadCursor::keys(keys)).await?.keys;
        Ok(keys
            .iter()
            .filter(|key| !readable.contains(*key))
            .cloned()
            .collect())
    }

    /// The rows that have one of these keys, indexed or not.
    pub async fn find_by_keys(&self, keys: &[String]) -> Result<Vec<KeyAndIdentifier>> {
        self.find_by(&self.source.key, keys).await
    }

    /// The rows that have one of these identifiers, indexed or not.
    pub async fn find_by_identifiers(
        &self,
        identifiers: &[String],
    ) -> Result<Vec<KeyAndIdentifier>> {
        self.find_by(&self.source.identifier, identifiers).await
    }

    async fn find_by(&self, column: &KeySpec, values: &[String]) -> Result<Vec<KeyAndIdentifier>> {
        if values.is_empty() {
            return Ok(Vec::new());
        }
        let sql = format!(
            "SELECT {} AS key, {} AS identifier FROM {} t WHERE {}",
            self.source.key.text(),
            self.source.identifier.text(),
            self.source.table.name,
            column.among("$1")
        );
        let rows = self
            .session()
            .rows(&sql, &[&column.well_formed(values)])
            .await?;
        // A row whose key or identifier is NULL is left out.
        let found = rows.iter().filter_map(|row| {
            Some(KeyAndIdentifier {
                key: row.try_get("key").ok()?,
                identifier: row.try_get("identifier").ok()?,
            })
        });
        Ok(found.collect())
    }

    /// `None` if a row is unreadable.
    async fn query_checksum(
        &self,
        range: &KeyRange,
        order_and_limit: &str,
    ) -> Result<Option<Checksum>> {
        let select = self.source.checked_select_list(self.max_row_bytes);
        let rows = self.source.indexed_rows_in(range);
        let sql = format!(
            "SELECT count(*) AS rows, coalesce(bit_xor({ROW_HASH}), 0) AS hash
             FROM (SELECT {select} {rows} {order_and_limit}) r"
        );
        let row = unless_unreadable(
            self.session()
                .row(&sql, &[&range.after, &range.through])
                .await,
        )?;
        Ok(row.map(|row| Checksum {
            rows: row.get("rows"),
            hash: row.get("hash"),
        }))
    }

    async fn read_through(&self, mut cursor: ReadCursor<'_>) -> Result<ReadableRows> {
        let mut readable = ReadableRows::default();
        while let Some(page) = self.read_page(&mut cursor).await? {
            readable.checksum.add(page.checksum);
            readable
                .keys
                .extend(page.entries.into_iter().map(|entry| entry.key));
        }
        Ok(readable)
    }
}

fn unless_unreadable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if postgres::may_come_from_a_row(&error) => Ok(None),
        other => other.map(Some),
    }
}
