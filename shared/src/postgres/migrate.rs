//! Creates or upgrades schema `freshet`. A released migration is never edited; add another.

use anyhow::{Context, Result};
use refinery::{Migration, Runner};

use super::{Database, Session};
use crate::runtime::Call;
use crate::usage;

const MIGRATIONS: [(&str, &str); 8] = [
    ("V1__ledger", include_str!("../../migrations/V1__ledger.sql")),
    ("V2__changes", include_str!("../../migrations/V2__changes.sql")),
    ("V3__popularity", include_str!("../../migrations/V3__popularity.sql")),
    ("V4__reprocessing", include_str!("../../migrations/V4__reprocessing.sql")),
    ("V5__pool", include_str!("../../migrations/V5__pool.sql")),
    ("V6__cheaper_triggers", include_str!("../../migrations/V6__cheaper_triggers.sql")),
    ("V7__compare_by_column", include_str!("../../migrations/V7__compare_by_column.sql")),
    ("V8__progress", include_str!("../../migrations/V8__progress.sql")),
];

/// The migrations that this code cannot work without. Later ones only make it faster.
const NEEDED: usize = 5;

/// Returns the number of migrations applied.
pub async fn run(database: &Database) -> Result<usize> {
    let turn = database.session().await?.begin(Call::LONGEST).await?;
    turn.lock("migrate").await?;
    let mut session = database.session().await?;
    // An administrator may have made the schema for a role that cannot create one.
    if session.value("SELECT to_regnamespace('freshet') IS NULL", &[]).await? {
        session
            .script("CREATE SCHEMA freshet")
            .await
            .context("cannot create schema freshet; grant CREATE on the database")?;
    }
    let migrations: Vec<_> =
        MIGRATIONS.iter().map(|(name, sql)| Migration::unapplied(name, sql)).collect::<Result<_, _>>()?;
    let mut runner = Runner::new(&migrations).set_grouped(true).set_abort_missing(false);
    runner.set_migration_table_name("freshet.migrations");
    let before = applied(&session).await.unwrap_or(0);
    runner.run_async(session.client_mut()).await?;
    turn.commit().await?;
    Ok(applied(&session).await? - before)
}

pub async fn check(session: &Session) -> Result<()> {
    require(session, MIGRATIONS.len()).await
}

/// Lets a command run between an upgrade and its `migrate`, where it can.
pub async fn check_usable(session: &Session) -> Result<()> {
    require(session, NEEDED).await
}

async fn require(session: &Session, migrations: usize) -> Result<()> {
    if applied(session).await? < migrations {
        return Err(usage!("schema freshet is out of date; run `freshet migrate`"));
    }
    Ok(())
}

pub async fn installation(session: &Session) -> Result<String> {
    session.value("SELECT id::text FROM freshet.installation", &[]).await
}

async fn applied(session: &Session) -> Result<usize> {
    Ok(session.value::<i64>("SELECT count(*) FROM freshet.migrations", &[]).await?.try_into()?)
}
