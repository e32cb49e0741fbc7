//! Finds documents by their public identifier in an index whose mapping may be anybody's. It only
//! searches.

use std::collections::HashSet;

use anyhow::Result;
use freshet_shared::key::KeyType;
use freshet_shared::refused;
use freshet_shared::search::{Engine, Hit, ids_query};
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::store::StoredDocument;

/// Each takes a clause or two, and the engine allows 1,024 in a query.
const IDENTIFIERS_PER_QUERY: usize = 200;

/// A document with no identifier among its fields is taken to have it as its id.
pub(super) async fn by_identifier(
    engine: &Engine,
    collection: &Collection,
    index: &str,
    identifiers: &[String],
) -> Result<Vec<StoredDocument>> {
    let mut documents = Vec::new();
    for chunk in identifiers.chunks(IDENTIFIERS_PER_QUERY) {
        let wanted: HashSet<&String> = chunk.iter().collect();
        let search = json!({"query": query(collection, chunk), "version": true});
        let hits = engine.scroll(index, search).collect().await?;
        let found = hits.into_iter().map(|hit| stored_document(collection, hit));
        documents.extend(found.filter(|document| wanted.contains(&document.identifier)));
    }
    Ok(documents)
}

/// Fails unless a document of the index can be found by its identifier, since otherwise every
/// decision would pass unseen.
pub(super) async fn check_findable(
    engine: &Engine,
    collection: &Collection,
    index: &str,
) -> Result<()> {
    let answer = engine
        .search(index, &json!({"size": 1, "version": true}))
        .await?
        .unwrap_or_default();
    let Some(hit) = answer.pointer("/hits/hits/0") else {
        return Ok(());
    };
    let sample = stored_document(collection, serde_json::from_str(&hit.to_string())?);
    let is_findable = if collection.identifier_of(&sample.source).is_some() {
        !by_identifier(
            engine,
            collection,
            index,
            std::slice::from_ref(&sample.identifier),
        )
        .await?
        .is_empty()
    } else {
        // Where the two differ, a number is the key and not the identifier.
        collection.identifier == collection.key || KeyType::Integer.canonical(&sample.id).is_none()
    };
    if is_findable {
        return Ok(());
    }
    Err(refused!(
        "{index} cannot be searched by {:?}, and does not have that as its ids, so no decision can reach it; \
         run `freshet refresh {}`",
        collection.identifier,
        collection.name
    ))
}

/// A phrase finds the identifier in a keyword, a number or analysed text alike.
fn query(collection: &Collection, identifiers: &[String]) -> Value {
    let field = &collection.identifier;
    let mut clauses = vec![
        ids_query(identifiers),
        json!({"terms": {collection.identifier_field(): identifiers}}),
        json!({"terms": {format!("{field}.keyword"): identifiers}}),
    ];
    let phrase = |identifier| {
        json!({
            "multi_match": {"query": identifier, "type": "phrase", "fields": [field], "lenient": true},
        })
    };
    clauses.extend(identifiers.iter().map(phrase));
    json!({"bool": {"should": clauses}})
}

fn stored_document(collection: &Collection, hit: Hit) -> StoredDocument {
    let source = hit.document();
    let identifier = collection
        .identifier_of(&source)
        .unwrap_or_else(|| hit.id.clone());
    StoredDocument {
        id: hit.id,
        identifier,
        routing: hit.routing,
        version: hit.version.or(Some(0)),
        source,
    }
}
