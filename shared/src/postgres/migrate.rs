//! Creates or upgrades schema `freshet`. A released migration is never edited; add another.

use anyhow::{Context, Result};
use refinery::{Migration, Runner, Target};
use tokio_postgres::error::SqlState;

use super::{Database, LockRetry, Session, copies, error};
use crate::{deadline, refused, usage};

const MIGRATIONS: [(&str, &str); 15] = [
    (
        "V1__ledger",
        include_str!("../../migrations/V1__ledger.sql"),
    ),
    (
        "V2__changes",
        include_str!("../../migrations/V2__changes.sql"),
    ),
    (
        "V3__popularity",
        include_str!("../../migrations/V3__popularity.sql"),
    ),
    (
        "V4__reprocessing",
        include_str!("../../migrations/V4__reprocessing.sql"),
    ),
    ("V5__pool", include_str!("../../migrations/V5__pool.sql")),
    (
        "V6__cheaper_triggers",
        include_str!("../../migrations/V6__cheaper_triggers.sql"),
    ),
    (
        "V7__compare_by_column",
        include_str!("../../migrations/V7__compare_by_column.sql"),
    ),
    (
        "V8__progress",
        include_str!("../../migrations/V8__progress.sql"),
    ),
    (
        "V9__safety",
        include_str!("../../migrations/V9__safety.sql"),
    ),
    (
        "V10__related_tables",
        include_str!("../../migrations/V10__related_tables.sql"),
    ),
    (
        "V11__following",
        include_str!("../../migrations/V11__following.sql"),
    ),
    (
        "V12__schedules",
        include_str!("../../migrations/V12__schedules.sql"),
    ),
    (
        "V13__copies",
        include_str!("../../migrations/V13__copies.sql"),
    ),
    (
        "V14__vectors",
        include_str!("../../migrations/V14__vectors.sql"),
    ),
    (
        "V15__log_capture",
        include_str!("../../migrations/V15__log_capture.sql"),
    ),
];

/// The migrations that this code cannot work without.
pub(super) const NEEDED: usize = 11;

/// The migrations that `serve` needs.
pub(super) const NEEDED_TO_SERVE: usize = 12;

/// The migrations that `embedding.fields` needs.
const NEEDED_FOR_VECTORS: usize = 14;
/// The migrations that `status` needs.
const NEEDED_TO_READ: usize = 5;

const LOWEST_POSTGRES: i32 = 14;

/// Returns the number of migrations applied.
pub async fn run(database: &Database) -> Result<usize> {
    let session = database.session().await?;
    check_server(&session).await?;
    copies::refuse_subscriber(&session).await?;
    if let Some(limit) = encoding_limit(&session).await? {
        tracing::warn!("{limit}");
    }
    drop(session);
    LockRetry::new(database, deadline::LONGEST)
        .run(|| apply(database))
        .await
}

async fn apply(database: &Database) -> Result<usize> {
    let turn = database.session().await?.begin(deadline::LONGEST).await?;
    turn.lock("migrate").await?;
    let mut session = database.session().await?;
    // An administrator may have made the schema for a role that cannot create one.
    if session
        .value("SELECT to_regnamespace('freshet') IS NULL", &[])
        .await?
    {
        session
            .script("CREATE SCHEMA freshet")
            .await
            .context("cannot create schema freshet; grant CREATE on the database")?;
    }
    let mut before = applied(&session).await.unwrap_or(0);
    if before == 0 {
        before = record_those_in_effect(&mut session).await?;
    }
    runner(Target::Latest)?
        .run_async(session.client_mut())
        .await
        .map_err(|error| {
            let error = anyhow::Error::from(error);
            let server = error
                .chain()
                .find_map(|cause| cause.downcast_ref::<tokio_postgres::Error>());
            let is_locked =
                server.and_then(tokio_postgres::Error::code) == Some(&SqlState::LOCK_NOT_AVAILABLE);
            if is_locked { error::gave_way() } else { error }
        })?;
    session.script(ADD_MISSING_INSTALLATION).await?;
    turn.commit().await?;
    Ok(applied(&session).await? - before)
}

const ADD_MISSING_INSTALLATION: &str = "
    INSERT INTO freshet.installation SELECT gen_random_uuid()
    WHERE NOT EXISTS (SELECT FROM freshet.installation)";

fn runner(target: Target) -> Result<Runner> {
    let migrations: Vec<_> = MIGRATIONS
        .iter()
        .map(|(name, sql)| Migration::unapplied(name, sql))
        .collect::<Result<_, _>>()?;
    let mut runner = Runner::new(&migrations)
        .set_grouped(true)
        .set_abort_missing(false)
        .set_target(target);
    runner.set_migration_table_name("freshet.migrations");
    Ok(runner)
}

/// A dump of the schema alone has the tables, and no record of the migrations that made them.
/// Returns their number.
async fn record_those_in_effect(session: &mut Session) -> Result<usize> {
    let in_effect = copies::migrations_in_effect(session).await?;
    if in_effect == 0 {
        return Ok(0);
    }
    if is_being_restored(session).await? {
        return Err(refused!(
            "a restore is under way or was cut short; let it finish"
        ));
    }
    runner(Target::FakeVersion(in_effect.try_into()?))?
        .run_async(session.client_mut())
        .await?;
    Ok(in_effect)
}

/// Returns Postgres's major version, unless that is too low.
pub async fn check_server(session: &Session) -> Result<i32> {
    let version: i32 = session
        .value(
            "SELECT current_setting('server_version_num')::int4 / 10000",
            &[],
        )
        .await?;
    if version < LOWEST_POSTGRES {
        return Err(refused!(
            "this is Postgres {version}; upgrade to {LOWEST_POSTGRES} or later"
        ));
    }
    Ok(version)
}

/// What the database's encoding rules out, unless that is UTF-8.
pub async fn encoding_limit(session: &Session) -> Result<Option<String>> {
    let encoding: String = session
        .value("SELECT current_setting('server_encoding')", &[])
        .await?;
    let limit = match encoding.as_str() {
        "UTF8" => return Ok(None),
        "SQL_ASCII" => {
            "a row that is not valid UTF-8 is recorded as refused, and such a key stops its \
             collection"
        }
        _ => "an identifier or a fingerprint rule that it cannot hold is refused",
    };
    Ok(Some(format!(
        "the database's server_encoding is {encoding}, not UTF8, so {limit}"
    )))
}

/// Lets `status` run between an upgrade and its `migrate`.
pub async fn check_readable(session: &Session) -> Result<()> {
    require(session, NEEDED_TO_READ).await
}

/// Fails unless every migration has been applied.
pub async fn check(session: &Session) -> Result<()> {
    require_writable(session, MIGRATIONS.len()).await
}

/// Lets a command run between an upgrade and its `migrate`, where it can.
pub async fn check_usable(session: &Session) -> Result<()> {
    require_writable(session, NEEDED).await
}

/// Fails unless the schema has the tables for vectors.
pub(crate) async fn check_vector_tables(session: &Session) -> Result<()> {
    require(session, NEEDED_FOR_VECTORS).await
}

pub(super) async fn require_writable(session: &Session, migrations: usize) -> Result<()> {
    copies::refuse_subscriber(session).await?;
    require(session, migrations).await
}

async fn require(session: &Session, migrations: usize) -> Result<()> {
    if applied(session).await? < migrations {
        return Err(usage!(
            "schema freshet is out of date; run `freshet migrate`"
        ));
    }
    Ok(())
}

/// Whether the role may write every table that a job writes. Only the owner's triggers write
/// `progress`.
pub async fn may_write_schema(session: &Session) -> Result<bool> {
    let sql = "
        SELECT bool_and(CASE relkind
            WHEN 'S' THEN has_sequence_privilege(oid, 'USAGE')
            ELSE has_table_privilege(oid, 'INSERT') AND has_table_privilege(oid, 'UPDATE')
                AND has_table_privilege(oid, 'DELETE') END)
        FROM pg_class
        WHERE relnamespace = 'freshet'::regnamespace
            AND (relkind = 'r' OR relname = 'versions') AND relname <> 'progress'";
    session.value(sql, &[]).await
}

/// Whether a restore may yet create triggers: `pg_restore` is connected, or schema `freshet` lacks
/// its own.
pub(crate) async fn is_being_restored(session: &Session) -> Result<bool> {
    let sql = "
        SELECT NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = to_regproc('freshet.count_ranges'))
            OR EXISTS (
                SELECT FROM pg_stat_activity
                WHERE datname = current_database() AND application_name = 'pg_restore')";
    session.value(sql, &[]).await
}

/// Whether a migration creates a table or a function of this name in the schema.
pub(super) fn creates(name: &str) -> bool {
    let is_part_of_a_name = |letter: char| letter.is_alphanumeric() || "_.".contains(letter);
    let mut names = MIGRATIONS
        .iter()
        .flat_map(|(_, sql)| sql.split(|letter| !is_part_of_a_name(letter)));
    name == "migrations" || names.any(|each| each.strip_prefix("freshet.") == Some(name))
}

/// The id that tells this database from any but its own copies.
pub async fn installation(session: &Session) -> Result<String> {
    session
        .value("SELECT id::text FROM freshet.installation", &[])
        .await
}

pub(super) async fn applied(session: &Session) -> Result<usize> {
    Ok(session
        .value::<i64>("SELECT count(*) FROM freshet.migrations", &[])
        .await?
        .try_into()?)
}
