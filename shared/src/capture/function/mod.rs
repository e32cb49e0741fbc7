//! Trigger functions that are written for one table, so that their SQL is planned once. It reads
//! the catalog, and whether the collection has tasks.
//!
//! `queries` says what a function reads and inserts, and `source` puts that into PL/pgSQL. A
//! function's text names columns, but Postgres records no dependency on them, so it stops no
//! migration.

mod queries;
mod source;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use self::queries::{Operation, Queries};
use self::source::Level;
use super::triggers::{Event, Queues};
use crate::postgres::{Session, quote_text};
use crate::source::Table;

/// Values are printed whole and in one way, whatever the application's session has set. Each
/// setting costs every call some time, so a function has them only where it needs them.
const PRINTING_SETTINGS: &str = "SET DateStyle = 'ISO' SET timezone = 'UTC' \
    SET IntervalStyle = 'postgres' SET extra_float_digits = 1";

/// One function in schema `freshet`.
pub(super) struct OwnFunction {
    /// A hash of its text, so that a trigger's function says whether it is up to date.
    pub name: String,
    pub create_sql: String,
}

/// The functions that a table and its descendants share.
pub(super) struct OwnFunctions {
    insert: OwnFunction,
    update: OwnFunction,
    delete: OwnFunction,
    replicated_row: OwnFunction,
}

impl OwnFunctions {
    /// `None` for decisions, which are rare. `owner` is the role that they run as, quoted.
    pub async fn write(
        session: &Session,
        collection: &str,
        table: &Table,
        queues: &Queues,
        owner: &str,
    ) -> Result<Option<Self>> {
        let queries = match queues {
            Queues::Rows(rows) => Queries::for_rows(session, collection, table, rows).await?,
            Queues::Related(related) => {
                Queries::for_related(session, collection, table, related).await?
            }
            Queues::Decisions { .. } => None,
        };
        let Some(queries) = queries else {
            return Ok(None);
        };
        let function = |operations: &[Operation], level| {
            OwnFunction::new(&queries, &source::body(&queries, operations, level), owner)
        };
        Ok(Some(Self {
            insert: function(&[Operation::Insert], Level::Statement),
            update: function(&[Operation::Update], Level::Statement),
            delete: function(&[Operation::Delete], Level::Statement),
            replicated_row: function(&Operation::ALL, Level::Row),
        }))
    }

    /// A `TRUNCATE` is rare, and has none.
    pub fn of(&self, event: Event) -> Option<&OwnFunction> {
        match event {
            Event::Insert => Some(&self.insert),
            Event::Update => Some(&self.update),
            Event::Delete => Some(&self.delete),
            Event::ReplicatedRow => Some(&self.replicated_row),
            Event::Truncate => None,
        }
    }
}

impl OwnFunction {
    fn new(queries: &Queries, body: &str, owner: &str) -> Self {
        let settings = if queries.depends_on_printing {
            PRINTING_SETTINGS
        } else {
            ""
        };
        let definition = format!(
            "RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER \
             SET search_path = pg_catalog, pg_temp {settings} AS {}",
            quote_text(body)
        );
        let name = format!("queue_{:016x}", xxh3_64(definition.as_bytes()));
        // It runs with its owner's rights, so nobody else may attach it to a table.
        let create_sql = format!(
            "CREATE OR REPLACE FUNCTION freshet.{name}() {definition};\n\
             ALTER FUNCTION freshet.{name}() OWNER TO {owner};\n\
             REVOKE ALL ON FUNCTION freshet.{name}() FROM PUBLIC"
        );
        Self { name, create_sql }
    }
}
