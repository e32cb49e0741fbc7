//! Translates the analysis settings that only older engines take. Pure.

use serde_json::{Map, Value};

/// Each old name, with today's.
const RENAMED: [(&str, &str); 5] = [
    ("nGram", "ngram"),
    ("edgeNGram", "edge_ngram"),
    ("PathHierarchy", "path_hierarchy"),
    ("htmlStrip", "html_strip"),
    ("delimited_payload_filter", "delimited_payload"),
];

/// What an analyzer is made of. Each is also a section of `analysis`.
const PARTS: [&str; 3] = ["tokenizer", "filter", "char_filter"];

const NGRAM_LIMIT: &str = "max_ngram_diff";

pub fn modernise(settings: &mut Map<String, Value>) {
    if let Some(Value::Object(inner)) = settings.get_mut("index")
        && inner.contains_key("analysis")
    {
        let widest = modernise_analysis(&mut inner["analysis"]);
        return allow_ngrams(settings, widest);
    }
    if let Some(analysis) = settings.get_mut("analysis") {
        let widest = modernise_analysis(analysis);
        allow_ngrams(settings, widest);
    }
}

/// Returns the greatest difference between the longest and the shortest gram of an `ngram`.
fn modernise_analysis(analysis: &mut Value) -> i64 {
    let before = analysis.clone();
    let mut widest = 0;
    let sections = analysis
        .as_object_mut()
        .into_iter()
        .flat_map(Map::values_mut);
    let entries = sections
        .filter_map(Value::as_object_mut)
        .flat_map(Map::values_mut);
    for entry in entries {
        if let Some(kind) = entry.get_mut("type") {
            rename(kind, &Value::Null);
        }
        for part in PARTS {
            if let Some(names) = entry.get_mut(part) {
                rename(names, &before[part]);
            }
        }
        // This filter did nothing, and is gone.
        if let Some(Value::Array(filters)) = entry.get_mut("filter") {
            filters.retain(|name| name != "standard" || !before["filter"]["standard"].is_null());
        }
        if entry["type"] == "ngram" {
            let longest = number(&entry["max_gram"]).unwrap_or(2);
            widest = widest.max(longest - number(&entry["min_gram"]).unwrap_or(1));
        }
    }
    widest
}

/// A name that the schema itself defines, in `own`, stays.
fn rename(names: &mut Value, own: &Value) {
    if let Value::Array(list) = names {
        return list.iter_mut().for_each(|name| rename(name, own));
    }
    for (old, new) in RENAMED {
        if names == old && own[old].is_null() {
            *names = new.into();
        }
    }
}

/// The engines take a difference of 1, unless a setting allows more.
fn allow_ngrams(settings: &mut Map<String, Value>, widest: i64) {
    let is_set = settings.keys().any(|name| name.ends_with(NGRAM_LIMIT))
        || settings
            .get("index")
            .is_some_and(|inner| !inner[NGRAM_LIMIT].is_null());
    if widest > 1 && !is_set {
        settings.insert(NGRAM_LIMIT.into(), widest.into());
    }
}

fn number(value: &Value) -> Option<i64> {
    value.as_i64().or_else(|| value.as_str()?.parse().ok())
}
