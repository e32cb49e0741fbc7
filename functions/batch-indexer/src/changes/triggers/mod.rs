//! Statement-level triggers that make the host's own writes queue their keys.

mod plan;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use freshet_shared::postgres::{Session, Transaction, quote_name};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Table, TableKind};
use freshet_shared::store::missed_writes;
use freshet_shared::usage;

use self::plan::{ABOVE_FOREIGN_TABLES, Kinship, TriggerSet, trigger_sets};

/// How long a command tries again while the application holds a table.
pub(crate) const LOCK_PATIENCE: Duration = Duration::from_secs(20);

/// The application's writes queue up behind each attempt. All of one attempt's waits together stay under `deadlock_timeout`.
const WAIT_PER_ATTEMPT: Duration = Duration::from_millis(400);

/// A trigger of freshet's, as the catalog has it.
struct Installed {
    table: String,
    name: String,
}

/// Statements that lock one table.
pub(crate) struct Alteration {
    table: String,
    sql: String,
}

/// Returns the tables that have triggers now. It installs all of them or none.
pub async fn install(call: &Call, collection: &Collection) -> Result<Vec<String>> {
    let creations = creations(&call.session().await?, collection).await?;
    alter(&call.with_lock_patience(LOCK_PATIENCE), &creations, None).await?;
    Ok(creations.into_iter().map(|creation| creation.table).collect())
}

/// Returns the tables that had triggers.
pub async fn remove(call: &Call, collection: &Collection) -> Result<Vec<String>> {
    let removals = removals(&call.session().await?, &collection.name).await?;
    alter(&call.with_lock_patience(LOCK_PATIENCE), &removals, None).await?;
    let mut tables: Vec<_> = removals.into_iter().map(|removal| removal.table).collect();
    tables.dedup();
    Ok(tables)
}

/// Where the collection has triggers, puts them on a table that is about to be indexed too.
pub(crate) async fn extend(call: &Call, collection: &Collection, table: &Table) -> Result<()> {
    let session = call.session().await?;
    if installed(&session, &collection.name).await?.is_empty() {
        return Ok(());
    }
    if table.kind == TableKind::View && Table::find_oid(&session, &collection.table).await? != Some(table.oid) {
        return Err(usage!("triggers can follow only one view; set `table` to {}, and install them again", table.name));
    }
    let missing = missing_sets(&session, collection, table).await?;
    alter(&call.with_lock_patience(LOCK_PATIENCE), &Vec::from_iter(missing.iter().map(creation)), None).await
}

/// Follows partitions and inheriting tables that came after the triggers. What was written to them meanwhile counts as missed.
pub(crate) async fn renew(call: &Call, collection: &Collection) -> Result<()> {
    let session = call.session().await?;
    if installed(&session, &collection.name).await?.is_empty() {
        return Ok(());
    }
    alter(call, &without_transition_tables(&session, collection).await?, None).await?;
    let missing = missing_sets(&session, collection, &Table::require(&session, &collection.table).await?).await?;
    // Triggers that are gone from a table which the settings name may have been taken out on purpose.
    if missing.iter().any(|set| set.kinship == Kinship::Itself) {
        return Ok(());
    }
    alter(call, &Vec::from_iter(missing.iter().map(creation)), Some(collection)).await
}

/// The tables whose writes go unseen; `None` where the collection has no triggers at all.
pub async fn gaps(session: &Session, collection: &Collection) -> Result<Option<Vec<String>>> {
    let Some(mut gaps) = tables_lacking_triggers(session, collection).await? else { return Ok(None) };
    let table = Table::require(session, &collection.table).await?;
    let watched: Vec<u32> = trigger_sets(session, collection, &table).await?.iter().map(|set| set.oid).collect();
    let under_view = "WITH RECURSIVE read (oid) AS (
                          SELECT $1 UNION SELECT d.refobjid FROM read JOIN pg_rewrite r ON r.ev_class = read.oid
                          JOIN pg_depend d ON d.objid = r.oid AND d.classid = 'pg_rewrite'::regclass AND d.refclassid = 'pg_class'::regclass)
                      SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM read JOIN pg_class USING (oid)
                      WHERE relkind IN ('r', 'p') AND oid <> ALL ($2)";
    gaps.extend(session.column::<String>(under_view, &[&table.oid, &watched]).await?);
    Ok(Some(gaps))
}

/// Those of the gaps that `install` would close.
pub(crate) async fn tables_lacking_triggers(session: &Session, collection: &Collection) -> Result<Option<Vec<String>>> {
    if installed(session, &collection.name).await?.is_empty() {
        return Ok(None);
    }
    let table = Table::require(session, &collection.table).await?;
    Ok(Some(missing_sets(session, collection, &table).await?.into_iter().map(|set| set.table).collect()))
}

pub(crate) async fn creations(session: &Session, collection: &Collection) -> Result<Vec<Alteration>> {
    let table = Table::require(session, &collection.table).await?;
    Ok(trigger_sets(session, collection, &table).await?.iter().map(creation).collect())
}

pub(crate) async fn removals(session: &Session, collection: &str) -> Result<Vec<Alteration>> {
    let removal = |Installed { table, name }| Alteration {
        sql: format!("DROP TRIGGER IF EXISTS {} ON {table}", quote_name(&name)),
        table,
    };
    Ok(installed(session, collection).await?.into_iter().map(removal).collect())
}

/// Runs them in a transaction that gives way, which the caller commits at once.
pub(crate) async fn run_alterations(transaction: &Transaction, alterations: &[Alteration]) -> Result<()> {
    let began = Instant::now();
    for Alteration { table, sql } in alterations {
        let wait = WAIT_PER_ATTEMPT.saturating_sub(began.elapsed()).as_millis().max(10);
        let altered = transaction.script(&format!("SET LOCAL lock_timeout = {wait}; {sql}")).await;
        altered.with_context(|| format!("cannot change the triggers of {table}"))?;
    }
    Ok(())
}

/// All of them or none. With `missed_by`, each table is recorded as having had writes that this collection missed.
async fn alter(call: &Call, alterations: &[Alteration], missed_by: Option<&Collection>) -> Result<()> {
    if alterations.is_empty() {
        return Ok(());
    }
    let attempt = || async move {
        let transaction = call.session().await?.begin_giving_way().await?;
        if let Some(collection) = missed_by {
            for Alteration { table, .. } in alterations {
                missed_writes::record(&transaction, &collection.name, table, "it had no triggers").await?;
            }
        }
        run_alterations(&transaction, alterations).await?;
        transaction.commit().await
    };
    call.retry_while_locked(attempt).await
}

fn creation(set: &TriggerSet) -> Alteration {
    Alteration { table: set.table.clone(), sql: set.create_sql() }
}

/// A foreign table that was attached later takes no write through a parent whose triggers ask for the changed rows.
/// Without those, the writes pass, and the triggers record them as missed.
async fn without_transition_tables(session: &Session, collection: &Collection) -> Result<Vec<Alteration>> {
    let sql = format!(
        "SELECT tgrelid::regclass::text AS table, regexp_replace(pg_get_triggerdef(oid),
                    '^CREATE (.*) REFERENCING (OLD TABLE AS old_rows )?(NEW TABLE AS new_rows )?FOR EACH',
                    E'CREATE OR REPLACE \\\\1 FOR EACH') AS sql
         FROM pg_trigger WHERE starts_with(tgname::text, $1) AND num_nonnulls(tgoldtable, tgnewtable) > 0
         AND tgrelid IN (SELECT relation FROM ({ABOVE_FOREIGN_TABLES}) above)"
    );
    let rows = session.rows(&sql, &[&name_prefix(&collection.name)]).await?;
    Ok(rows.iter().map(|row| Alteration { table: row.get("table"), sql: row.get("sql") }).collect())
}

async fn missing_sets(session: &Session, collection: &Collection, table: &Table) -> Result<Vec<TriggerSet>> {
    let mut missing = Vec::new();
    for set in trigger_sets(session, collection, table).await? {
        if !set.is_installed(session).await? {
            missing.push(set);
        }
    }
    Ok(missing)
}

fn name_prefix(collection: &str) -> String {
    format!("freshet:{collection}:")
}

async fn installed(session: &Session, collection: &str) -> Result<Vec<Installed>> {
    let sql = "SELECT format('%s.%I', relnamespace::regnamespace, relname) AS table, tgname::text AS name
               FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid WHERE starts_with(tgname::text, $1) ORDER BY 1";
    let rows = session.rows(sql, &[&name_prefix(collection)]).await?;
    Ok(rows.iter().map(|row| Installed { table: row.get("table"), name: row.get("name") }).collect())
}
