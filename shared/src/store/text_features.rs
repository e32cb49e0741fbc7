//! `freshet.text_features`: the hashes of each text, so that a new fingerprint rule needs no text.
//!
//! Rows belong to a stamp, so a range's features are found and replaced without comparing keys.

use std::collections::{BTreeSet, HashMap};
use std::pin::pin;

use anyhow::Result;
use futures::TryStreamExt;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;
use uuid::Uuid;

use super::stamps::TABLE as STAMPS;
use crate::fingerprint::{Rule, SIMHASH_VERSION, TextHashes};
use crate::postgres::Session;

/// The hashes of one text of one row.
pub(crate) struct TextFeature<'a> {
    pub key: &'a str,
    pub field: &'a str,
    pub provider: Option<&'a str>,
    pub sha256: [u8; 32],
    pub simhash: i64,
}

/// Asks for the rows that have a text like one row's own.
pub struct NearQuery<'a> {
    /// The id of the index whose features are searched.
    pub index: i64,
    /// The row that has the text, which is left out of the answer.
    pub own_key: &'a str,
    /// Only texts of this field count.
    pub field: &'a str,
    /// The text's own.
    pub simhash: u64,
    /// The most bits in which a simhash may differ.
    pub distance: u32,
    /// The most rows to return.
    pub limit: i64,
}

/// A row with a similar text.
#[non_exhaustive]
pub struct NearKey {
    /// The row's key.
    pub key: String,
    /// The number of bits in which its nearest text differs.
    pub distance: i64,
}

/// The nearest first. It scans all of the index's features.
pub async fn find_near(session: &Session, near: &NearQuery<'_>) -> Result<Vec<NearKey>> {
    let sql = format!(
        "SELECT key, min(bit_count((simhash # $4)::bit(64))) AS distance
         FROM freshet.text_features JOIN {STAMPS} ON id = stamp_id
         WHERE index_id = $1 AND field = $2 AND key <> $3 AND simhash_version = $5
            AND bit_count((simhash # $4)::bit(64)) <= $6
         GROUP BY key ORDER BY distance, key LIMIT $7"
    );
    let NearQuery {
        index,
        own_key,
        field,
        limit,
        ..
    } = near;
    let simhash = near.simhash.cast_signed();
    let distance = i64::from(near.distance);
    let rows = session
        .rows(
            &sql,
            &[
                index,
                field,
                own_key,
                &simhash,
                &SIMHASH_VERSION,
                &distance,
                limit,
            ],
        )
        .await?;
    Ok(rows
        .iter()
        .map(|row| NearKey {
            key: row.get("key"),
            distance: row.get("distance"),
        })
        .collect())
}

/// The keys in a stamp's range that any of `rules` matches, sorted. No rule may need the text
/// itself.
pub async fn keys_matching(session: &Session, stamp: i64, rules: &[&Rule]) -> Result<Vec<String>> {
    let sql = "
        SELECT key, field, provider, sha256, simhash
        FROM freshet.text_features WHERE stamp_id = $1";
    let mut rows = pin!(session.stream(sql, &[&stamp]).await?);
    let mut keys = BTreeSet::new();
    while let Some(row) = rows.try_next().await? {
        let simhash: i64 = row.get("simhash");
        let hashes = TextHashes::of_features(row.get("sha256"), simhash.cast_unsigned());
        let field = row.get("field");
        let provider = row.get("provider");
        if rules
            .iter()
            .any(|rule| rule.matches(field, provider, &hashes))
        {
            keys.insert(row.get("key"));
        }
    }
    Ok(Vec::from_iter(keys))
}

/// All of them, whichever attempt at a stamp added them.
pub async fn delete_of_stamps(session: &Session, stamps: &[i64]) -> Result<()> {
    session
        .run(
            "DELETE FROM freshet.text_features WHERE stamp_id = ANY ($1)",
            &[&stamps],
        )
        .await
}

/// Deletes what other attempts added to the stamp, unless one of them has taken it over.
pub(crate) async fn delete_of_other_attempts(
    session: &Session,
    stamp: i64,
    token: &str,
) -> Result<()> {
    let sql = format!(
        "DELETE FROM freshet.text_features
         WHERE stamp_id = $1 AND draft IS DISTINCT FROM $2::uuid
            AND EXISTS (SELECT FROM {STAMPS} WHERE id = $1 AND checksum = $2)"
    );
    session.run(&sql, &[&stamp, &token]).await
}

/// The stored simhash of each text that has one of these SHA-256 hashes.
pub(crate) async fn known_simhashes(
    session: &Session,
    hashes: &[&[u8]],
) -> Result<HashMap<[u8; 32], i64>> {
    let sql = "
        SELECT asked, known.simhash FROM unnest($1) asked, LATERAL (
            SELECT simhash FROM freshet.text_features
            WHERE sha256 = asked AND simhash_version = $2 LIMIT 1) known";
    let mut known = HashMap::new();
    for row in session.rows(sql, &[&hashes, &SIMHASH_VERSION]).await? {
        let sha256: &[u8] = row.get("asked");
        known.insert(sha256.try_into()?, row.get("simhash"));
    }
    Ok(known)
}

/// `attempt` tells these rows from those of other attempts at the stamp.
pub(crate) async fn insert(
    session: &Session,
    stamp: i64,
    attempt: Option<Uuid>,
    features: &[TextFeature<'_>],
) -> Result<()> {
    let sql = "
        COPY freshet.text_features
            (stamp_id, key, field, provider, sha256, simhash_version, simhash, draft)
        FROM STDIN BINARY";
    let types = [
        Type::INT8,
        Type::TEXT,
        Type::TEXT,
        Type::TEXT,
        Type::BYTEA,
        Type::INT4,
        Type::INT8,
        Type::UUID,
    ];
    let mut writer = pin!(BinaryCopyInWriter::new(
        session.client().copy_in(sql).await?,
        &types
    ));
    for TextFeature {
        key,
        field,
        provider,
        sha256,
        simhash,
    } in features
    {
        let sha256 = sha256.as_slice();
        writer
            .as_mut()
            .write(&[
                &stamp,
                key,
                field,
                provider,
                &sha256,
                &SIMHASH_VERSION,
                simhash,
                &attempt,
            ])
            .await?;
    }
    writer.finish().await?;
    Ok(())
}
