//! Some rows of the queue, merged so that each document is written once. Pure.

use std::collections::{BTreeMap, BTreeSet};

use crate::postgres::Row;

/// What a drain carries out at once.
#[derive(Default)]
pub struct ChangeBatch {
    /// The changes that name keys, by the OID of their table.
    pub by_table: BTreeMap<u32, TableChanges>,
    /// The rows to write in every index.
    pub identifiers: BTreeSet<String>,
    /// Those of `identifiers` whose cached responses must go.
    pub identifiers_to_purge: BTreeSet<String>,
    /// Whether all of it comes from the bulk lane.
    pub has_only_bulk: bool,
    /// The number of changes, repeats included.
    pub size: i64,
    pub(crate) row_ids: Vec<i64>,
    /// For each row of the queue, how long it had waited when it was read.
    waited_seconds: Vec<f64>,
}

/// The changes to one table.
#[derive(Default)]
#[non_exhaustive]
pub struct TableChanges {
    /// A key may be listed twice.
    pub keys: Vec<String>,
    /// The rows whose cached responses must go.
    pub identifiers_to_purge: BTreeSet<String>,
    /// More of those, which came without their identifiers.
    pub keys_to_purge: BTreeSet<String>,
}

impl ChangeBatch {
    /// Whether it holds no row of the queue.
    pub fn is_empty(&self) -> bool {
        self.row_ids.is_empty()
    }

    /// The highest id among its rows of the queue, or 0.
    pub fn last_row_id(&self) -> i64 {
        self.row_ids.iter().copied().max().unwrap_or(0)
    }

    /// For each of its rows of the queue, how long that had waited when the batch was read.
    pub fn waited_seconds(&self) -> &[f64] {
        &self.waited_seconds
    }

    pub(super) fn add_row(&mut self, row: &Row) {
        self.waited_seconds.push(row.get("waited_seconds"));
        self.row_ids.push(row.get("id"));
        self.size += i64::from(row.get::<_, i32>("size").max(1));
        let purge: bool = row.get("purge");
        let keys = texts(row, "keys");
        let identifiers = texts(row, "identifiers");

        let Some(table) = row.get("source") else {
            if purge {
                self.identifiers_to_purge
                    .extend(identifiers.iter().cloned());
            }
            self.identifiers.extend(identifiers);
            return;
        };
        let changes = self.by_table.entry(table).or_default();
        if purge && identifiers.is_empty() {
            changes.keys_to_purge.extend(keys.iter().cloned());
        } else if purge {
            changes.identifiers_to_purge.extend(identifiers);
        }
        changes.keys.extend(keys);
    }
}

/// The elements of a text array that are not NULL.
fn texts(row: &Row, column: &str) -> Vec<String> {
    let elements: Vec<Option<String>> = row.get(column);
    elements.into_iter().flatten().collect()
}
