//! Manages fingerprint rules, and finds near duplicates to make new ones from. It touches only
//! Postgres.

use anyhow::Result;
use freshet_shared::fingerprint::{MAX_DISTANCE, Patterns, Rule, sha256, simhash};
use freshet_shared::indices::{Index, Readers, rules};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::{BuiltDocument, ReadCursor, Reader, SourceQuery};
use freshet_shared::store::text_features::{self, NearKey, NearQuery};
use freshet_shared::{not_found, usage};
use serde::Serialize;

#[doc(hidden)]
pub use crate::compat::fingerprints::*;

const MAX_RULES: usize = 1000;

/// One text of a row, and the rows with a text like it.
#[derive(Serialize)]
pub struct SimilarTexts {
    /// The field that has the text.
    pub field: String,
    /// The value for a rule of kind `sha256`.
    pub sha256: String,
    /// The value for a rule of kind `simhash`.
    pub simhash: String,
    /// The nearest first.
    pub similar: Vec<Neighbour>,
}

/// A row with a similar text.
#[derive(Serialize)]
pub struct Neighbour {
    /// Its public identifier.
    pub identifier: String,
    /// The number of bits in which the two simhashes differ.
    pub distance: i64,
}

/// The next reprocess or refresh applies it.
pub async fn add(delivery: &Delivery, collection: &Collection, rule: &Rule) -> Result<()> {
    let session = delivery.session().await?;
    let name = &collection.name;
    rule.validate(
        &SourceQuery::current(&session, collection)
            .await?
            .text_fields(),
    )?;
    if rule.provider.is_some() && collection.provider_field.is_none() {
        return Err(usage!(
            "a rule for one provider needs provider_field in the settings of {name}"
        ));
    }
    let mut all = rules::fingerprint_rules(&session, name).await?;
    if all.len() >= MAX_RULES {
        return Err(usage!(
            "{name} has {MAX_RULES} rules, which is the limit; remove one first"
        ));
    }
    all.push(rule.clone());
    Patterns::of(&all)?;
    if !rules::add_fingerprint_rule(&session, name, rule).await? {
        return Err(usage!(
            "{name} has another rule named {:?}; remove it first, or choose a new name",
            rule.name
        ));
    }
    Ok(())
}

/// The next reprocess or refresh takes it out of the documents.
pub async fn remove(delivery: &Delivery, collection: &Collection, name: &str) -> Result<()> {
    if rules::remove_fingerprint_rule(&delivery.session().await?, &collection.name, name).await? {
        return Ok(());
    }
    Err(not_found!(
        "there is no rule {name:?}; `freshet fingerprints list {}` shows them",
        collection.name
    ))
}

/// For each text of one row. It scans the stored features, which are as recent as the last refresh
/// or reprocess.
pub async fn similar(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    distance: u32,
    limit: i64,
) -> Result<Vec<SimilarTexts>> {
    let name = &collection.name;
    if collection.text_features.is_empty() {
        return Err(usage!(
            "{name} stores no text features; \
             list fields in text_features, then run `freshet reprocess {name}`"
        ));
    }
    if distance > MAX_DISTANCE {
        return Err(usage!(
            "a distance of {distance} would match unrelated texts; use at most {MAX_DISTANCE}"
        ));
    }
    let session = delivery.session().await?;
    let index = Index::live(&session, name).await?;
    let mut reader = Readers::of(delivery)?.of_index(collection, &index).await?;
    reader.kept_fields.clone_from(&collection.text_features);
    let Some(own) = read_one(&mut reader, identifier).await? else {
        return Err(not_found!("{name} has no document {identifier:?}"));
    };

    let mut found = Vec::new();
    for (field, text) in &own.texts {
        let simhash = simhash(text);
        let query = NearQuery {
            index: index.id,
            own_key: &own.key,
            field,
            simhash,
            distance,
            limit,
        };
        let near = text_features::find_near(&session, &query).await?;
        found.push(SimilarTexts {
            field: field.clone(),
            sha256: hex::encode(sha256(text)),
            simhash: format!("{simhash:016x}"),
            similar: with_identifiers(&reader, near).await?,
        });
    }
    Ok(found)
}

async fn read_one(reader: &mut Reader, identifier: &str) -> Result<Option<BuiltDocument>> {
    let canonical = Vec::from_iter(reader.source.identifier.canonical(identifier));
    let rows = reader.find_by_identifiers(&canonical).await?;
    let keys: Vec<String> = rows.into_iter().map(|row| row.key).collect();
    let page = reader.next(&mut ReadCursor::keys(&keys)).await?;
    Ok(page.and_then(|mut page| page.entries.pop()))
}

/// A key whose row is gone is left out.
async fn with_identifiers(reader: &Reader, near: Vec<NearKey>) -> Result<Vec<Neighbour>> {
    let keys: Vec<String> = near.iter().map(|near| near.key.clone()).collect();
    let rows = reader.find_by_keys(&keys).await?;
    let neighbours = near.iter().filter_map(|near| {
        let row = rows.iter().find(|row| row.key == near.key)?;
        Some(Neighbour {
            identifier: row.identifier.clone(),
            distance: near.distance,
        })
    });
    Ok(neighbours.collect())
}
