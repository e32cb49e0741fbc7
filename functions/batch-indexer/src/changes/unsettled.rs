//! Writes decisions into the application's own tables, and keeps in `freshet.unsettled_decisions` those that may not stand.
//!
//! A decision is unsettled while its table cannot be written, or while a transaction that was already writing that table
//! is still open: that one's older decision would land last. freshet waits for neither. An unsettled decision hides its
//! work all the same, and is written again once the way is clear.

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::postgres::{self, Session, Transaction, quote_name};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;

/// After a failure of some rows, this many are tried one by one in each round.
const SINGLE_ATTEMPTS: usize = 200;

const HAS_NO_OPEN_WRITER: &str = "(writers = '{}' OR NOT writers && ARRAY(SELECT virtualtransaction FROM pg_locks))";

/// One of the two things that a decision is about.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aspect {
    Sensitive,
    Deindexed,
}

impl Aspect {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sensitive => "sensitive",
            Self::Deindexed => "deindexed",
        }
    }

    pub fn host_table(self, collection: &Collection) -> Option<&str> {
        match self {
            Self::Sensitive => collection.mature_table.as_deref(),
            Self::Deindexed => collection.deleted_table.as_deref(),
        }
    }
}

/// Makes freshet's decisions for a collection take turns, and keeps its triggers from recording them a second time.
pub(super) async fn take_turn(transaction: &Transaction, collection: &Collection) -> Result<()> {
    transaction.silence_triggers(&collection.name).await?;
    transaction.lock(&format!("moderate {}", collection.name)).await
}

/// Puts the works into the table, or takes them out. Returns those for which that changed anything.
pub(super) async fn write_host_table(
    session: &Session,
    collection: &Collection,
    table: &Table,
    works: &[String],
    active: bool,
) -> Result<Vec<String>> {
    let column = table.key(&collection.identifier)?;
    let name = &table.name;
    let sql = if active {
        let times = table
            .columns
            .iter()
            .filter(|column| column.is_required && !column.has_default && column.base_type.starts_with("timestamp"));
        let (names, values): (String, String) =
            times.map(|column| (format!(", {}", quote_name(&column.name)), ", now()")).unzip();
        let (identifier, work, existing) = (quote_name(&collection.identifier), column.cast("work"), &column.sql);
        format!(
            "INSERT INTO {name} AS t ({identifier}{names}) SELECT {work}{values} FROM unnest($1) work
             WHERE NOT EXISTS (SELECT FROM {name} t WHERE {existing} = {work}) ON CONFLICT DO NOTHING"
        )
    } else {
        format!("DELETE FROM {name} t WHERE {}", column.among("$1"))
    };
    session.column(&format!("{sql} RETURNING {}", column.text()), &[&works]).await
}

/// The other transactions that are writing the table now.
pub(super) async fn open_writers(session: &Session, table: &Table) -> Result<Vec<String>> {
    let sql = "WITH RECURSIVE parts (relid) AS (SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = relid)
               SELECT DISTINCT virtualtransaction FROM pg_locks
               WHERE relation IN (TABLE parts) AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')
               AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
               AND pid IS DISTINCT FROM pg_backend_pid()";
    session.column(sql, &[&table.oid]).await
}

/// Marks the latest decision on each of `works` as unsettled.
pub(super) async fn add(
    session: &Session,
    collection: &Collection,
    aspect: Aspect,
    works: &[String],
    writers: &[String],
    failure: Option<&str>,
) -> Result<()> {
    let sql = "INSERT INTO freshet.unsettled_decisions (collection, aspect, identifier, decided_at, active, writers, failure)
               SELECT $1, $2, work, last.decided_at, last.active, $4, $5 FROM unnest($3) work, LATERAL (
                   SELECT decided_at, active FROM freshet.decisions WHERE collection = $1 AND identifier = work AND aspect = $2
                   ORDER BY decided_at DESC, active DESC LIMIT 1) last";
    session.execute(sql, &[&collection.name, &aspect.name(), &works, &writers, &failure]).await.map(drop)
}

pub(super) async fn delete(session: &Session, collection: &Collection, aspect: Aspect, works: &[String]) -> Result<()> {
    let sql = "DELETE FROM freshet.unsettled_decisions WHERE collection = $1 AND aspect = $2 AND identifier = ANY ($3)";
    session.execute(sql, &[&collection.name, &aspect.name(), &works]).await.map(drop)
}

/// Writes every unsettled decision whose way is clear. Returns whether that queued a change.
pub(crate) async fn settle(call: &Call, collection: &Collection) -> Result<bool> {
    let sql = format!(
        "SELECT aspect, array_agg(identifier ORDER BY tried_at) AS works FROM freshet.unsettled_decisions
         WHERE collection = $1 AND {HAS_NO_OPEN_WRITER} GROUP BY aspect"
    );
    let mut has_queued = false;
    for row in call.session().await?.rows(&sql, &[&collection.name]).await? {
        let aspect = if row.get::<_, &str>("aspect") == "sensitive" { Aspect::Sensitive } else { Aspect::Deindexed };
        let works: Vec<String> = row.get("works");
        match try_to_settle(call, collection, aspect, &works).await? {
            Ok(is_changed) => has_queued |= is_changed,
            // One work that breaks a constraint must not hold up the others.
            Err(error) if postgres::may_come_from_a_row(&error) && works.len() > 1 => {
                for work in works.chunks(1).take(SINGLE_ATTEMPTS) {
                    has_queued |= try_to_settle(call, collection, aspect, work).await?.unwrap_or(false);
                }
            }
            Err(_) => {}
        }
    }
    Ok(has_queued)
}

/// The inner error has been recorded with its decisions.
async fn try_to_settle(call: &Call, collection: &Collection, aspect: Aspect, works: &[String]) -> Result<Result<bool>> {
    let settled = call.retry_while_locked(|| settle_works(call, collection, aspect, works)).await;
    if let Err(error) = &settled {
        let sql = "UPDATE freshet.unsettled_decisions SET failure = $4, tried_at = clock_timestamp()
                   WHERE collection = $1 AND aspect = $2 AND identifier = ANY ($3)";
        call.session().await?.execute(sql, &[&collection.name, &aspect.name(), &works, &format!("{error:#}")]).await?;
    }
    Ok(settled)
}

async fn settle_works(call: &Call, collection: &Collection, aspect: Aspect, works: &[String]) -> Result<bool> {
    let transaction = call.begin_on_source(collection).await?;
    take_turn(&transaction, collection).await?;
    let still_the_latest = format!(
        "WITH settled AS (
             DELETE FROM freshet.unsettled_decisions
             WHERE collection = $1 AND aspect = $2 AND identifier = ANY ($3) AND {HAS_NO_OPEN_WRITER} RETURNING *)
         SELECT active, array_agg(identifier) AS works FROM settled WHERE NOT EXISTS (
             SELECT FROM freshet.decisions newer WHERE newer.collection = $1 AND newer.identifier = settled.identifier
             AND newer.aspect = $2 AND (newer.decided_at, newer.active) > (settled.decided_at, settled.active))
         GROUP BY active"
    );
    let groups = transaction.rows(&still_the_latest, &[&collection.name, &aspect.name(), &works]).await?;
    let mut changed = Vec::new();
    if let Some(name) = aspect.host_table(collection).filter(|_| !groups.is_empty()) {
        let table = Table::require(&transaction, name).await?;
        for group in &groups {
            let works: Vec<String> = group.get("works");
            changed.extend(write_host_table(&transaction, collection, &table, &works, group.get("active")).await?);
        }
    }
    Change { collection: &collection.name, lane: Lane::Urgent, purge: true }
        .queue_identifiers(&transaction, &changed)
        .await?;
    transaction.commit().await.map(|()| !changed.is_empty())
}

/// Why decisions are not in the application's tables. One that only waits for an open transaction is in order.
pub(crate) async fn problem(session: &Session, collection: &Collection) -> Result<Option<String>> {
    let sql = format!(
        "SELECT count(*) AS decisions, min(identifier) AS example, min(failure) AS failure FROM freshet.unsettled_decisions
         WHERE collection = $1 AND (failure IS NOT NULL OR {HAS_NO_OPEN_WRITER}) HAVING count(*) > 0"
    );
    Ok(session.first(&sql, &[&collection.name]).await?.map(|row| {
        let (decisions, example): (i64, &str) = (row.get("decisions"), row.get("example"));
        let cause = row.get::<_, Option<&str>>("failure").unwrap_or("another transaction was writing that table");
        format!(
            "{decisions} decisions, such as that on {example:?}, are not yet in mature_table or deleted_table ({cause}); \
             `freshet sync` writes them"
        )
    }))
}
