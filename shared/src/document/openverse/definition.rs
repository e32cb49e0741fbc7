//! The analyzer and the mappings that Openverse's API expects. Pure.

use serde_json::{Value, json};

use super::Medium;

pub fn definition(medium: Medium, legacy_fields: bool) -> Value {
    let keyword = json!({"type": "keyword", "ignore_above": 256});
    let mut title = json!({
        "type": "text",
        "analyzer": "custom_english",
        "similarity": "boolean",
        "fields": {},
    });
    let mut description = title.clone();
    let mut tag_name =
        json!({"type": "text", "analyzer": "custom_english", "fields": {"keyword": keyword}});
    title["fields"]["keyword"] = keyword.clone();
    for field in [&mut title, &mut description, &mut tag_name]
        .into_iter()
        .filter(|_| legacy_fields)
    {
        field["fields"]["raw"] = json!({"type": "text"});
    }

    let mut properties = json!({
        "id": {"type": "long"},
        "created_on": {"type": "date"},
        "title": title,
        "description": description,
        "creator": {"type": "text", "fields": {"keyword": keyword}},
        "tags": {"properties": {"name": tag_name, "accuracy": {"type": "float"}}},
        "authority_penalty": {"type": "rank_feature", "positive_score_impact": false},
    });
    for name in ["identifier", "provider", "filetype"]
        .iter()
        .chain(medium.filters())
    {
        properties[name] = json!({"type": "keyword"});
    }
    for name in [
        "standardized_popularity",
        "authority_boost",
        "max_boost",
        "min_boost",
    ] {
        properties[name] = json!({"type": "rank_feature"});
    }

    let mut overrides = vec![
        "animals => animal".to_owned(),
        "animated => animate".to_owned(),
    ];
    overrides
        .extend(["animal", "anime", "animate", "universe"].map(|word| format!("{word} => {word}")));
    let chain = [
        "stem_overrides",
        "english_possessive_stemmer",
        "lowercase",
        "english_stop",
        "english_stemmer",
    ];
    json!({
        "settings": {
            "index.analysis.analyzer.custom_english.tokenizer": "standard",
            "index.analysis.analyzer.custom_english.filter": chain,
            "index.analysis.filter.stem_overrides.type": "stemmer_override",
            "index.analysis.filter.stem_overrides.rules": overrides,
            "index.analysis.filter.english_possessive_stemmer.type": "stemmer",
            "index.analysis.filter.english_possessive_stemmer.language": "possessive_english",
            "index.analysis.filter.english_stop.type": "stop",
            "index.analysis.filter.english_stop.stopwords": "_english_",
            "index.analysis.filter.english_stemmer.type": "stemmer",
            "index.analysis.filter.english_stemmer.language": "english",
        },
        "mappings": {"dynamic": false, "properties": properties},
    })
}
