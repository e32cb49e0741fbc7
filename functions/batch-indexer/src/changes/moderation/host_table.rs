//! The SQL that a decision runs on the application's own tables. It touches only Postgres.

use std::time::Duration;

use anyhow::Result;
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::postgres::{Postgres, Session, quote_name};
use freshet_shared::settings::Collection;
use freshet_shared::source::{Column, Table};

/// The application's `mature_table` or `deleted_table`.
pub(super) struct HostTable<'a> {
    table: Table,
    identifier_column: &'a str,
}

impl<'a> HostTable<'a> {
    pub fn new(table: Table, collection: &'a Collection) -> Self {
        Self {
            table,
            identifier_column: &collection.identifier,
        }
    }

    /// Returns those that it did not list before. A required timestamp with no default gets the
    /// time.
    pub async fn insert(&self, session: &Session, identifiers: &[String]) -> Result<Vec<String>> {
        let identifier = self.table.key(self.identifier_column)?;
        let mut columns = vec![identifier.column_list()];
        let mut values = vec![identifier.cast_list("asked")];
        for column in self
            .table
            .columns
            .iter()
            .filter(|column| needs_a_time(column))
        {
            columns.push(quote_name(&column.name));
            values.push("now()".into());
        }
        let table = &self.table.name;
        let sql = format!(
            "INSERT INTO {table} AS t ({}) SELECT {} FROM unnest($1) asked
             WHERE NOT EXISTS (SELECT FROM {table} t WHERE {})
             ON CONFLICT DO NOTHING RETURNING {}",
            columns.join(", "),
            values.join(", "),
            identifier.equals("asked"),
            identifier.text()
        );
        session.column(&sql, &[&identifiers]).await
    }

    /// Returns those that it listed.
    pub async fn delete(&self, session: &Session, identifiers: &[String]) -> Result<Vec<String>> {
        let identifier = self.table.key(self.identifier_column)?;
        let sql = format!(
            "DELETE FROM {} t WHERE {} RETURNING {}",
            self.table.name,
            identifier.among("$1"),
            identifier.text()
        );
        session.column(&sql, &[&identifiers]).await
    }

    /// The other transactions that are writing the table now.
    pub async fn open_writers(&self, session: &Session) -> Result<Vec<String>> {
        let sql = "
            WITH RECURSIVE parts (relid) AS (
                SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = relid)
            SELECT DISTINCT virtualtransaction FROM pg_locks
            WHERE relation IN (TABLE parts) AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')
                AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
                AND pid IS DISTINCT FROM pg_backend_pid()";
        session.column(sql, &[&self.table.oid]).await
    }
}

fn needs_a_time(column: &Column) -> bool {
    column.is_required && !column.has_default && column.base_type.starts_with("timestamp")
}

/// Each of `identifiers` as its row spells it or, with no row, as it is.
pub(super) async fn stored_spellings(
    postgres: &Postgres,
    collection: &Collection,
    identifiers: &[String],
) -> Result<Vec<String>> {
    let session = SourceSession::open(postgres, collection).await?;
    let table = Table::require(&session, &collection.table).await?;
    let identifier = table.key(&collection.identifier)?;
    let sql = format!(
        "SELECT DISTINCT coalesce((SELECT {} FROM {} t WHERE {} LIMIT 1), asked COLLATE \"C\")
         FROM unnest($1) asked",
        identifier.text(),
        table.name,
        identifier.equals("asked")
    );
    session.column(&sql, &[&identifiers]).await
}

/// Those of `identifiers` that the collection's own table does not have. It waits for no lock.
pub(super) async fn without_a_row(
    postgres: &Postgres,
    collection: &Collection,
    identifiers: &[String],
) -> Result<Vec<String>> {
    let postgres = postgres.with_lock_patience(Duration::ZERO);
    let session = SourceSession::open(&postgres, collection).await?;
    let table = Table::require(&session, &collection.table).await?;
    let identifier = table.key(&collection.identifier)?;
    let sql = format!(
        "SELECT unnest($1) EXCEPT SELECT {} FROM {} t WHERE {}",
        identifier.text(),
        table.name,
        identifier.among("$1")
    );
    session.column(&sql, &[&identifiers]).await
}
