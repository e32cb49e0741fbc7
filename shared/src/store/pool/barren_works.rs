//! `freshet.barren_works`: the rows for which the recommender found too little.

use anyhow::Result;

use super::tasks::Suggested;
use crate::postgres::{Json, Session};

pub(in crate::store) const TABLE: &str = "freshet.barren_works";

/// They are not tried again until they are edited, or `criteria` changes.
pub async fn remember(
    session: &Session,
    collection: &str,
    criteria: &str,
    rows: &[Suggested],
) -> Result<()> {
    let sql = "
        INSERT INTO freshet.barren_works (collection, identifier, revision, criteria)
        SELECT $1, identifier, revision, $3
        FROM jsonb_to_recordset($2) tried (identifier text, revision text)
        ON CONFLICT (collection, identifier)
        DO UPDATE SET revision = excluded.revision, criteria = $3, created_at = now()";
    session
        .run(sql, &[&collection, &Json(rows), &criteria])
        .await
}

/// Lets those rows be tried again.
pub async fn delete_older_than(session: &Session, collection: &str, days: i64) -> Result<()> {
    let sql = "
        DELETE FROM freshet.barren_works
        WHERE collection = $1 AND created_at < now() - make_interval(days => $2::int4)";
    session.run(sql, &[&collection, &days]).await
}
