//! Which tables a collection needs triggers on, and with which arguments. V9 of the migrations has the functions.

use anyhow::Result;
use freshet_shared::postgres::{Session, quote_name, quote_text};
use freshet_shared::settings::Collection;
use freshet_shared::source::{Table, TableKind};
use freshet_shared::usage;

struct Event {
    name: &'static str,
    timing: &'static str,
    transition_tables: &'static str,
}

const EVENTS: [Event; 4] = [
    Event { name: "insert", timing: "AFTER INSERT", transition_tables: "REFERENCING NEW TABLE AS new_rows" },
    Event {
        name: "update",
        timing: "AFTER UPDATE",
        transition_tables: "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows",
    },
    Event { name: "delete", timing: "AFTER DELETE", transition_tables: "REFERENCING OLD TABLE AS old_rows" },
    Event { name: "truncate", timing: "BEFORE TRUNCATE", transition_tables: "" },
];

/// Why a table is watched. Released triggers have these numbers in their names.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Indexed,
    Marks,
    Deindexings,
    /// By its place in `base_tables`.
    UnderTheView(usize),
}

impl Role {
    fn number(self) -> usize {
        match self {
            Self::Indexed => 0,
            Self::Marks => 1,
            Self::Deindexings => 2,
            Self::UnderTheView(position) => position + 3,
        }
    }

    fn function(self) -> &'static str {
        if matches!(self, Self::Marks | Self::Deindexings) { "queue_decisions" } else { "queue_rows" }
    }
}

/// How a table stands to the one that the settings name. A statement fires only the triggers of the table that it names.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kinship {
    Itself,
    /// A partition, or a table that inherits.
    Descendant,
    Ancestor,
}

/// The four triggers of one table.
pub(super) struct TriggerSet {
    pub oid: u32,
    pub table: String,
    pub kinship: Kinship,
    role: Role,
    /// The first is the collection.
    arguments: Vec<String>,
}

impl TriggerSet {
    fn name(&self, event: &Event) -> String {
        let suffix = if self.kinship == Kinship::Ancestor { "a" } else { "" };
        format!("freshet:{}:{}{suffix}:{}", self.arguments[0], self.role.number(), event.name)
    }

    pub fn create_sql(&self) -> String {
        let arguments: Vec<_> = self.arguments.iter().map(|argument| quote_text(argument)).collect();
        let statements = EVENTS.each_ref().map(|event| {
            format!(
                "CREATE OR REPLACE TRIGGER {} {} ON {} {} FOR EACH STATEMENT
                 WHEN (current_setting('freshet.queues_itself', true) IS DISTINCT FROM {})
                 EXECUTE FUNCTION freshet.{}({})",
                quote_name(&self.name(event)),
                event.timing,
                self.table,
                event.transition_tables,
                arguments[0],
                self.role.function(),
                arguments.join(", ")
            )
        });
        statements.join(";")
    }

    /// Whether all four are there, fire, see the changed rows, and were made for today's source and key.
    pub async fn is_installed(&self, session: &Session) -> Result<bool> {
        let sql = "SELECT count(*) FROM pg_trigger WHERE tgrelid = $1 AND tgname = ANY ($2::name[]) AND tgenabled IN ('O', 'A')
                   AND (num_nonnulls(tgoldtable, tgnewtable) > 0 OR tgname LIKE '%:truncate')
                   AND position((SELECT string_agg(convert_to(argument, getdatabaseencoding()) || decode('00', 'hex'), '' ORDER BY place)
                                 FROM unnest($3) WITH ORDINALITY wanted (argument, place)) IN tgargs) = 1";
        let names = EVENTS.each_ref().map(|event| self.name(event)).to_vec();
        let found: i64 = session.value(sql, &[&self.oid, &names, &&self.arguments[..3]]).await?;
        Ok(found == EVENTS.len() as i64)
    }
}

/// Every set that following `indexed` takes. It refuses what triggers cannot follow, so that nothing is half installed.
pub(super) async fn trigger_sets(
    session: &Session,
    collection: &Collection,
    indexed: &Table,
) -> Result<Vec<TriggerSet>> {
    let mut sets = Vec::new();
    match indexed.kind {
        TableKind::Plain | TableKind::Partitioned => {
            sets.extend(for_indexed_table(session, collection, indexed).await?)
        }
        TableKind::View if !collection.base_tables.is_empty() => {}
        TableKind::View => {
            return Err(usage!(
                "{} is a view; name the tables under it in base_tables, each with its column for the key",
                indexed.name
            ));
        }
        TableKind::Materialized => {
            return Err(usage!(
                "{} is a materialized view, which takes no triggers; run `freshet reprocess` after refreshing it",
                indexed.name
            ));
        }
    }
    for (position, base) in collection.base_tables.iter().enumerate() {
        let table = Table::require(session, &base.table).await?;
        table.key(&base.key)?;
        let identifier = base.identifier.as_deref().map(|name| table.key(name).map(|_| name)).transpose()?;
        let arguments = row_arguments(collection, &indexed.name, &base.key, identifier.unwrap_or(""));
        let family = family(session, &table, Role::UnderTheView(position)).await?;
        sets.extend(family.into_iter().map(|set| TriggerSet { arguments: arguments.clone(), ..set }));
    }
    let moderation = [
        (Role::Marks, "sensitive", &collection.mature_table),
        (Role::Deindexings, "deindexed", &collection.deleted_table),
    ];
    for (role, aspect, name) in moderation {
        let Some(name) = name else { continue };
        let table = Table::require(session, name).await?;
        table.key(&collection.identifier)?;
        let arguments = vec![collection.name.clone(), aspect.into(), collection.identifier.clone()];
        // A write to an ancestor may be meant for another of its children, and must not be recorded as a decision.
        let family = family(session, &table, role).await?.into_iter().filter(|set| set.kinship != Kinship::Ancestor);
        sets.extend(family.map(|set| TriggerSet { arguments: arguments.clone(), ..set }));
    }
    refuse_foreign_tables(session, &sets).await?;
    Ok(sets)
}

async fn for_indexed_table(session: &Session, collection: &Collection, indexed: &Table) -> Result<Vec<TriggerSet>> {
    indexed.key(&collection.key)?;
    if session.value("SELECT relispartition FROM pg_class WHERE oid = $1", &[&indexed.oid]).await? {
        let name = &indexed.name;
        return Err(usage!(
            "{name} is a partition, and would miss writes to its parent; index the parent with a `filter`"
        ));
    }
    let mut sets = family(session, indexed, Role::Indexed).await?;
    for set in &mut sets {
        let source = match set.kinship {
            _ if indexed.kind == TableKind::Partitioned => "root",
            Kinship::Itself => "self",
            Kinship::Descendant => "parent",
            Kinship::Ancestor => &indexed.name,
        };
        set.arguments = row_arguments(collection, source, &collection.key, &collection.identifier);
    }
    Ok(sets)
}

fn row_arguments(collection: &Collection, source: &str, key: &str, identifier: &str) -> Vec<String> {
    let popularity = collection.popularity.iter();
    let score = popularity.flat_map(|popularity| popularity.touch_column.iter().chain([&popularity.score_column]));
    let quiet_columns = collection.quiet_columns.iter().chain(score).cloned();
    [&collection.name, source, key, identifier].map(String::from).into_iter().chain(quiet_columns).collect()
}

/// The table, what descends from it and what it descends from, with no arguments yet.
async fn family(session: &Session, table: &Table, role: Role) -> Result<Vec<TriggerSet>> {
    let sql = "WITH RECURSIVE
                   below (oid) AS (SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = oid),
                   above (oid) AS (SELECT $1 UNION SELECT inhparent FROM pg_inherits JOIN above ON inhrelid = oid)
               SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) AS name, oid IN (TABLE above) AS is_above
               FROM (TABLE below UNION TABLE above) family JOIN pg_class USING (oid) WHERE relpersistence <> 't' ORDER BY oid";
    let rows = session.rows(sql, &[&table.oid]).await?;
    let sets = rows.iter().map(|row| {
        let oid = row.get("oid");
        let kinship = match row.get("is_above") {
            _ if oid == table.oid => Kinship::Itself,
            true => Kinship::Ancestor,
            false => Kinship::Descendant,
        };
        TriggerSet { oid, table: row.get("name"), kinship, role, arguments: Vec::new() }
    });
    Ok(sets.collect())
}

/// A query for each foreign table (`foreign_table`) with itself and each table above it (`relation`).
pub(super) const ABOVE_FOREIGN_TABLES: &str = "WITH RECURSIVE above (foreign_table, relation) AS (
        SELECT ftrelid, ftrelid FROM pg_foreign_table
        UNION SELECT foreign_table, inhparent FROM pg_inherits JOIN above ON inhrelid = relation)
    TABLE above";

/// With such triggers on its parent, every write to a foreign row through that parent would fail.
async fn refuse_foreign_tables(session: &Session, sets: &[TriggerSet]) -> Result<()> {
    let watched: Vec<u32> = sets.iter().map(|set| set.oid).collect();
    let sql = format!(
        "SELECT foreign_table::regclass::text FROM ({ABOVE_FOREIGN_TABLES}) above WHERE relation = ANY ($1) LIMIT 1"
    );
    match session.column::<String>(&sql, &[&watched]).await?.first() {
        Some(name) => Err(usage!(
            "{name} is a foreign table, and triggers can follow neither it nor a table above it; detach it, or do without \
             triggers and run `freshet reprocess`"
        )),
        None => Ok(()),
    }
}
