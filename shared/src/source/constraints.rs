//! A table's unique keys, foreign keys and indices. It reads only the catalog.

use anyhow::Result;

use super::Table;
use crate::postgres::Session;

/// A primary key, or a unique index with no condition and no expression.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UniqueKey {
    /// In the index's order.
    pub columns: Vec<String>,
    /// Whether it is the table's primary key.
    pub is_primary: bool,
}

/// One foreign key. Its two lists of columns are paired by position.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ForeignKey {
    /// The OID of the table that has it.
    pub from_table: u32,
    /// That table's columns.
    pub from_columns: Vec<String>,
    /// The OID of the table that it refers to.
    pub to_table: u32,
    /// The columns that it refers to.
    pub to_columns: Vec<String>,
}

/// SQL for the names of a table's columns, from an array of their numbers.
fn names_sql(table: &str, numbers: &str) -> String {
    format!(
        "ARRAY(SELECT attname::text FROM unnest({numbers}) WITH ORDINALITY listed (number, place)
               JOIN pg_attribute ON attrelid = {table} AND attnum = number ORDER BY place)"
    )
}

impl Table {
    /// The primary key first, then those whose columns are all `NOT NULL`, each with the shortest
    /// first.
    pub async fn unique_keys(&self, session: &Session) -> Result<Vec<UniqueKey>> {
        let columns = names_sql("indrelid", "(indkey::int2[])[0:indnkeyatts - 1]");
        let sql = format!(
            "SELECT {columns} AS columns, indisprimary FROM pg_index
             WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
             ORDER BY indisprimary DESC, indnkeyatts, 1"
        );
        let rows = session.rows(&sql, &[&self.oid]).await?;
        let mut keys: Vec<UniqueKey> = rows
            .iter()
            .map(|row| UniqueKey {
                columns: row.get("columns"),
                is_primary: row.get("indisprimary"),
            })
            .collect();
        keys.sort_by_key(|key| !self.are_required(&key.columns));
        Ok(keys)
    }

    /// Whether all of these columns are `NOT NULL`.
    pub fn are_required<T: AsRef<str>>(&self, columns: &[T]) -> bool {
        columns.iter().all(|name| {
            self.column(name.as_ref())
                .is_ok_and(|column| column.is_required)
        })
    }

    /// Those that it has, and those that refer to it. The copies that partitions get are left out.
    /// A key that only a table's partitions have counts as that table's too, unless it has one of
    /// its own to the same table.
    pub async fn foreign_keys(&self, session: &Session) -> Result<Vec<ForeignKey>> {
        let from_columns = names_sql("declared_on", "conkey");
        let to_columns = names_sql("confrelid", "confkey");
        let sql = format!(
            "WITH RECURSIVE
                below (oid) AS (
                    SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = oid),
                keys (conrelid, declared_on, conkey, confrelid, confkey) AS (
                    SELECT conrelid, conrelid, conkey, confrelid, confkey FROM pg_constraint
                    WHERE contype = 'f' AND conparentid = 0
                        AND (confrelid = $1 OR conrelid IN (TABLE below))
                    UNION
                    SELECT inhparent, declared_on, conkey, confrelid, confkey
                    FROM keys JOIN pg_inherits ON inhrelid = conrelid
                    WHERE NOT EXISTS (
                        SELECT FROM pg_constraint own
                        WHERE own.conrelid = inhparent AND own.confrelid = keys.confrelid))
             SELECT * FROM (
                SELECT DISTINCT conrelid, {from_columns} AS from_columns, confrelid, {to_columns} AS to_columns
                FROM keys WHERE $1 IN (conrelid, confrelid)) named
             WHERE from_columns <@ ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = conrelid)
             ORDER BY 1, 2, 3, 4"
        );
        let rows = session.rows(&sql, &[&self.oid]).await?;
        let keys = rows.iter().map(|row| ForeignKey {
            from_table: row.get("conrelid"),
            from_columns: row.get("from_columns"),
            to_table: row.get("confrelid"),
            to_columns: row.get("to_columns"),
        });
        Ok(keys.collect())
    }
}
