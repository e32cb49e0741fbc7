//! The watched tables as they are now: what the log calls them, and what it shows of their rows. It
//! reads only the catalog.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::watch::{LogWatch, Member, TableVersion};
use crate::postgres::{Json, Row, Session};

/// The tables in parameter 1 with their descendants, and the columns that parameter 2 names. A
/// constraint keeps its OID through `REINDEX CONCURRENTLY`, and an index does not.
const FAMILIES: &str = "
    WITH RECURSIVE family (root, oid) AS (
        SELECT oid, oid FROM unnest($1) oid
        UNION SELECT root, inhrelid FROM family JOIN pg_inherits ON inhparent = family.oid)
    SELECT root, c.oid, format('%I.%I', nspname, relname) AS name, relkind = 'r' AS holds_rows,
        relpersistence = 'p' AS is_logged, relreplident = 'f' AS has_whole_old_rows,
        concat((SELECT xmin FROM pg_type WHERE oid = reltype), ' ', n.xmin) AS naming,
        relfilenode::text AS storage,
        concat(relreplident, ' ', coalesce(
            (SELECT oid FROM pg_constraint
             WHERE conrelid = c.oid AND conindid = indexrelid AND contype IN ('p', 'u')),
            indexrelid)) AS identity,
        ARRAY(
            SELECT attname::text FROM pg_attribute
            WHERE attrelid = c.oid AND attnum = ANY (indkey[0:indnkeyatts - 1])) AS identity_columns,
        ARRAY(
            SELECT attname::text FROM pg_attribute
            WHERE attrelid = c.oid AND attgenerated = 'v') AS virtual_columns,
        (SELECT coalesce(jsonb_object_agg(attname, xmin::text), '{}') FROM pg_attribute
         WHERE attrelid = c.oid AND attname = ANY ($2::name[])) AS column_versions
    FROM family JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
    LEFT JOIN pg_index ON indrelid = c.oid AND indisvalid AND indimmediate
        AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
    WHERE relpersistence <> 't' ORDER BY c.oid";

/// A watched table, or a descendant of one.
#[derive(Default)]
pub(super) struct LoggedTable {
    root: u32,
    pub oid: u32,
    /// As the log spells it.
    pub name: String,
    /// False for the parent of partitions.
    pub holds_rows: bool,
    is_logged: bool,
    /// Its replica identity is `FULL`.
    pub has_whole_old_rows: bool,
    identity_columns: Vec<String>,
    /// The log has NULL for these.
    pub virtual_columns: Vec<String>,
    version: TableVersion,
    column_versions: BTreeMap<String, String>,
}

/// The families of some watches, at one moment.
pub(super) struct Families(Vec<LoggedTable>);

impl Families {
    pub async fn read(session: &Session, watches: &[LogWatch]) -> Result<Self> {
        let roots = Vec::from_iter(watches.iter().map(|watch| watch.table));
        let columns = watches.iter().flat_map(|watch| &watch.columns);
        let names = Vec::from_iter(columns.map(|column| column.name.as_str()));
        let rows = session.rows(FAMILIES, &[&roots, &names]).await?;
        Ok(Self(Vec::from_iter(rows.iter().map(LoggedTable::from_row))))
    }

    pub fn of(&self, watch: &LogWatch) -> impl Iterator<Item = &LoggedTable> + use<'_> {
        let root = watch.table;
        self.0.iter().filter(move |table| table.root == root)
    }

    /// What the owners must change before the log shows all that the watches need, each once.
    pub fn faults(&self, watches: &[LogWatch]) -> BTreeSet<String> {
        let mut faults = BTreeSet::new();
        for watch in watches {
            faults.extend(self.of(watch).filter_map(|table| table.fault(watch)));
        }
        faults
    }

    /// Brings the watch's members up to date. Returns why the log may lack some of their writes.
    pub fn update_members(&self, watch: &mut LogWatch) -> Option<String> {
        let mut earlier = std::mem::take(&mut watch.members);
        let mut cause = None;
        for table in self.of(watch) {
            let version = table.version_for(watch);
            let before = earlier.remove(&table.oid);
            if let Some(change) = before
                .as_ref()
                .and_then(|old| change_of(&old.version, &version))
            {
                cause = Some(format!("{} {change}", table.name));
            }
            let is_new = before.is_none_or(|old| old.is_new);
            watch.members.insert(table.oid, Member { version, is_new });
        }
        // Any other that has gone shows in each index's state.
        if earlier.values().any(|gone| gone.is_new) {
            cause = Some(format!("a partition of {} came and went", watch.table_name));
        }
        cause
    }
}

fn change_of(then: &TableVersion, now: &TableVersion) -> Option<&'static str> {
    if then.storage != now.storage {
        Some("was truncated, rewritten or unlogged, and the log names no rows for that")
    } else if then.identity != now.identity {
        Some("had its key or its replica identity changed, so the log may lack old values")
    } else if then.naming != now.naming {
        Some("or its schema was renamed or altered, and the log knows tables only by name")
    } else {
        None
    }
}

impl LoggedTable {
    fn from_row(row: &Row) -> Self {
        let Json(column_versions) = row.get("column_versions");
        Self {
            root: row.get("root"),
            oid: row.get("oid"),
            name: row.get("name"),
            holds_rows: row.get("holds_rows"),
            is_logged: row.get("is_logged"),
            has_whole_old_rows: row.get("has_whole_old_rows"),
            identity_columns: row.get("identity_columns"),
            virtual_columns: row.get("virtual_columns"),
            version: TableVersion {
                naming: row.get("naming"),
                storage: row.get("storage"),
                identity: row.get("identity"),
            },
            column_versions,
        }
    }

    fn version_for(&self, watch: &LogWatch) -> TableVersion {
        if !self.holds_rows {
            return TableVersion::default();
        }
        let mut version = self.version.clone();
        for column in &watch.columns {
            let of_column = self.column_versions.get(&column.name);
            version.identity += &format!(" {}", of_column.map_or("gone", String::as_str));
        }
        version
    }

    /// Why the log cannot serve the watch, with the statement that mends it.
    pub fn fault(&self, watch: &LogWatch) -> Option<String> {
        let table = &self.name;
        if !self.holds_rows {
            return None;
        }
        if !self.is_logged {
            return Some(format!(
                "{table} is unlogged, so the log has none of its writes; run `ALTER TABLE {table} SET LOGGED`"
            ));
        }
        let mut names = watch.columns.iter().map(|column| &column.name);
        names.find_map(|name| self.fault_of_column(name))
    }

    fn fault_of_column(&self, name: &String) -> Option<String> {
        let table = &self.name;
        if !self.column_versions.contains_key(name) {
            return Some(format!(
                "{table} has no column {name:?}; correct the settings"
            ));
        }
        if self.virtual_columns.contains(name) {
            return Some(format!(
                "the column {name:?} of {table} is virtual, so the log has no value for it; make it STORED"
            ));
        }
        if self.has_whole_old_rows || self.identity_columns.contains(name) {
            return None;
        }
        let cause = if self.identity_columns.is_empty() {
            format!("{table} has no replica identity, such as a primary key that is not deferrable")
        } else {
            format!("the column {name:?} of {table} is outside its replica identity")
        };
        Some(format!(
            "{cause}, so the log lacks the old value of {name:?}; \
             run `ALTER TABLE {table} REPLICA IDENTITY FULL`"
        ))
    }
}
