//! `freshet.kept_collections`, and the few statements that span every table of a collection.
//!
//! A new table with a `collection` column belongs in one of the three lists here.

use anyhow::Result;

use super::decisions::TABLE as DECISIONS;
use super::indices::TABLE as INDICES;
use super::pool::{barren_works, reviews, tasks};
use super::{
    captures, changes, log_captures, missed_writes, owed_invalidations, problems, requests, rules,
    runs, schema_changes, unsettled_decisions,
};
use crate::postgres::Session;

/// These follow a collection through a rename, and go when it is forgotten.
const CONTENTS: [&str; 10] = [
    changes::TABLE,
    changes::related::TABLE,
    DECISIONS,
    unsettled_decisions::TABLE,
    missed_writes::TABLE,
    owed_invalidations::TABLE,
    rules::FINGERPRINT_RULES,
    tasks::TABLE,
    barren_works::TABLE,
    reviews::TABLE,
];
/// These follow it through a rename, and stay when it is forgotten.
const HISTORY: [&str; 2] = [runs::TABLE, INDICES];
/// These go in either case.
const NOTES: [&str; 5] = [
    captures::TABLE,
    requests::TABLE,
    problems::TABLE,
    schema_changes::TABLE,
    "freshet.kept_collections",
];

/// A collection that has decisions, indices or capture in this database.
#[non_exhaustive]
pub struct KnownCollection {
    /// As the settings named it.
    pub name: String,
    /// The user has said that another settings file runs it.
    pub is_kept: bool,
    /// Whether any row of it has been moderated.
    pub has_decisions: bool,
    /// Their names, sorted.
    pub tables_with_triggers: Vec<String>,
    /// Their names, sorted.
    pub indices: Vec<String>,
    /// The OIDs of the tables that it was built from or has triggers on, and that still exist.
    pub tables: Vec<u32>,
}

/// By name.
pub async fn known_except(session: &Session, names: &[&str]) -> Result<Vec<KnownCollection>> {
    // `decided` steps through the index from one collection to the next, and reads no more.
    let sql = format!(
        "WITH RECURSIVE decided (name) AS (
            SELECT min(collection) FROM {DECISIONS}
            UNION ALL
            SELECT (SELECT min(collection) FROM {DECISIONS} WHERE collection > name)
            FROM decided WHERE name IS NOT NULL),
         watched AS (
            SELECT DISTINCT split_part(tgname::text, ':', 2) COLLATE \"default\" AS name, tgrelid
            FROM pg_trigger WHERE starts_with(tgname::text, 'freshet:')),
         built AS (
            SELECT collection AS name, name AS index, source::oid FROM {INDICES}
            WHERE state <> 'gone'),
         known AS (
            SELECT name FROM decided UNION SELECT name FROM watched UNION SELECT name FROM built
            UNION SELECT unnest($2))
         SELECT name,
            name IN (SELECT collection FROM freshet.kept_collections) AS is_kept,
            EXISTS (SELECT FROM decided WHERE name = known.name) AS has_decisions,
            ARRAY(SELECT tgrelid::regclass::text FROM watched WHERE name = known.name ORDER BY 1)
                AS tables_with_triggers,
            ARRAY(SELECT index FROM built WHERE name = known.name ORDER BY 1) AS indices,
            ARRAY(SELECT oid FROM pg_class WHERE oid IN (
                SELECT source FROM built WHERE name = known.name
                UNION SELECT tgrelid FROM watched WHERE name = known.name)) AS tables
         FROM known WHERE name IS NOT NULL AND name <> ALL ($1) ORDER BY name"
    );
    let read_from_log = log_captures::names(session).await?;
    let rows = session.rows(&sql, &[&names, &read_from_log]).await?;
    let known = rows.iter().map(|row| KnownCollection {
        name: row.get("name"),
        is_kept: row.get("is_kept"),
        has_decisions: row.get("has_decisions"),
        tables_with_triggers: row.get("tables_with_triggers"),
        indices: row.get("indices"),
        tables: row.get("tables"),
    });
    Ok(known.collect())
}

/// Records that another settings file runs it.
pub async fn keep(session: &Session, name: &str) -> Result<()> {
    let sql = "
        INSERT INTO freshet.kept_collections (collection) VALUES ($1) ON CONFLICT DO NOTHING";
    session.run(sql, &[&name]).await
}

/// Gives its rows the new name, and deletes those that mean nothing under it. It is safe to repeat.
pub async fn rename(session: &Session, old: &str, new: &str) -> Result<()> {
    captures::copy_gaps(session, old, new).await?;
    delete_from(session, &NOTES, old).await?;
    log_captures::rename(session, old, new).await?;
    for table in CONTENTS.iter().chain(&HISTORY) {
        session
            .run(
                &format!("UPDATE {table} SET collection = $2 WHERE collection = $1"),
                &[&old, &new],
            )
            .await?;
    }
    Ok(())
}

/// Deletes all of its rows but those of its runs and indices.
pub async fn forget(session: &Session, name: &str) -> Result<()> {
    delete_from(session, &NOTES, name).await?;
    delete_from(session, &CONTENTS, name).await
}

async fn delete_from(session: &Session, tables: &[&str], collection: &str) -> Result<()> {
    for table in tables {
        session
            .run(
                &format!("DELETE FROM {table} WHERE collection = $1"),
                &[&collection],
            )
            .await?;
    }
    Ok(())
}
