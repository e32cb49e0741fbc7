//! `freshet.vector_uses`: the vector that each document of an index needs, and whether the document
//! has it. Whoever writes a document records that here.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::vectors::{self, TABLE as VECTORS};
use crate::document::embedding::TextHash;
use crate::document::version::Version;
use crate::postgres::Session;

pub(super) const TABLE: &str = "freshet.vector_uses";

/// The engine takes no longer id.
const MAX_KEY_BYTES: usize = 512;
/// No more are counted, so that a count stays quick.
const MOST_COUNTED: i64 = 1_000_000;
/// Well past the lifetime of a version.
const EMPTY_USES_KEPT_FOR: &str = "interval '1 hour'";

/// What a document has of its vector.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UseState {
    /// It has it, or a queued change will give it.
    Stored,
    /// It was written without, since the model had not been asked yet.
    Owed,
    /// The model gives none for its text.
    Refused,
    /// There is no text, or no document.
    None,
}

impl UseState {
    /// As it is stored.
    fn name(self) -> &'static str {
        match self {
            Self::Stored => "stored",
            Self::Owed => "owed",
            Self::Refused => "refused",
            Self::None => "none",
        }
    }
}

/// One document's.
#[derive(Clone, Debug)]
pub struct VectorUse {
    pub(crate) key: String,
    pub(crate) hash: Option<TextHash>,
    pub(crate) state: UseState,
}

impl VectorUse {
    /// For a key with no text, or no document.
    pub(crate) fn none(key: &str) -> Self {
        Self {
            key: key.to_owned(),
            hash: None,
            state: UseState::None,
        }
    }
}

/// A document that lacks its vector. They are ordered by these fields.
#[derive(Clone, Debug, Default)]
pub struct OwedKey {
    /// When its text was indexed.
    pub since: DateTime<Utc>,
    /// The document's id.
    pub key: String,
}

/// What the documents of one index lack.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Lacking {
    /// How many wait for their vectors, up to a million.
    pub owed: i64,
    /// When the first of those began to wait.
    pub owed_since: Option<DateTime<Utc>>,
    /// How long ago that is.
    pub oldest_seconds: i64,
    /// How many have a text that the model refuses, up to a million.
    pub refused: i64,
}

/// A document whose text the model refuses.
#[derive(Clone, Debug, Serialize)]
pub struct RefusedText {
    /// The document's id.
    pub key: String,
    /// It holds nothing of the text.
    pub reason: String,
}

/// Call it after the write with this version. As in the index, the newest read wins. A vector that
/// was deleted since the read is owed again.
pub async fn record(
    session: &Session,
    index: i64,
    version: Version,
    uses: &[VectorUse],
) -> Result<()> {
    let uses = Vec::from_iter(uses.iter().filter(|each| each.key.len() <= MAX_KEY_BYTES));
    if uses.is_empty() {
        return Ok(());
    }
    let keys = Vec::from_iter(uses.iter().map(|each| each.key.as_str()));
    let hashes = Vec::from_iter(
        uses.iter()
            .map(|each| each.hash.as_ref().map(TextHash::as_slice)),
    );
    let states = Vec::from_iter(uses.iter().map(|each| each.state.name()));
    let replaced = "
        SELECT old.hash FROM new, LATERAL (
            SELECT hash FROM freshet.vector_uses WHERE index_id = $1 AND key = new.key LIMIT 1) old
        WHERE old.hash IS DISTINCT FROM new.hash";
    let sql = format!(
        "WITH new AS (
            SELECT DISTINCT ON (key) * FROM unnest($3, $4, $5) given (key, hash, state)),
         released AS ({})
         INSERT INTO freshet.vector_uses AS old (index_id, key, version, hash, state)
         SELECT $1, key, $2, hash, CASE WHEN state IN ('owed', 'none') THEN state
            ELSE coalesce((SELECT state FROM {VECTORS} WHERE hash = new.hash), 'owed') END
         FROM new ORDER BY key COLLATE \"C\"
         ON CONFLICT (index_id, key) DO UPDATE
         SET version = excluded.version, hash = excluded.hash, state = excluded.state,
            since = CASE WHEN old.hash = excluded.hash AND old.state = excluded.state
                THEN old.since ELSE now() END
         WHERE old.version <= excluded.version",
        vectors::release_sql(replaced)
    );
    let params: [&dyn crate::postgres::Param; 5] =
        [&index, &version.number, &keys, &hashes, &states];
    session.run(&sql, &params).await
}

/// A query for when the index's first owed vector became so. `index` is SQL.
pub(super) fn owed_since_sql(index: &str) -> String {
    format!(
        "SELECT min(since) FROM freshet.vector_uses WHERE index_id = {index} AND state = 'owed'"
    )
}

/// The next few after `after`, of those that were owed by `until`.
pub async fn owed(
    session: &Session,
    index: i64,
    after: &OwedKey,
    until: DateTime<Utc>,
    limit: i64,
) -> Result<Vec<OwedKey>> {
    let sql = "
        SELECT since, key FROM freshet.vector_uses
        WHERE index_id = $1 AND state = 'owed' AND (since, key) > ($2, $3) AND since <= $4
        ORDER BY since, key LIMIT $5";
    let rows = session
        .rows(sql, &[&index, &after.since, &after.key, &until, &limit])
        .await?;
    let owed = rows.iter().map(|row| OwedKey {
        since: row.get("since"),
        key: row.get("key"),
    });
    Ok(owed.collect())
}

/// Those of `keys` whose vectors are owed.
pub async fn owed_among(session: &Session, index: i64, keys: &[String]) -> Result<Vec<String>> {
    let sql = "
        SELECT key FROM freshet.vector_uses WHERE index_id = $1 AND key = ANY ($2) AND state = 'owed'";
    session.column(sql, &[&index, &keys]).await
}

/// Call it in the transaction that queues the keys. Their drain records their uses anew.
pub async fn mark_queued(session: &Session, index: i64, keys: &[String]) -> Result<()> {
    let sql = "
        UPDATE freshet.vector_uses SET state = 'stored' WHERE index_id = $1 AND key = ANY (ARRAY(
            SELECT key FROM freshet.vector_uses
            WHERE index_id = $1 AND key = ANY ($2) AND state = 'owed' ORDER BY key FOR UPDATE))";
    session.run(sql, &[&index, &keys]).await
}

/// The figures for `status`.
pub async fn lacking(session: &Session, index: i64) -> Result<Lacking> {
    let count = |state: UseState| {
        format!(
            "SELECT count(*) FROM (
                SELECT FROM freshet.vector_uses WHERE index_id = $1 AND state = '{}' LIMIT {MOST_COUNTED}) some_rows",
            state.name()
        )
    };
    let sql = format!(
        "SELECT ({}) AS owed, ({}) AS refused, since,
            coalesce(extract(epoch FROM now() - since)::int8, 0) AS seconds
         FROM ({}) oldest (since)",
        count(UseState::Owed),
        count(UseState::Refused),
        owed_since_sql("$1")
    );
    let row = session.row(&sql, &[&index]).await?;
    Ok(Lacking {
        owed: row.get("owed"),
        owed_since: row.get("since"),
        oldest_seconds: row.get("seconds"),
        refused: row.get("refused"),
    })
}

/// The first few.
pub async fn refused(session: &Session, index: i64, limit: i64) -> Result<Vec<RefusedText>> {
    let sql = format!(
        "SELECT key, refusal FROM freshet.vector_uses JOIN {VECTORS} USING (hash)
         WHERE index_id = $1 AND state = 'refused' AND refusal IS NOT NULL
         ORDER BY since, key LIMIT $2"
    );
    let rows = session.rows(&sql, &[&index, &limit]).await?;
    let refused = rows.iter().map(|row| RefusedText {
        key: row.get("key"),
        reason: row.get("refusal"),
    });
    Ok(refused.collect())
}

/// Why one document has no vector.
pub enum Absence {
    /// It has waited since then.
    Owed(DateTime<Utc>),
    /// The model refuses its text, for this reason.
    Refused(String),
}

/// `None` if it has its vector, or needs none.
pub async fn absence(session: &Session, index: i64, key: &str) -> Result<Option<Absence>> {
    let sql = format!(
        "SELECT since, refusal FROM freshet.vector_uses LEFT JOIN {VECTORS} USING (hash)
         WHERE index_id = $1 AND key = $2 AND state IN ('owed', 'refused')"
    );
    let row = session.first(&sql, &[&index, &key]).await?;
    Ok(row.map(|row| match row.get("refusal") {
        Some(reason) => Absence::Refused(reason),
        None => Absence::Owed(row.get("since")),
    }))
}

/// Has the texts that the model refused for this index sent again, for every index that has them.
pub async fn retry_refused(session: &Session, index: i64) -> Result<()> {
    let refused = "SELECT hash FROM freshet.vector_uses WHERE index_id = $1 AND state = 'refused'";
    let sql = format!(
        "WITH forgotten AS ({})
         UPDATE freshet.vector_uses SET state = 'owed', since = now() WHERE hash IN ({refused})",
        vectors::forget_refusals_sql(refused)
    );
    session.run(&sql, &[&index]).await
}

/// Deletes up to `limit` of an index that is gone, and releases their vectors. Returns how many.
pub async fn delete_some_of_index(session: &Session, index: i64, limit: i64) -> Result<i64> {
    let sql = format!(
        "WITH deleted AS (
            DELETE FROM freshet.vector_uses WHERE index_id = $1 AND key = ANY (ARRAY(
                SELECT key FROM freshet.vector_uses WHERE index_id = $1 ORDER BY key LIMIT $2))
            RETURNING hash),
         released AS ({})
         SELECT count(*) FROM deleted",
        vectors::release_sql("SELECT hash FROM deleted")
    );
    session.value(&sql, &[&index, &limit]).await
}

/// Deletes up to `limit` that name no vector, and that no older read can follow any more. Returns how
/// many.
pub async fn delete_empty(session: &Session, index: i64, limit: i64) -> Result<i64> {
    let sql = format!(
        "DELETE FROM freshet.vector_uses WHERE index_id = $1 AND key = ANY (ARRAY(
            SELECT key FROM freshet.vector_uses
            WHERE index_id = $1 AND state = 'none' AND since < now() - {EMPTY_USES_KEPT_FOR}
            LIMIT $2 FOR UPDATE SKIP LOCKED))"
    );
    Ok(session.execute(&sql, &[&index, &limit]).await?.try_into()?)
}
