//! `freshet.skipped_changes`: a count of the edits that left the queue without reaching the live
//! or the former index, because it has no table to build documents from.

use anyhow::Result;

use crate::postgres::Session;

/// Adds to the index's count.
pub async fn add(session: &Session, index: i64, changes: usize) -> Result<()> {
    let sql = "
        INSERT INTO freshet.skipped_changes AS old (index_id, changes) VALUES ($1, $2)
        ON CONFLICT (index_id) DO UPDATE SET changes = old.changes + excluded.changes";
    session.run(sql, &[&index, &i64::try_from(changes)?]).await
}

/// It is 0 for an index that has skipped none.
pub async fn count(session: &Session, index: i64) -> Result<i64> {
    let sql = "
        SELECT coalesce(sum(changes), 0)::int8 FROM freshet.skipped_changes WHERE index_id = $1";
    session.value(sql, &[&index]).await
}

/// For an index that is gone.
pub async fn delete_of_index(session: &Session, index: i64) -> Result<()> {
    session
        .run(
            "DELETE FROM freshet.skipped_changes WHERE index_id = $1",
            &[&index],
        )
        .await
}
