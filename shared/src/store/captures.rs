//! `freshet.captures`: whether the user wants a collection's triggers, and how freshet left them.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::postgres::{Json, Session};

pub(crate) const TABLE: &str = "freshet.captures";

/// SQL for Postgres's major version, as text.
pub(crate) const SERVER_VERSION_SQL: &str =
    "(current_setting('server_version_num')::int4 / 10000)::text";

/// The entry of `versions` that holds the major version under which the others were recorded.
pub(crate) const SERVER_ENTRY: &str = "server";

/// One collection's row.
#[derive(Default, PartialEq)]
pub(crate) struct CaptureRecord {
    /// `None` if the triggers were neither installed nor removed by this release.
    pub is_wanted: Option<bool>,
    /// The version of each trigger, by its table's OID and its name.
    pub versions: BTreeMap<String, String>,
    /// How often writes went unseen until the triggers were renewed.
    pub gaps: i64,
}

pub(crate) async fn find(session: &Session, collection: &str) -> Result<CaptureRecord> {
    // `pg_upgrade` gives every trigger a new version, so those from before it say nothing.
    let sql = format!(
        "SELECT is_wanted, gaps, CASE WHEN versions ->> $2 <> {SERVER_VERSION_SQL} THEN '{{}}'
            ELSE versions END AS versions
         FROM freshet.captures WHERE collection = $1"
    );
    let Some(row) = session.first(&sql, &[&collection, &SERVER_ENTRY]).await? else {
        return Ok(CaptureRecord::default());
    };
    let Json(versions) = row.try_get("versions")?;
    Ok(CaptureRecord {
        is_wanted: row.get("is_wanted"),
        versions,
        gaps: row.get("gaps"),
    })
}

/// Call it in the transaction that changes the triggers.
pub(crate) async fn save(
    session: &Session,
    collection: &str,
    record: &CaptureRecord,
) -> Result<()> {
    let sql = &format!(
        "INSERT INTO freshet.captures (collection, is_wanted, versions, gaps)
         VALUES ($1, $2, $3 || jsonb_build_object('{SERVER_ENTRY}', {SERVER_VERSION_SQL}), $4)
         ON CONFLICT (collection) DO UPDATE SET is_wanted = $2, versions = excluded.versions, gaps = $4"
    );
    let versions = Json(&record.versions);
    session
        .run(
            sql,
            &[&collection, &record.is_wanted, &versions, &record.gaps],
        )
        .await
}

/// Counts one more time that writes went unseen, which leaves each index outdated.
pub(crate) async fn add_gap(session: &Session, collection: &str) -> Result<()> {
    let sql = "
        INSERT INTO freshet.captures AS old (collection, is_wanted, gaps) VALUES ($1, false, 1)
        ON CONFLICT (collection) DO UPDATE SET gaps = old.gaps + 1";
    session.run(sql, &[&collection]).await
}

/// A gap that no index has made up for yet must outlast a rename. Delete the old row afterwards.
pub(super) async fn copy_gaps(session: &Session, old: &str, new: &str) -> Result<()> {
    let sql = "
        INSERT INTO freshet.captures AS known (collection, is_wanted, gaps)
        SELECT $2, false, gaps FROM freshet.captures WHERE collection = $1 AND gaps > 0
        ON CONFLICT (collection) DO UPDATE SET gaps = known.gaps + excluded.gaps";
    session.run(sql, &[&old, &new]).await
}

/// Changes the version of the row and nothing else, so that followers look at the collection again.
pub(crate) async fn touch(session: &Session, collection: &str) -> Result<()> {
    let sql = "
        INSERT INTO freshet.captures AS old (collection, is_wanted) VALUES ($1, false)
        ON CONFLICT (collection) DO UPDATE SET gaps = old.gaps";
    session.run(sql, &[&collection]).await
}
