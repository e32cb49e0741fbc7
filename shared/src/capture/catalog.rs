//! What the catalog says of triggers, and of the tables that need them. It reads only the catalog.

use anyhow::Result;

use super::triggers::{Firing, Relation, Relative, TriggerSet, name_prefix};
use crate::postgres::Session;
use crate::settings::Collection;
use crate::source::{SourceSchema, Table};
use crate::store::{changes, missed_writes};

/// Pairs each `foreign_table` with itself and with each table above it, as `relation`.
const ABOVE_FOREIGN_TABLES: &str = "
    WITH RECURSIVE above (foreign_table, relation) AS (
        SELECT ftrelid, ftrelid FROM pg_foreign_table
        UNION SELECT foreign_table, inhparent FROM pg_inherits JOIN above ON inhrelid = relation)
    TABLE above";

#[derive(PartialEq)]
pub(super) struct InstalledTrigger {
    pub table: String,
    pub table_oid: u32,
    pub is_table_owned: bool,
    pub name: String,
    /// It changes whenever the trigger is altered.
    pub version: String,
    pub firing: Firing,
    pub has_transition_tables: bool,
    /// Without its schema.
    pub function: String,
    pub arguments: Vec<String>,
}

impl InstalledTrigger {
    /// What `freshet.captures` knows it by.
    pub fn id(&self) -> String {
        format!("{} {}", self.table_oid, self.name)
    }

    pub fn belongs_to(&self, set: &TriggerSet) -> bool {
        self.table_oid == set.table.oid && set.has_name(&self.name)
    }
}

pub(super) struct Redefinition {
    pub table: String,
    pub create_sql: String,
}

/// Sorted by table.
pub(super) async fn installed(
    session: &Session,
    collection: &str,
) -> Result<Vec<InstalledTrigger>> {
    // `tgargs` holds the arguments one after another, each ended by a zero byte.
    let sql = "
        SELECT format('%s.%I', relnamespace::regnamespace, relname) AS table, tgrelid AS table_oid,
            pg_has_role(relowner, 'USAGE') AS is_table_owned, tgname::text AS name,
            pg_trigger.xmin::text AS version, tgenabled::text AS firing,
            num_nonnulls(tgoldtable, tgnewtable) > 0 AS has_transition_tables,
            (SELECT proname::text FROM pg_proc WHERE oid = tgfoid) AS function,
            ARRAY(
                SELECT convert_from(decode(found[1], 'hex'), getdatabaseencoding())
                FROM regexp_matches(encode(tgargs, 'hex'), '((?:[^0].|0[^0])*)00', 'g') found
            ) AS arguments
        FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid
        WHERE starts_with(tgname::text, $1) ORDER BY 1";
    let rows = session.rows(sql, &[&name_prefix(collection)]).await?;
    let triggers = rows.iter().map(|row| InstalledTrigger {
        table: row.get("table"),
        table_oid: row.get("table_oid"),
        is_table_owned: row.get("is_table_owned"),
        name: row.get("name"),
        version: row.get("version"),
        firing: match row.get("firing") {
            "O" => Firing::Ordinary,
            "R" => Firing::Replica,
            "A" => Firing::Always,
            _ => Firing::Never,
        },
        has_transition_tables: row.get("has_transition_tables"),
        function: row.get("function"),
        arguments: row.get("arguments"),
    });
    Ok(triggers.collect())
}

/// The role that the general trigger functions run as, quoted, if this one can create more
/// functions that run as it.
pub(super) async fn owner_for_own_functions(session: &Session) -> Result<Option<String>> {
    let sql = "
        SELECT proowner::regrole::text FROM pg_proc
        WHERE oid = 'freshet.queue_rows'::regproc AND pg_has_role(proowner, 'USAGE')
            AND pg_has_role(proowner, CASE WHEN current_setting('server_version_num')::int4 < 160000
                THEN 'MEMBER' ELSE 'SET' END)
            AND has_schema_privilege(proowner, pronamespace, 'CREATE')
            AND has_language_privilege('plpgsql', 'USAGE')";
    Ok(session.column(sql, &[]).await?.pop())
}

/// The collection's triggers above foreign tables, defined again without `REFERENCING`.
pub(super) async fn without_transition_tables(
    session: &Session,
    collection: &str,
) -> Result<Vec<Redefinition>> {
    let sql = format!(
        "SELECT tgrelid::regclass::text AS table, regexp_replace(pg_get_triggerdef(oid),
            '^CREATE (.*) REFERENCING (OLD TABLE AS old_rows )?(NEW TABLE AS new_rows )?FOR EACH',
            E'CREATE OR REPLACE \\\\1 FOR EACH') AS create_sql
         FROM pg_trigger
         WHERE starts_with(tgname::text, $1) AND num_nonnulls(tgoldtable, tgnewtable) > 0
            AND tgrelid IN (SELECT relation FROM ({ABOVE_FOREIGN_TABLES}) above)"
    );
    let rows = session.rows(&sql, &[&name_prefix(collection)]).await?;
    Ok(rows
        .iter()
        .map(|row| Redefinition {
            table: row.get("table"),
            create_sql: row.get("create_sql"),
        })
        .collect())
}

/// The table, what descends from it, and what it descends from.
pub(super) async fn family(session: &Session, table: u32) -> Result<Vec<Relative>> {
    let sql = "
        WITH RECURSIVE
            below (oid) AS (
                SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = oid),
            above (oid) AS (
                SELECT $1 UNION SELECT inhparent FROM pg_inherits JOIN above ON inhrelid = oid)
        SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) AS name,
            oid IN (TABLE above) AS is_above, relkind = 'p' AS is_partitioned,
            EXISTS (
                SELECT FROM pg_subscription_rel
                WHERE srrelid = family.oid OR srrelid IN (SELECT pg_partition_ancestors(family.oid))
            ) AS is_subscribed,
            has_table_privilege(oid, 'TRIGGER') AS may_add_triggers,
            pg_has_role(relowner, 'USAGE') AS is_owned
        FROM (TABLE below UNION TABLE above) family JOIN pg_class USING (oid)
        WHERE relpersistence <> 't' ORDER BY oid";
    let mut family = Vec::new();
    for row in session.rows(sql, &[&table]).await? {
        let oid = row.get("oid");
        let relation = match row.get("is_above") {
            _ if oid == table => Relation::Itself,
            true => Relation::Ancestor,
            false => Relation::Descendant,
        };
        family.push(Relative {
            oid,
            name: row.get("name"),
            relation,
            is_partitioned: row.get("is_partitioned"),
            is_subscribed: row.get("is_subscribed"),
            may_add_triggers: row.get("may_add_triggers"),
            is_owned: row.get("is_owned"),
        });
    }
    Ok(family)
}

pub(super) async fn is_partition(session: &Session, table: u32) -> Result<bool> {
    session
        .value(
            "SELECT relispartition FROM pg_class WHERE oid = $1",
            &[&table],
        )
        .await
}

/// The name of a foreign table that is one of `tables`, or descends from one.
pub(super) async fn foreign_table_under(
    session: &Session,
    tables: &[u32],
) -> Result<Option<String>> {
    let sql = format!(
        "SELECT foreign_table::regclass::text FROM ({ABOVE_FOREIGN_TABLES}) above
         WHERE relation = ANY ($1) LIMIT 1"
    );
    Ok(session.column(&sql, &[&tables]).await?.pop())
}

/// The tables that the indexed or an included view reads, and that `sets` lack.
pub(super) async fn unwatched_under_views(
    session: &Session,
    collection: &Collection,
    indexed: Table,
    sets: &[TriggerSet],
) -> Result<Vec<String>> {
    let watched: Vec<u32> = sets.iter().map(|set| set.table.oid).collect();
    let mut views = vec![indexed.oid];
    if !collection.include.is_empty() {
        let schema = SourceSchema::read(session, collection, indexed).await?;
        views.extend(schema.included_views());
    }
    let mut tables = Vec::new();
    for view in views {
        tables.extend(tables_read_by(session, view, &watched).await?);
    }
    Ok(tables)
}

/// The tables that a view reads, through any depth of other views. A materialized view does not
/// change with its tables.
async fn tables_read_by(session: &Session, view: u32, except: &[u32]) -> Result<Vec<String>> {
    let sql = "
        WITH RECURSIVE read (oid) AS (
            SELECT $1
            UNION
            SELECT d.refobjid FROM read
            JOIN pg_class reader ON reader.oid = read.oid AND reader.relkind = 'v'
            JOIN pg_rewrite r ON r.ev_class = read.oid
            JOIN pg_depend d ON d.objid = r.oid AND d.classid = 'pg_rewrite'::regclass
                AND d.refclassid = 'pg_class'::regclass)
        SELECT format('%s.%I', relnamespace::regnamespace, relname)
        FROM read JOIN pg_class USING (oid) WHERE relkind IN ('r', 'p') AND oid <> ALL ($2)";
    session.column(sql, &[&view, &except]).await
}

/// The role that the triggers run as, if it may not write the tables that they write.
pub async fn owner_without_grants(session: &Session) -> Result<Option<String>> {
    let sql = "
        SELECT proowner::regrole::text FROM pg_proc
        WHERE oid = 'freshet.queue_rows'::regproc AND NOT (
            has_table_privilege(proowner, $1, 'INSERT')
            AND has_table_privilege(proowner, $2, 'INSERT')
            AND has_table_privilege(proowner, $3, 'INSERT'))";
    Ok(session
        .column(
            sql,
            &[
                &changes::TABLE,
                &changes::related::TABLE,
                &missed_writes::TABLE,
            ],
        )
        .await?
        .pop())
}
