//! What a table's own trigger functions read from the written rows, and what they insert. It reads
//! the catalog, and whether the collection has tasks.
//!
//! The queries for several rows come from the same functions of the schema as the general triggers
//! use. Those for one row are written here, and must queue the same.

use anyhow::Result;

use crate::capture::triggers::{KeysOf, Related, Rows, is_not_silenced_sql};
use crate::key::composite;
use crate::postgres::{Session, quote_name, quote_text};
use crate::source::Table;
use crate::store::changes::{self, Lane};
use crate::store::pool::tasks;

/// Types whose text depends on no setting.
const PRINTED_IN_ONE_WAY: [&str; 11] = [
    "int2", "int4", "int8", "uuid", "text", "varchar", "bpchar", "citext", "enum", "numeric",
    "bool",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    Insert,
    Update,
    Delete,
}

impl Operation {
    pub const ALL: [Operation; 3] = [Self::Insert, Self::Update, Self::Delete];

    /// As `TG_OP` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "INSERT",
            Self::Update => "UPDATE",
            Self::Delete => "DELETE",
        }
    }
}

/// All that a function needs to know of its table and its queue.
pub(super) struct Queries {
    pub collection: String,
    pub queue: Queue,
    /// The condition under which anything is queued.
    pub is_heard: String,
    /// It raises, when it is planned, if either table's columns have changed.
    pub check_when_planned: String,
    /// The table or view whose keys are queued, for the variable `source`.
    pub source: Option<String>,
    /// A call that writes the query for any number of rows, from the columns as they are then.
    pub write_query: String,
    pub depends_on_printing: bool,
    /// In the order of `Operation::ALL`.
    by_operation: Vec<OperationQueries>,
}

/// The table that a function inserts into.
pub(super) struct Queue {
    pub table: &'static str,
    pub columns: &'static str,
    /// The columns, with their types, of a `batch` that a query for several rows gives.
    pub batch_columns: &'static str,
    /// The values to insert for such a batch.
    pub batch_values: String,
}

pub(super) struct OperationQueries {
    pub one_row: OneRow,
    /// For any number of rows, while the columns stay as they are.
    pub any_rows: String,
}

/// For a statement that wrote one row, called `o` before the write and `n` after it.
#[derive(Default)]
pub(super) struct OneRow {
    pub selected: Vec<Selected>,
    /// Where it is not true, the query for any rows takes over.
    pub is_simple: String,
    /// The values to insert, from the selected variables.
    pub values: String,
}

/// One of the function's variables, and the value that goes into it.
pub(super) struct Selected {
    pub variable: &'static str,
    pub sql: String,
}

/// The variable that, where it is selected and false, means that nothing is queued.
pub(super) const IS_SHOWN: &str = "is_shown";

impl OneRow {
    fn select(&mut self, variable: &'static str, sql: String) {
        self.selected.push(Selected { variable, sql });
    }
}

/// A key or a list of join columns, as SQL for each side of a write.
struct Sides {
    old: String,
    new: String,
    depends_on_printing: bool,
    is_integer: bool,
}

impl Sides {
    /// `None` if the table has no such stored column.
    async fn read(session: &Session, table: &Table, name: &str) -> Result<Option<Self>> {
        let sql = "
            SELECT freshet.key_sql('o', $2, columns) AS old, freshet.key_sql('n', $2, columns) AS new
            FROM freshet.stored_columns($1::regclass) columns";
        let row = session.row(sql, &[&table.oid, &name]).await?;
        let (Some(old), Some(new)) = (row.get("old"), row.get("new")) else {
            return Ok(None);
        };
        let names = composite::split(name).filter(|_| !table.has(name));
        let mut types = Vec::new();
        for name in names.unwrap_or_else(|| vec![name.to_owned()]) {
            types.push(table.column(&name)?.base_type.as_str());
        }
        Ok(Some(Self {
            old,
            new,
            depends_on_printing: !types.iter().all(|each| PRINTED_IN_ONE_WAY.contains(each)),
            is_integer: matches!(types[..], ["int2" | "int4" | "int8"]),
        }))
    }

    /// The side that names the row's document.
    fn of(&self, operation: Operation) -> &str {
        if operation == Operation::Insert {
            &self.new
        } else {
            &self.old
        }
    }

    /// The condition for the row to have one value, which is not NULL.
    fn has_one_value(&self, operation: Operation) -> String {
        let Self { old, new, .. } = self;
        match operation {
            Operation::Update if self.is_integer => format!("{old} = {new}"),
            Operation::Update => format!("{old}::text COLLATE \"C\" = {new}::text"),
            _ => format!("{} IS NOT NULL", self.of(operation)),
        }
    }
}

impl Queries {
    pub fn of(&self, operation: Operation) -> &OperationQueries {
        &self.by_operation[operation as usize]
    }

    /// `None` where the key is not stored. The general function then records each write as missed.
    pub async fn for_rows(
        session: &Session,
        collection: &str,
        table: &Table,
        rows: &Rows,
    ) -> Result<Option<Self>> {
        let Some(key) = Sides::read(session, table, &rows.key_column).await? else {
            return Ok(None);
        };
        let identifier_column = rows.identifier_column.as_deref().unwrap_or_default();
        let stored = stored_columns(session, table).await?;
        let writer = RowsWriter {
            collection,
            rows,
            key,
            identifier: Sides::read(session, table, identifier_column).await?,
            shown: shown_among(&stored, rows.shown_columns.as_deref()),
            stored,
            has_tasks: tasks::has_any(session, collection).await?,
        };

        let has_unique_keys = !matches!(rows.keys_of, KeysOf::Named(_));
        let shown_columns = rows.shown_columns.as_deref().and_then(composite::split);
        let arguments = format!(
            "{}, {has_unique_keys}, {}, {}, {}, {}",
            quote_text(collection),
            quote_text(&rows.key_column),
            quote_text(identifier_column),
            text_array(&rows.quiet_columns),
            shown_columns.map_or("NULL".into(), |names| text_array(&names)),
        );
        let call = QueryWriter {
            function: "changed_rows_query",
            arguments,
        };
        let queue = Queue {
            table: changes::TABLE,
            columns: "collection, lane, purge, source, keys, identifiers",
            batch_columns: "lane int2, purge boolean, keys text[], identifiers text[]",
            batch_values: format!(
                "{}, batch.lane, batch.purge, written.source, batch.keys, batch.identifiers",
                quote_text(collection)
            ),
        };
        let mut sides = writer.identifier.iter().chain([&writer.key]);
        Ok(Some(Self {
            collection: collection.to_owned(),
            is_heard: is_not_silenced_sql(collection),
            check_when_planned: check_when_planned(session, &queue, table).await?,
            source: Some(writer.source()),
            write_query: call.in_a_trigger(),
            depends_on_printing: !has_unique_keys || sides.any(|sides| sides.depends_on_printing),
            by_operation: call
                .with(session, table, |operation| writer.one_row(operation))
                .await?,
            queue,
        }))
    }

    /// `None` where a join column is not stored.
    pub async fn for_related(
        session: &Session,
        collection: &str,
        table: &Table,
        related: &Related,
    ) -> Result<Option<Self>> {
        let Some(join) = Sides::read(session, table, &related.join_columns).await? else {
            return Ok(None);
        };
        let stored = stored_columns(session, table).await?;
        let listed = Some(related.shown_columns.as_str()).filter(|listed| !listed.is_empty());
        let shown = shown_among(&stored, listed).unwrap_or(stored);
        let names = format!("{}, {}", quote_text(collection), quote_text(&related.watch));
        let one_row = |operation| {
            let mut one_row = OneRow {
                is_simple: join.has_one_value(operation),
                values: format!("{names}, keys"),
                ..OneRow::default()
            };
            one_row.select("keys", format!("ARRAY[{}::text]", join.of(operation)));
            if operation == Operation::Update {
                one_row.select(IS_SHOWN, differs(shown.iter()));
            }
            one_row
        };

        let arguments =
            [&related.join_columns, &related.shown_columns].map(|names| quote_text(names));
        let call = QueryWriter {
            function: "join_values_query",
            arguments: arguments.join(", "),
        };
        let queue = Queue {
            table: changes::related::TABLE,
            columns: "collection, watch, join_values",
            batch_columns: "join_values text[]",
            batch_values: format!("{names}, batch.join_values"),
        };
        Ok(Some(Self {
            collection: collection.to_owned(),
            is_heard: "true".into(),
            check_when_planned: check_when_planned(session, &queue, table).await?,
            source: None,
            write_query: call.in_a_trigger(),
            // Several rows are compared by their text.
            depends_on_printing: true,
            by_operation: call.with(session, table, one_row).await?,
            queue,
        }))
    }
}

/// Writes the one-row queries for a table that holds keys.
struct RowsWriter<'a> {
    collection: &'a str,
    rows: &'a Rows,
    key: Sides,
    identifier: Option<Sides>,
    stored: Vec<String>,
    shown: Option<Vec<String>>,
    /// Looking for a task costs time, so only a collection that has some does.
    has_tasks: bool,
}

impl RowsWriter<'_> {
    fn source(&self) -> String {
        match &self.rows.keys_of {
            KeysOf::WrittenTable => "TG_RELID".into(),
            KeysOf::PartitionRoot => "coalesce(pg_partition_root(TG_RELID), TG_RELID)".into(),
            KeysOf::InheritanceParent => {
                "freshet.trigger_source(TG_RELID, TG_NAME, 'parent')".into()
            }
            KeysOf::Named(name) => format!("{}::regclass", quote_text(name)),
        }
    }

    fn one_row(&self, operation: Operation) -> OneRow {
        let mut one_row = OneRow {
            is_simple: self.key.has_one_value(operation),
            ..OneRow::default()
        };
        one_row.select("keys", format!("ARRAY[{}::text]", self.key.of(operation)));
        let source = if self.rows.keys_of == KeysOf::WrittenTable {
            self.source()
        } else {
            one_row.select("source", self.source());
            "source".into()
        };

        let edits = Lane::Edits as i16;
        let mut lane = edits.to_string();
        let mut purge = (operation == Operation::Delete).to_string();
        let mut identifiers = "'{}'";
        if operation == Operation::Update {
            self.select_what_differs(&mut one_row);
            purge = "purge".into();
            lane = format!(
                "CASE WHEN purge THEN {edits} ELSE {} END",
                Lane::Bulk as i16
            );
        }
        if operation != Operation::Insert {
            identifiers = self.select_identifiers(&mut one_row);
        }
        if operation != Operation::Insert && self.has_tasks {
            let identifier = &self.identifier.as_ref().unwrap_or(&self.key).old;
            one_row.select(
                "has_task",
                tasks::exists_for_any_revision_sql(self.collection, identifier),
            );
            let urgent = Lane::Urgent as i16;
            lane = format!("CASE WHEN {purge} AND has_task THEN {urgent} ELSE {lane} END");
        }
        let collection = quote_text(self.collection);
        one_row.values = format!("{collection}, {lane}, {purge}, {source}, keys, {identifiers}");
        one_row
    }

    fn select_what_differs(&self, one_row: &mut OneRow) {
        let columns = self.shown.as_ref().unwrap_or(&self.stored);
        // The key is known to be the same.
        let is_compared = |name: &&String| {
            **name != self.rows.key_column && !self.rows.quiet_columns.contains(name)
        };
        one_row.select("purge", differs(columns.iter().filter(is_compared)));
        if self.shown.is_some() {
            one_row.select(IS_SHOWN, differs(columns.iter()));
        }
    }

    /// Returns the value to insert.
    fn select_identifiers(&self, one_row: &mut OneRow) -> &'static str {
        match &self.identifier {
            None => "'{}'",
            Some(identifier) if identifier.old == self.key.old => "keys",
            Some(identifier) => {
                one_row.select("identifiers", format!("ARRAY[{}::text]", identifier.old));
                "identifiers"
            }
        }
    }
}

/// A function of the schema that writes a query over `old_rows` and `new_rows`.
struct QueryWriter {
    function: &'static str,
    /// Those after the table and the operation.
    arguments: String,
}

impl QueryWriter {
    fn in_a_trigger(&self) -> String {
        format!(
            "freshet.{}(TG_RELID, TG_OP, {})",
            self.function, self.arguments
        )
    }

    /// Its query for each operation, paired with that for one row.
    async fn with(
        &self,
        session: &Session,
        table: &Table,
        one_row: impl Fn(Operation) -> OneRow,
    ) -> Result<Vec<OperationQueries>> {
        let sql = format!(
            "SELECT freshet.{}($1::regclass, operation, {}) FROM unnest($2) operation",
            self.function, self.arguments
        );
        let operations = Operation::ALL.map(Operation::name).to_vec();
        let queries = session.column(&sql, &[&table.oid, &operations]).await?;
        let pair = |(operation, any_rows)| OperationQueries {
            one_row: one_row(operation),
            any_rows,
        };
        Ok(Operation::ALL.into_iter().zip(queries).map(pair).collect())
    }
}

async fn stored_columns(session: &Session, table: &Table) -> Result<Vec<String>> {
    session
        .value("SELECT freshet.stored_columns($1::regclass)", &[&table.oid])
        .await
}

/// `None` for all. With a virtual column among those listed, any column may be one that is shown.
fn shown_among(stored: &[String], listed: Option<&str>) -> Option<Vec<String>> {
    composite::split(listed?).filter(|names| names.iter().all(|name| stored.contains(name)))
}

async fn check_when_planned(session: &Session, queue: &Queue, table: &Table) -> Result<String> {
    let sql = "SELECT freshet.columns_hash($1::regclass, $2::regclass)";
    let hash: String = session.value(sql, &[&queue.table, &table.oid]).await?;
    Ok(format!(
        "freshet.check_when_planned('{}', {}::regclass, '{hash}')",
        queue.table,
        quote_text(&table.name)
    ))
}

/// By their bytes, since SQL calls 1.0 and 1.00 equal, and a document does not.
fn differs<'a>(columns: impl Iterator<Item = &'a String>) -> String {
    let quoted = Vec::from_iter(columns.map(|name| quote_name(name)));
    let row =
        |side: &str| Vec::from_iter(quoted.iter().map(|name| format!("{side}.{name}"))).join(", ");
    format!("record_image_ne(ROW({}), ROW({}))", row("o"), row("n"))
}

fn text_array(texts: &[String]) -> String {
    let quoted = Vec::from_iter(texts.iter().map(|text| quote_text(text)));
    format!("ARRAY[{}]::text[]", quoted.join(", "))
}
