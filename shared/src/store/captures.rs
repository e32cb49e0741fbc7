//! `freshet.captures`: whether the user wants a collection's triggers, and how freshet left them.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::postgres::{Json, Session};

pub(crate) const TABLE: &str = "freshet.captures";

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
    let sql = "SELECT is_wanted, versions, gaps FROM freshet.captures WHERE collection = $1";
    let Some(row) = session.first(sql, &[&collection]).await? else {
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
    let sql = "
        INSERT INTO freshet.captures (collection, is_wanted, versions, gaps) VALUES ($1, $2, $3, $4)
        ON CONFLICT (collection) DO UPDATE SET is_wanted = $2, versions = $3, gaps = $4";
    let versions = Json(&record.versions);
    session
        .run(
            sql,
            &[&collection, &record.is_wanted, &versions, &record.gaps],
        )
        .await
}
