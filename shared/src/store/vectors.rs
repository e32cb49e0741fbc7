//! `freshet.vectors`: what a model gave for each text, so that none is paid for twice.
//! `freshet.released_vectors` names those that may no longer be needed.

use std::collections::HashMap;

use anyhow::Result;

use super::vector_uses::TABLE as USES;
use crate::document::embedding::TextHash;
use crate::postgres::Session;

pub(super) const TABLE: &str = "freshet.vectors";

/// An edit that is undone, or a refresh that is started again, within this time costs nothing.
const KEPT_UNUSED_FOR: &str = "interval '1 day'";

/// What a model made of one text.
#[derive(Clone, Debug, PartialEq)]
pub enum Embedded {
    /// It has no defect.
    Vector(Vec<f32>),
    /// Why there is none. It holds nothing of the text.
    Refused(String),
}

/// False between an upgrade and its `migrate`.
pub async fn has_tables(session: &Session) -> Result<bool> {
    let sql = "SELECT to_regclass('freshet.vectors') IS NOT NULL";
    session.value(sql, &[]).await
}

/// A vector of another length than `dimensions` counts as missing.
pub async fn find(
    session: &Session,
    hashes: &[TextHash],
    dimensions: Option<usize>,
) -> Result<HashMap<TextHash, Embedded>> {
    let mut found = HashMap::new();
    if hashes.is_empty() {
        return Ok(found);
    }
    let hashes = Vec::from_iter(hashes.iter().map(TextHash::as_slice));
    let sql = "SELECT hash, vector, refusal FROM freshet.vectors WHERE hash = ANY ($1)";
    for row in session.rows(sql, &[&hashes]).await? {
        let embedded = match row.get::<_, Option<&[u8]>>("vector").map(decode) {
            Some(vector) if dimensions.is_some_and(|wanted| wanted != vector.len()) => continue,
            Some(vector) => Embedded::Vector(vector),
            None => Embedded::Refused(row.get("refusal")),
        };
        found.insert(row.get::<_, &[u8]>("hash").try_into()?, embedded);
    }
    Ok(found)
}

/// A vector that is there stays, since documents have it and a model may not give the same twice.
/// One that no document uses is released at once.
pub async fn add(session: &Session, results: &[(TextHash, Embedded)]) -> Result<()> {
    let mut hashes = Vec::new();
    let mut vectors = Vec::new();
    let mut refusals = Vec::new();
    for (hash, embedded) in results {
        hashes.push(hash.as_slice());
        let (vector, refusal) = match embedded {
            Embedded::Vector(vector) => (Some(encode(vector)), None),
            Embedded::Refused(reason) => (None, Some(reason.clone())),
        };
        vectors.push(vector);
        refusals.push(refusal);
    }
    let unused = format!(
        "SELECT hash FROM unnest($1) new (hash) WHERE NOT EXISTS (SELECT FROM {USES} WHERE hash = new.hash)"
    );
    let sql = format!(
        "WITH added AS (
            INSERT INTO freshet.vectors AS old (hash, vector, refusal)
            SELECT * FROM unnest($1, $2, $3) ORDER BY 1
            ON CONFLICT (hash) DO UPDATE SET vector = excluded.vector, refusal = excluded.refusal
            WHERE coalesce(octet_length(old.vector), 0) <> coalesce(octet_length(excluded.vector), 0))
         {}",
        release_sql(&unused)
    );
    session.run(&sql, &[&hashes, &vectors, &refusals]).await
}

/// A statement that releases the vectors whose `hash` the query gives.
pub(super) fn release_sql(hashes: &str) -> String {
    format!(
        "INSERT INTO freshet.released_vectors (hash)
         SELECT DISTINCT hash FROM ({hashes}) released WHERE hash IS NOT NULL ORDER BY hash
         ON CONFLICT (hash) DO UPDATE SET released_at = now()"
    )
}

/// A statement that forgets the refusals of the texts whose `hash` the query gives.
pub(super) fn forget_refusals_sql(hashes: &str) -> String {
    format!("DELETE FROM freshet.vectors WHERE refusal IS NOT NULL AND hash IN ({hashes})")
}

/// Looks at up to `limit` vectors that were released long enough ago, and deletes those that no
/// document uses. Returns how many it looked at.
pub async fn delete_unused(session: &Session, limit: i64) -> Result<i64> {
    let sql = format!(
        "WITH due AS (
            DELETE FROM freshet.released_vectors WHERE hash = ANY (ARRAY(
                SELECT hash FROM freshet.released_vectors
                WHERE released_at < now() - {KEPT_UNUSED_FOR} LIMIT $1 FOR UPDATE SKIP LOCKED))
            RETURNING hash),
         deleted AS (
            DELETE FROM freshet.vectors WHERE hash = ANY (ARRAY(
                SELECT hash FROM due WHERE NOT EXISTS (SELECT FROM {USES} WHERE hash = due.hash))))
         SELECT count(*) FROM due"
    );
    session.value(&sql, &[&limit]).await
}

fn encode(vector: &[f32]) -> Vec<u8> {
    vector
        .iter()
        .flat_map(|number| number.to_le_bytes())
        .collect()
}

fn decode(bytes: &[u8]) -> Vec<f32> {
    let (numbers, _) = bytes.as_chunks();
    numbers.iter().copied().map(f32::from_le_bytes).collect()
}
