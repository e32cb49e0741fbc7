//! Statement-level triggers that make the host's own writes queue their keys.

use anyhow::{Context, Result};
use freshet_shared::postgres::{Session, quote_name, quote_text};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Table, TableKind};
use freshet_shared::usage;

const EVENTS: [(&str, &str, &str); 4] = [
    ("insert", "AFTER INSERT", "REFERENCING NEW TABLE AS new_rows"),
    ("update", "AFTER UPDATE", "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows"),
    ("delete", "AFTER DELETE", "REFERENCING OLD TABLE AS old_rows"),
    ("truncate", "BEFORE TRUNCATE", ""),
];

/// The triggers of one table.
struct Watch {
    oid: u32,
    table: String,
    /// Tells apart the triggers of a table that a view reads in two ways.
    ordinal: usize,
    function: &'static str,
    arguments: Vec<String>,
}

impl Watch {
    fn trigger(&self, collection: &Collection, event: &str) -> String {
        format!("freshet:{}:{}:{event}", collection.name, self.ordinal)
    }
}

/// Returns the tables that have triggers now. Run it again after adding a partition.
pub async fn install(call: &Call, collection: &Collection) -> Result<Vec<String>> {
    let session = call.session().await?;
    let watches = watches(&session, collection, &Table::require(&session, &collection.table).await?).await?;
    for watch in &watches {
        create(call, collection, watch).await?;
    }
    Ok(watches.into_iter().map(|watch| watch.table).collect())
}

/// Where the collection has triggers, puts them on a table that is about to be indexed too.
pub(crate) async fn extend(call: &Call, collection: &Collection, table: &Table) -> Result<()> {
    let session = call.session().await?;
    if installed(&session, collection).await?.is_empty() {
        return Ok(());
    }
    if table.kind == TableKind::View
        && Table::find(&session, &collection.table).await?.is_none_or(|own| own.oid != table.oid)
    {
        return Err(usage!("triggers can follow only one view; set `table` to {}, and install them again", table.name));
    }
    for watch in unwatched(&session, collection, table).await? {
        create(call, collection, &watch).await?;
    }
    Ok(())
}

/// Returns the tables that had triggers.
pub async fn remove(call: &Call, collection: &Collection) -> Result<Vec<String>> {
    let mut tables = Vec::new();
    for (_, table, trigger) in installed(&call.session().await?, collection).await? {
        alter(call, &table, &format!("DROP TRIGGER IF EXISTS {} ON {table}", quote_name(&trigger))).await?;
        tables.push(table);
    }
    tables.dedup();
    Ok(tables)
}

/// The tables whose writes go unseen; `None` where the collection has no triggers at all.
pub async fn gaps(session: &Session, collection: &Collection) -> Result<Option<Vec<String>>> {
    if installed(session, collection).await?.is_empty() {
        return Ok(None);
    }
    let table = Table::require(session, &collection.table).await?;
    let mut gaps: Vec<_> = unwatched(session, collection, &table).await?.into_iter().map(|watch| watch.table).collect();
    let under_view = "WITH RECURSIVE read (oid) AS (
                          SELECT $1 UNION SELECT d.refobjid FROM read JOIN pg_rewrite r ON r.ev_class = read.oid
                          JOIN pg_depend d ON d.objid = r.oid AND d.classid = 'pg_rewrite'::regclass AND d.refclassid = 'pg_class'::regclass)
                      SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) FROM read JOIN pg_class USING (oid)
                      WHERE relkind IN ('r', 'p')";
    let watches = watches(session, collection, &table).await?;
    let rows = session.rows(under_view, &[&table.oid]).await?;
    gaps.extend(
        rows.iter().filter(|row| watches.iter().all(|watch| watch.oid != row.get::<_, u32>(0))).map(|row| row.get(1)),
    );
    Ok(Some(gaps))
}

async fn unwatched(session: &Session, collection: &Collection, table: &Table) -> Result<Vec<Watch>> {
    let sql = "SELECT count(*) FROM pg_trigger WHERE tgrelid = $1 AND tgname = ANY ($2::name[]) AND tgenabled <> 'D'";
    let mut unwatched = Vec::new();
    for watch in watches(session, collection, table).await? {
        let names = EVENTS.map(|(event, ..)| watch.trigger(collection, event)).to_vec();
        if session.value::<i64>(sql, &[&watch.oid, &names]).await? < EVENTS.len() as i64 {
            unwatched.push(watch);
        }
    }
    Ok(unwatched)
}

async fn installed(session: &Session, collection: &Collection) -> Result<Vec<(u32, String, String)>> {
    let sql = "SELECT tgrelid, format('%s.%I', relnamespace::regnamespace, relname), tgname::text
               FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid WHERE starts_with(tgname::text, $1) ORDER BY 2";
    let rows = session.rows(sql, &[&format!("freshet:{}:", collection.name)]).await?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1), row.get(2))).collect())
}

async fn watches(session: &Session, collection: &Collection, indexed: &Table) -> Result<Vec<Watch>> {
    let score = collection
        .popularity
        .iter()
        .flat_map(|popularity| popularity.touch_column.iter().chain([&popularity.score_column]));
    let quiet: Vec<&String> = collection.quiet_columns.iter().chain(score).collect();
    let mut watches = Vec::new();
    let mut watch = async |table: &Table, ordinal, function, own: &[&str], rest: &[&String]| {
        let sql = "SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class
                   WHERE oid = $1 OR oid IN (SELECT relid FROM pg_partition_tree($1)) ORDER BY oid";
        let arguments = [collection.name.as_str()]
            .into_iter()
            .chain(own.iter().copied())
            .chain(rest.iter().map(|name| name.as_str()));
        let arguments: Vec<_> = arguments.map(quote_text).collect();
        let part = |row: &freshet_shared::postgres::Row| Watch {
            oid: row.get(0),
            table: row.get(1),
            ordinal,
            function,
            arguments: arguments.clone(),
        };
        watches.extend(session.rows(sql, &[&table.oid]).await?.iter().map(part));
        anyhow::Ok(())
    };

    match indexed.kind {
        TableKind::Plain | TableKind::Partitioned => {
            indexed.key(&collection.key)?;
            if session.value("SELECT relispartition FROM pg_class WHERE oid = $1", &[&indexed.oid]).await? {
                let name = &indexed.name;
                return Err(usage!(
                    "{name} is a partition, and would miss writes to its parent; index the parent with a `filter`"
                ));
            }
            let source = if indexed.kind == TableKind::Plain { "self" } else { "root" };
            watch(indexed, 0, "queue_rows", &[source, &collection.key, &collection.identifier], &quiet).await?;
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
        watch(&table, position + 3, "queue_rows", &[&indexed.name, &base.key, identifier.unwrap_or("")], &quiet)
            .await?;
    }
    for (ordinal, aspect, name) in
        [(1, "sensitive", &collection.mature_table), (2, "deindexed", &collection.deleted_table)]
    {
        let Some(name) = name else { continue };
        let table = Table::require(session, name).await?;
        table.key(&collection.identifier)?;
        watch(&table, ordinal, "queue_decisions", &[aspect, &collection.identifier], &[]).await?;
    }
    Ok(watches)
}

async fn create(call: &Call, collection: &Collection, watch: &Watch) -> Result<()> {
    let Watch { table, function, .. } = watch;
    let statements = EVENTS.map(|(event, timing, transition)| {
        format!(
            "CREATE OR REPLACE TRIGGER {} {timing} ON {table} {transition} FOR EACH STATEMENT
             WHEN (current_setting('freshet.queues_itself', true) IS DISTINCT FROM {})
             EXECUTE FUNCTION freshet.{function}({})",
            quote_name(&watch.trigger(collection, event)),
            quote_text(&collection.name),
            watch.arguments.join(", ")
        )
    });
    alter(call, table, &statements.join(";")).await
}

/// The host's writes queue up behind a statement that waits for a table lock, so it does not wait long.
async fn alter(call: &Call, table: &str, statements: &str) -> Result<()> {
    let transaction = call.begin().await?;
    let altered = transaction.script(&format!("SET LOCAL lock_timeout = '3s'; {statements}")).await;
    altered
        .with_context(|| format!("cannot change the triggers of {table}; if a long transaction holds it, try again"))?;
    transaction.commit().await
}
