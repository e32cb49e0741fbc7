//! What the catalog says of triggers, and of the tables that need them. It reads only the catalog.

use anyhow::Result;

use super::triggers::{Relation, Role, TriggerSet, name_prefix};
use crate::postgres::Session;
use crate::store::{changes, missed_writes};

/// Pairs each `foreign_table` with itself and with each table above it, as `relation`.
const ABOVE_FOREIGN_TABLES: &str = "
    WITH RECURSIVE above (foreign_table, relation) AS (
        SELECT ftrelid, ftrelid FROM pg_foreign_table
        UNION SELECT foreign_table, inhparent FROM pg_inherits JOIN above ON inhrelid = relation)
    TABLE above";

pub(super) struct InstalledTrigger {
    pub table: String,
    pub name: String,
}

pub(super) struct Redefinition {
    pub table: String,
    pub create_sql: String,
}

pub(super) struct Relative {
    pub oid: u32,
    pub name: String,
    pub relation: Relation,
}

/// Sorted by table.
pub(super) async fn installed(
    session: &Session,
    collection: &str,
) -> Result<Vec<InstalledTrigger>> {
    let sql = "
        SELECT format('%s.%I', relnamespace::regnamespace, relname) AS table, tgname::text AS name
        FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid
        WHERE starts_with(tgname::text, $1) ORDER BY 1";
    let rows = session.rows(sql, &[&name_prefix(collection)]).await?;
    Ok(rows
        .iter()
        .map(|row| InstalledTrigger {
            table: row.get("table"),
            name: row.get("name"),
        })
        .collect())
}

/// Whether all four are there, fire, see the changed rows, and were made for today's settings.
pub(super) async fn has_working_triggers(session: &Session, set: &TriggerSet) -> Result<bool> {
    // `tgargs` holds the arguments one after another, each ended by a zero byte. On an indexed
    // table, only the shown columns follow an empty one.
    let sql = "
        SELECT count(*) = cardinality($2) FROM pg_trigger
        WHERE tgrelid = $1 AND tgname = ANY ($2::name[]) AND tgenabled IN ('O', 'A')
            AND (num_nonnulls(tgoldtable, tgnewtable) > 0 OR tgname LIKE '%:truncate')
            AND position((
                SELECT string_agg(
                    convert_to(argument, getdatabaseencoding()) || decode('00', 'hex'), ''
                    ORDER BY place)
                FROM unnest($3) WITH ORDINALITY wanted (argument, place)) IN tgargs) = 1
            AND (NOT $4 OR
                substring(tgargs FROM nullif(position(decode('0000', 'hex') IN tgargs), 0) + 2)
                IS NOT DISTINCT FROM convert_to($5, getdatabaseencoding()) || decode('00', 'hex'))";
    let is_indexed = set.role == Role::Indexed;
    session
        .value(
            sql,
            &[
                &set.oid,
                &set.names(),
                &set.essential_arguments(),
                &is_indexed,
                &set.shown_columns(),
            ],
        )
        .await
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
            oid IN (TABLE above) AS is_above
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

/// The tables that a view reads, through any depth of other views.
pub(super) async fn tables_read_by(
    session: &Session,
    view: u32,
    except: &[u32],
) -> Result<Vec<String>> {
    let sql = "
        WITH RECURSIVE read (oid) AS (
            SELECT $1
            UNION
            SELECT d.refobjid FROM read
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
