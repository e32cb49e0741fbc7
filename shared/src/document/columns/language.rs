//! The analyzer for the setting `language`. Pure.
//!
//! It is the index's default analyzer, so that no mapping names it, and a definition file can
//! replace it. It keeps stop words, or a title such as "The Who" could not be found.

use anyhow::Result;
use serde_json::{Value, json};

use crate::settings::Collection;
use crate::usage;

/// Those that both engines have an analyzer for.
const LANGUAGES: &str = "arabic armenian basque bengali brazilian bulgarian catalan cjk czech danish \
    dutch english estonian finnish french galician german greek hindi hungarian indonesian irish \
    italian latvian lithuanian norwegian persian portuguese romanian russian sorani spanish swedish \
    thai turkish";

pub fn check(language: &str) -> Result<()> {
    if LANGUAGES.split(' ').any(|known| known == language) {
        return Ok(());
    }
    let known = LANGUAGES.replace(' ', ", ");
    Err(usage!(
        "language is {language:?}; leave it out, or use one of: {known}"
    ))
}

pub(super) fn index_settings(collection: &Collection) -> Value {
    match collection.language.as_deref() {
        None => json!({}),
        // The engine's own would not find "café" for "cafe".
        Some("english") => {
            let mut filters = vec!["without_possessive", "lowercase", "asciifolding"];
            // "runni" is the beginning of "running", and not of its stem. A `search` table keeps the
            // word in a field of its own. Otherwise it is kept beside the stem.
            match collection.search {
                Some(_) => filters.push("porter_stem"),
                None => filters.extend(["keyword_repeat", "porter_stem", "remove_duplicates"]),
            }
            json!({
                "index.analysis.analyzer.default.tokenizer": "standard",
                "index.analysis.analyzer.default.filter": filters,
                "index.analysis.filter.without_possessive.type": "stemmer",
                "index.analysis.filter.without_possessive.language": "possessive_english",
            })
        }
        Some(other) => json!({
            "index.analysis.analyzer.default.type": other,
            "index.analysis.analyzer.default.stopwords": "_none_",
        }),
    }
}
