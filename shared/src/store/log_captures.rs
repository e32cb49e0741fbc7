//! `freshet.log_captures`: the collections whose changes come from the write-ahead log.
//!
//! Commands run between an upgrade and its `migrate`, so a missing table reads as an empty one.

use anyhow::Result;

use crate::capture::log::watch::LogWatch;
use crate::postgres::{Json, Row, Session};

const COLUMNS: &str = "collection, watches, slot_loss, last_gap, failure";

/// One collection's row.
#[derive(Clone)]
pub(crate) struct LogCapture {
    pub collection: String,
    /// Empty until the slot exists.
    pub watches: Vec<LogWatch>,
    /// How the slot was lost, until that is recorded as a gap.
    pub slot_loss: Option<String>,
    /// Why writes last went unseen.
    pub last_gap: Option<String>,
    /// Why the last reading failed.
    pub failure: Option<String>,
}

impl LogCapture {
    fn from_row(row: &Row) -> Result<Self> {
        let Json(watches) = row.try_get("watches")?;
        Ok(Self {
            collection: row.get("collection"),
            watches,
            slot_loss: row.get("slot_loss"),
            last_gap: row.get("last_gap"),
            failure: row.get("failure"),
        })
    }
}

async fn has_table(session: &Session) -> Result<bool> {
    let sql = "SELECT to_regclass('freshet.log_captures') IS NOT NULL";
    session.value(sql, &[]).await
}

/// By name.
pub(crate) async fn all(session: &Session) -> Result<Vec<LogCapture>> {
    if !has_table(session).await? {
        return Ok(Vec::new());
    }
    let sql = format!("SELECT {COLUMNS} FROM freshet.log_captures ORDER BY collection");
    let rows = session.rows(&sql, &[]).await?;
    rows.iter().map(LogCapture::from_row).collect()
}

pub(crate) async fn names(session: &Session) -> Result<Vec<String>> {
    if !has_table(session).await? {
        return Ok(Vec::new());
    }
    let sql = "SELECT collection FROM freshet.log_captures";
    session.column(sql, &[]).await
}

pub(crate) async fn find(session: &Session, collection: &str) -> Result<Option<LogCapture>> {
    if !has_table(session).await? {
        return Ok(None);
    }
    let sql = format!("SELECT {COLUMNS} FROM freshet.log_captures WHERE collection = $1");
    let row = session.first(&sql, &[&collection]).await?;
    row.as_ref().map(LogCapture::from_row).transpose()
}

/// Returns whether the row is new.
pub(crate) async fn add(session: &Session, collection: &str) -> Result<bool> {
    let sql = "INSERT INTO freshet.log_captures (collection) VALUES ($1) ON CONFLICT DO NOTHING";
    Ok(session.execute(sql, &[&collection]).await? > 0)
}

pub(crate) async fn delete(session: &Session, collection: &str) -> Result<()> {
    let sql = "DELETE FROM freshet.log_captures WHERE collection = $1";
    session.run(sql, &[&collection]).await
}

/// Where the new name has a row already, that one stays.
pub(super) async fn rename(session: &Session, old: &str, new: &str) -> Result<()> {
    if !has_table(session).await? {
        return Ok(());
    }
    let sql = "
        UPDATE freshet.log_captures SET collection = $2
        WHERE collection = $1 AND NOT EXISTS (SELECT FROM freshet.log_captures WHERE collection = $2)";
    session.run(sql, &[&old, &new]).await?;
    delete(session, old).await
}

pub(crate) async fn set_watches(
    session: &Session,
    collection: &str,
    watches: &[LogWatch],
) -> Result<()> {
    let sql = "UPDATE freshet.log_captures SET watches = $2 WHERE collection = $1";
    session.run(sql, &[&collection, &Json(watches)]).await
}

/// For every collection that has been following a table. The first cause stays.
pub(crate) async fn set_slot_loss(session: &Session, cause: &str) -> Result<()> {
    let sql = "
        UPDATE freshet.log_captures SET slot_loss = $1 WHERE watches <> '[]' AND slot_loss IS NULL";
    session.run(sql, &[&cause]).await
}

pub(crate) async fn clear_slot_loss(session: &Session, collection: &str) -> Result<()> {
    let sql = "UPDATE freshet.log_captures SET slot_loss = NULL WHERE collection = $1";
    session.run(sql, &[&collection]).await
}

pub(crate) async fn set_last_gap(session: &Session, collection: &str, cause: &str) -> Result<()> {
    let sql = "UPDATE freshet.log_captures SET last_gap = $2 WHERE collection = $1";
    session.run(sql, &[&collection, &cause]).await
}

/// For every collection. It writes no row that has this value already.
pub(crate) async fn set_failure(session: &Session, failure: Option<&str>) -> Result<()> {
    let sql = "UPDATE freshet.log_captures SET failure = $1 WHERE failure IS DISTINCT FROM $1";
    session.run(sql, &[&failure]).await
}
