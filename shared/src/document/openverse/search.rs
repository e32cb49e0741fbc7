//! Searches and ranks as Openverse's API does. Pure.

use serde_json::{Value, json};

use super::Medium;
use crate::document::shape::{SearchProfile, similar_text_clause};
use crate::settings::Collection;

pub const FIELDS_WITH_KEYWORD: [&str; 2] = ["title", "creator"];
const RELATED_TAGS: usize = 10;

pub fn profile(medium: Medium, collection: &Collection) -> SearchProfile {
    SearchProfile {
        filter_fields: medium.filters(),
        single_fields: &["creator"],
        phrase_suffix: collection.legacy_fields.then_some(".raw"),
        boosted_field: Some("title"),
        popularity_field: Some("standardized_popularity".into()),
        authority_field: Some("authority_boost"),
        boost: 10_000,
    }
}

pub fn searched_field(name: &str) -> &str {
    if name == "tags" { "tags.name" } else { name }
}

/// By title and tags or, for a work that has neither, by creator.
pub fn related_clauses(collection: &Collection, document: &Value) -> Vec<Value> {
    let mut clauses = Vec::from_iter(similar_text_clause(collection, document, "title"));
    let tags = document["tags"].as_array().into_iter().flatten();
    let names: Vec<&Value> = tags.take(RELATED_TAGS).map(|tag| &tag["name"]).collect();
    if !names.is_empty() {
        clauses.push(json!({"terms": {"tags.name.keyword": names}}));
    }
    if clauses.is_empty()
        && let Some(creator) = document["creator"].as_str()
    {
        clauses.push(json!({"term": {"creator.keyword": creator}}));
    }
    clauses
}

/// The API's `id` is the public identifier, and never the key.
pub fn make_public(document: &mut Value) {
    document["id"] = document["identifier"].clone();
    if let Some(fields) = document.as_object_mut() {
        fields.remove("freshet");
    }
}
