//! Loads the table of text features.

use std::collections::HashMap;
use std::pin::pin;

use anyhow::Result;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;
use uuid::Uuid;

use crate::fingerprint::{SIMHASH_VERSION, sha256, simhash};
use crate::postgres::Session;
use crate::source::{Page, Reader};

/// Adds a page's features to a stamp, and returns how many simhashes had to be computed.
pub async fn store_features(transaction: &Session, reader: &Reader, stamp: i64, page: &Page) -> Result<usize> {
    copy_features(transaction, &reader.transaction, stamp, None, page).await
}

/// Known simhashes are looked up through `lookups`. `draft` tells these rows from those of the stamp's other drafts.
pub(super) async fn copy_features(
    transaction: &Session,
    lookups: &Session,
    stamp: i64,
    draft: Option<Uuid>,
    page: &Page,
) -> Result<usize> {
    let texts = page
        .entries
        .iter()
        .flat_map(|entry| entry.texts.iter().map(move |(field, text)| (entry, field, text, sha256(text))));
    let texts: Vec<_> = texts.collect();
    if texts.is_empty() {
        return Ok(0);
    }
    let mut hashes: Vec<&[u8]> = texts.iter().map(|(.., hash)| hash.as_slice()).collect();
    hashes.sort_unstable();
    hashes.dedup();
    let sql = "SELECT asked, known.simhash FROM unnest($1) asked, LATERAL (
                   SELECT simhash FROM freshet.text_features WHERE sha256 = asked AND simhash_version = $2 LIMIT 1) known";
    let rows = lookups.rows(sql, &[&hashes, &SIMHASH_VERSION]).await?;
    let mut simhashes: HashMap<&[u8], i64> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
    let computed = hashes.len() - simhashes.len();

    let copy = "COPY freshet.text_features (stamp_id, key, field, provider, sha256, simhash_version, simhash, draft) FROM STDIN BINARY";
    let types = [Type::INT8, Type::TEXT, Type::TEXT, Type::TEXT, Type::BYTEA, Type::INT4, Type::INT8, Type::UUID];
    let mut writer = pin!(BinaryCopyInWriter::new(transaction.client().copy_in(copy).await?, &types));
    for (entry, field, text, hash) in &texts {
        let value = *simhashes.entry(hash).or_insert_with(|| simhash(text).cast_signed());
        writer
            .as_mut()
            .write(&[&stamp, &entry.key, field, &entry.provider, &hash.as_slice(), &SIMHASH_VERSION, &value, &draft])
            .await?;
    }
    writer.finish().await?;
    Ok(computed)
}
