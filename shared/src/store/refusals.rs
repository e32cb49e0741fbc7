//! `freshet.refusals`: the rows that an index lacks for a fault of their own, each with its field
//! and reason.

use anyhow::Result;

use crate::postgres::{Row, Session};
use crate::refusal::Refusal;

pub(super) const TABLE: &str = "freshet.refusals";

/// A longer key would not fit in the table's index. The engine takes none that is so long.
const KEY_CHARACTERS: i32 = 600;
/// Forgets the refusals of `written_keys`, and records `refusals`.
pub async fn replace(
    session: &Session,
    index: i64,
    written_keys: &[String],
    refusals: &[Refusal],
) -> Result<()> {
    let keys: Vec<&str> = refusals
        .iter()
        .map(|refusal| refusal.key.as_str())
        .collect();
    if !written_keys.is_empty() {
        delete_except(session, index, written_keys, &keys).await?;
    }
    if refusals.is_empty() {
        return Ok(());
    }
    let fields: Vec<Option<String>> = refusals
        .iter()
        .map(|refusal| refusal.field.clone())
        .collect();
    let reasons: Vec<String> = refusals
        .iter()
        .map(|refusal| refusal.reason.replace('\0', " "))
        .collect();
    let are_indexed: Vec<bool> = refusals.iter().map(|refusal| refusal.is_indexed).collect();
    let sql = "
        INSERT INTO freshet.refusals (index_id, key, field, reason, is_indexed)
        SELECT DISTINCT ON (left(key, $6)) $1, left(key, $6), field, left(reason, 500), is_indexed
        FROM unnest($2, $3, $4, $5) refused (key, field, reason, is_indexed)
        ORDER BY left(key, $6), is_indexed
        ON CONFLICT (index_id, key) DO UPDATE
        SET field = excluded.field, reason = excluded.reason, is_indexed = excluded.is_indexed,
            refused_at = now()";
    session
        .run(
            sql,
            &[
                &index,
                &keys,
                &fields,
                &reasons,
                &are_indexed,
                &KEY_CHARACTERS,
            ],
        )
        .await
}

async fn delete_except(
    session: &Session,
    index: i64,
    keys: &[String],
    except: &[&str],
) -> Result<()> {
    // The last test runs once, and spares an index with no refusals the rest.
    let sql = "
        DELETE FROM freshet.refusals
        WHERE index_id = $1
            AND key = ANY (ARRAY(SELECT left(unnest($2), $4) EXCEPT SELECT left(unnest($3), $4)))
            AND EXISTS (SELECT FROM freshet.refusals WHERE index_id = $1)";
    session
        .run(sql, &[&index, &keys, &except, &KEY_CHARACTERS])
        .await
}

/// For an index that is gone.
pub async fn delete_of_index(session: &Session, index: i64) -> Result<()> {
    session
        .run(
            "DELETE FROM freshet.refusals WHERE index_id = $1",
            &[&index],
        )
        .await
}

/// A query for the refused keys of an index.
pub fn keys_sql(index: i64) -> String {
    format!("SELECT key FROM freshet.refusals WHERE index_id = {index}")
}
/// The number of keys that have no document.
pub async fn count(session: &Session, index: i64) -> Result<i64> {
    session
        .value(
            "SELECT count(*) FROM freshet.refusals WHERE index_id = $1 AND NOT is_indexed",
            &[&index],
        )
        .await
}

/// The first few, by key. It also works before the migration that added the last two columns.
pub async fn first(session: &Session, index: i64, limit: i64) -> Result<Vec<Refusal>> {
    let sql = "SELECT key, reason, to_jsonb(refusals) ->> 'field' AS field,
                      to_jsonb(refusals) @> '{\"is_indexed\": true}' AS is_indexed
               FROM freshet.refusals WHERE index_id = $1 ORDER BY key LIMIT $2";
    let rows = session.rows(sql, &[&index, &limit]).await?;
    Ok(rows.iter().map(refusal_of).collect())
}

/// The refusal of one key.
pub async fn find(session: &Session, index: i64, key: &str) -> Result<Option<Refusal>> {
    let sql = "
        SELECT key, reason, field, is_indexed FROM freshet.refusals
        WHERE index_id = $1 AND key = left($2, $3)";
    let row = session.first(sql, &[&index, &key, &KEY_CHARACTERS]).await?;
    Ok(row.as_ref().map(refusal_of))
}

fn refusal_of(row: &Row) -> Refusal {
    Refusal {
        key: row.get("key"),
        field: row.get("field"),
        reason: row.get("reason"),
        is_indexed: row.get("is_indexed"),
    }
}

/// Those of `keys` that are not recorded as refused.
pub async fn other_keys(session: &Session, index: i64, keys: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT asked FROM unnest($2) asked
               WHERE NOT EXISTS (SELECT FROM freshet.refusals WHERE index_id = $1 AND key = left(asked, $3) AND NOT is_indexed)";
    session.column(sql, &[&index, &keys, &KEY_CHARACTERS]).await
}
