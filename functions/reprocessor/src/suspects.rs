//! Reads back the part of the index that a page covers, and names the keys that may differ.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use freshet_shared::document::DIGEST_FIELD;
use freshet_shared::indices::{Index, compare};
use freshet_shared::runtime::Call;
use freshet_shared::search::{Hit, ids_query, key_range_query};
use freshet_shared::source::{Entry, Page, Source};
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Depth {
    /// Trusts the digest in each document, which reads back several times as fast.
    Digest,
    WholeDocument,
}

/// Sorted. A key in here is only a suspect: `compare` looks at it again before anything is written or reported.
pub(crate) async fn suspects(
    call: &Call,
    index: &Index,
    source: &Source,
    page: &Page,
    provider: Option<&str>,
    depth: Depth,
) -> Result<Vec<String>> {
    let collection = &source.collection;
    let key_field = collection.key_field();
    let mut filter = vec![if source.key.orders_like_the_engine() {
        key_range_query(key_field, &page.covers)
    } else {
        // The engine has no such range, so `compare::strays` looks for the documents that have no row.
        ids_query(page.entries.iter().map(|entry| &entry.key))
    }];
    if let Some((field, provider)) = collection.provider_field.as_ref().zip(provider) {
        filter.push(json!({"term": {collection.exact_field(field): provider}}));
    }
    let mut request = json!({"query": {"bool": {"filter": filter}}});
    if depth == Depth::Digest {
        (request["stored_fields"], request["docvalue_fields"]) = (json!("_none_"), json!([key_field, DIGEST_FIELD]));
    }

    let mut unseen: HashMap<&str, &Entry> = page.entries.iter().map(|entry| (entry.key.as_str(), entry)).collect();
    let (engine, mut suspects) = (call.engine()?, BTreeSet::new());
    let mut scroll = engine.scroll(&index.name, request);
    while let Some(hits) = scroll.next().await? {
        for hit in hits {
            let key = match first(&hit, key_field) {
                Some(Value::String(key)) => key.clone(),
                Some(key) => key.to_string(),
                None => hit.id.clone(),
            };
            let is_right = unseen.remove(key.as_str()).is_some_and(|entry| match depth {
                Depth::Digest => first(&hit, DIGEST_FIELD).and_then(Value::as_u64) == Some(entry.digest),
                Depth::WholeDocument => compare::is_same(page.document(entry), &hit),
            });
            suspects.extend((!is_right).then_some(key));
        }
    }
    suspects.extend(unseen.into_keys().map(String::from));
    Ok(Vec::from_iter(suspects))
}

fn first<'a>(hit: &'a Hit, field: &str) -> Option<&'a Value> {
    hit.fields.get(field)?.first()
}
