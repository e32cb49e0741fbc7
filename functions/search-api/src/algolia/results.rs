//! Gives a page of results the form of Algolia's answer. Pure.

use freshet_shared::internal::words::{Language, SearchSettings};
use serde_json::{Map, Value, json};

use super::hits::HitWriter;
use super::query::Query;
use crate::mapping::is_within;
use crate::matching::{Marker, Question};
use crate::query::MAX_DEPTH;

pub(super) fn of_page(query: &Query<'_>, mut page: Value) -> Value {
    let count = page["result_count"].as_u64().unwrap_or(0);
    let size = query.hits_per_page as u64;
    let reachable_pages = (MAX_DEPTH as u64).checked_div(size).unwrap_or(0);
    let mut result = json!({
        "index": query.index_name,
        "query": query.text,
        "params": "",
        "page": query.search.page - 1,
        "hitsPerPage": size,
        "nbHits": count,
        "nbPages": count.div_ceil(size.max(1)).min(reachable_pages),
        "exhaustiveNbHits": true,
        "exhaustive": {"nbHits": true},
        "renderingContent": {},
    });
    if let Some(corrected) = page.get("corrected_query") {
        result["parsedQuery"] = corrected.clone();
    }
    result["hits"] = hits(query, &mut page).into();
    for (name, counted) in page["facets"].as_object().into_iter().flatten() {
        let counts = counted.as_array().into_iter().flatten();
        let by_value: Map<_, _> = counts
            .map(|each| (facet_value(each), each["count"].clone()))
            .collect();
        // Algolia leaves out a facet that no hit has.
        if !by_value.is_empty() {
            result["facets"][name] = by_value.into();
        }
    }
    if page.get("facets").is_some() && result.get("facets").is_none() {
        result["facets"] = json!({});
    }
    for (name, bounds) in page["stats"].as_object().into_iter().flatten() {
        if !bounds["min"].is_null() {
            result["facets_stats"][name] = bounds.clone();
        }
    }
    result
}

/// As JavaScript would write it, in which 12.0 is `12`.
pub(super) fn facet_value(counted: &Value) -> String {
    match &counted["value"] {
        Value::String(text) => text.clone(),
        other => {
            let text = other.to_string();
            text.strip_suffix(".0").unwrap_or(&text).to_owned()
        }
    }
}

fn hits(query: &Query<'_>, page: &mut Value) -> Vec<Value> {
    let Query {
        collection, search, ..
    } = query;
    let Value::Array(mut documents) = page["results"].take() else {
        return Vec::new();
    };
    documents.truncate(query.hits_per_page);
    let text = page["corrected_query"].as_str().unwrap_or(&search.text);
    let mut question = Question::parse(text, Language(collection.language.as_deref()));
    if search.last_word_is_unfinished {
        question.leave_last_word_unfinished();
    }
    let names = collection
        .text_fields
        .iter()
        .map(|name| collection.shape.searched_field(name));
    let text_fields = Vec::from_iter(names.map(String::from));
    let mut searched = text_fields.clone();
    if !search.searched_fields.is_empty() {
        searched.retain(|field| {
            search
                .searched_fields
                .iter()
                .any(|name| is_within(field, name))
        });
    }
    let no_table = SearchSettings::default();
    let settings = collection.search.as_ref().unwrap_or(&no_table);
    let mut writer = HitWriter {
        form: &query.form,
        tags: &query.tags,
        settings,
        text_fields: &text_fields,
        marker: Marker::new(&question, collection, settings, &searched),
        words_asked: text.split_whitespace().count(),
    };
    let hit = |document| {
        let identifier = collection.identifier_of(&document).unwrap_or_default();
        writer.hit(identifier, document)
    };
    documents.into_iter().map(hit).collect()
}
