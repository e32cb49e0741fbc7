//! Stamps each range of an index with what it was made from. It touches only Postgres.

use anyhow::Result;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_128;

use super::rules;
#[doc(hidden)]
pub use crate::compat::indices::stamps::*;
use crate::document::Pin;
use crate::document::version::CODE_VERSION;
use crate::fingerprint::{SIMHASH_VERSION, sha256, simhash};
use crate::key::KeyRange;
use crate::postgres::{Postgres, Session};
use crate::source::{Checksums, Page, SourceQuery};
use crate::store::stamps;
pub use crate::store::stamps::{
    BuildInputs, Stamp, delete_of_index, edges_inside, find, has_other_settings, mark_current,
    newest_code_version, void, void_all,
};
use crate::store::text_features::{self, TextFeature};

impl BuildInputs {
    /// Those of a read of `source` under `pin`.
    pub fn new(source: &SourceQuery, pin: &Pin) -> Self {
        Self {
            settings: source.settings_hash(),
            terms: pin.terms.clone(),
            fingerprints: rules::hash_of(&pin.fingerprints),
            text_features: (source.collection.text_features.clone(), SIMHASH_VERSION),
        }
    }

    /// A hash of the inputs, with the version of this code.
    pub fn signature(&self) -> String {
        let json = serde_json::to_vec(self).expect("the inputs are plain data");
        format!("{CODE_VERSION}:{:032x}", xxh3_128(&json))
    }

    /// The fields whose features are stored.
    pub fn feature_fields(&self) -> &[String] {
        let (fields, _simhash_version) = &self.text_features;
        fields
    }
}

/// A stamp being made. It counts only if no other write reaches its range before it is finished.
pub struct PendingStamp {
    /// Its row in `freshet.stamps`.
    pub id: i64,
    token: Uuid,
    /// The stamp that it replaces, as it was at that instant.
    pub replaced: Option<Stamp>,
}

impl PendingStamp {
    /// `session` must commit at once, and before the range is read: other writers have to see it.
    pub async fn begin(
        session: &Session,
        index: i64,
        range: &KeyRange,
        inputs: &BuildInputs,
    ) -> Result<PendingStamp> {
        let token = Uuid::new_v4();
        let begun = stamps::begin(session, index, range, inputs, &token.to_string()).await?;
        Ok(PendingStamp {
            id: begun.id,
            token,
            replaced: begun.replaced,
        })
    }

    /// Adds a page's features beside the stamp's older ones, and returns how many simhashes had to
    /// be computed. It adds none if a later attempt has taken the stamp over.
    pub async fn add_features(&self, postgres: &Postgres, page: &Page) -> Result<usize> {
        if page.entries.iter().all(|entry| entry.texts.is_empty()) {
            return Ok(0);
        }
        let transaction = postgres.begin_short().await?;
        let mut computed = 0;
        if stamps::lock_if_own(&transaction, self.id, &self.token.to_string()).await? {
            computed = store_features(&transaction, self.id, Some(self.token), page).await?;
        }
        transaction.commit().await?;
        Ok(computed)
    }

    /// Leaves the stamp only the features that this attempt has added.
    pub async fn delete_older_features(&self, session: &Session) -> Result<()> {
        text_features::delete_of_other_attempts(session, self.id, &self.token.to_string()).await
    }

    /// Records the rows that `range` was made from, unless a later attempt has taken the stamp
    /// over.
    pub async fn finish_with(
        &self,
        session: &Session,
        range: &KeyRange,
        inputs: &BuildInputs,
        checksums: Checksums,
    ) -> Result<()> {
        stamps::finish(
            session,
            self.id,
            &self.token.to_string(),
            range,
            inputs,
            &checksums.to_string(),
        )
        .await
    }
}

/// Returns how many simhashes had to be computed, because no stored text had the same SHA-256.
pub(crate) async fn store_features(
    session: &Session,
    stamp: i64,
    attempt: Option<Uuid>,
    page: &Page,
) -> Result<usize> {
    let mut features = Vec::new();
    let mut texts = Vec::new();
    for entry in &page.entries {
        for (field, text) in &entry.texts {
            let provider = entry.provider.as_deref();
            features.push(TextFeature {
                key: &entry.key,
                field,
                provider,
                sha256: sha256(text),
                simhash: 0,
            });
            texts.push(text);
        }
    }
    if features.is_empty() {
        return Ok(0);
    }

    let mut hashes: Vec<&[u8]> = features
        .iter()
        .map(|feature| feature.sha256.as_slice())
        .collect();
    hashes.sort_unstable();
    hashes.dedup();
    let mut simhashes = text_features::known_simhashes(session, &hashes).await?;
    let computed = hashes.len() - simhashes.len();
    for (feature, text) in features.iter_mut().zip(texts) {
        feature.simhash = *simhashes
            .entry(feature.sha256)
            .or_insert_with(|| simhash(text).cast_signed());
    }
    text_features::insert(session, stamp, attempt, &features).await?;
    Ok(computed)
}
