//! The one document builder: a pure function of a row, the pinned rules and the code version.

pub(crate) mod cell;
pub mod columns;
pub mod definition;
pub(crate) mod embedding;
mod json;
pub mod openverse;
pub(crate) mod path;
mod readable;
pub(crate) mod search_fields;
mod shape;
pub(crate) mod sorted_texts;
pub mod vectors;
pub mod version;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use self::columns::unindexed;
pub use self::json::JsonWriter;
use self::search_fields::SearchFields;
pub(crate) use self::shape::PRESETS;
pub use self::shape::{DocumentShape, SearchProfile};
#[doc(hidden)]
pub use crate::compat::document::*;
use crate::fingerprint::{Kind, Patterns, Rule, TextHashes};
use crate::key::KeyType;
use crate::settings::Collection;
use crate::terms::Matcher;

/// What `weighted_tags` holds in the document of a row that has a task.
pub const TASK_TAG: &str = "recommendation.tag/exists";
/// The field that holds a hash of the rest of the document.
pub const DIGEST_FIELD: &str = "freshet.digest";

/// The rules that an index is built with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    /// The SHA-256 of the terms list.
    pub terms: String,
    /// The fingerprint rules, by name.
    pub fingerprints: Vec<Rule>,
}

/// A pin, ready to apply.
#[derive(Clone, Default)]
pub struct CompiledRules {
    /// With none, no text is sensitive.
    pub matcher: Option<Arc<Matcher>>,
    /// The rules whose names go into `fingerprints`.
    pub fingerprints: Vec<Rule>,
}

/// What is known of every row, whatever its shape.
pub struct RowFacts<'a> {
    /// As Postgres prints it.
    pub key: &'a str,
    /// It decides how the key is written.
    pub key_type: KeyType,
    /// The public identifier, or empty.
    pub identifier: &'a str,
    /// A moderator has marked the row.
    pub user_reported: bool,
    /// The row has a live task in the recommendation pool.
    pub has_task: bool,
}

/// One value of a text field, as it is indexed. Each tag is a text of its own.
pub struct Text<'a> {
    /// The name of the field that it belongs to.
    pub field: &'a str,
    /// Without JSON's quotes and escapes.
    pub value: Cow<'a, str>,
}

/// What a shape found while it wrote its fields.
#[derive(Default)]
pub struct ShapeOutput<'a> {
    /// Every text, whether or not its field is scanned.
    pub texts: Vec<Text<'a>>,
    /// What a fingerprint rule for one provider is held against.
    pub provider: Option<Cow<'a, str>>,
    /// What `exempt_sources` is held against.
    pub source: Option<Cow<'a, str>>,
    /// The row's own data says that it is sensitive.
    pub provider_flag: bool,
    /// The values at each JSON path that is indexed.
    pub json_path_values: Vec<Text<'a>>,
    /// Values that the index cannot take.
    pub values_left_out: usize,
}

/// What a shape found, with more than `ShapeOutput` holds. That is public, and takes no new field.
#[derive(Default)]
pub(crate) struct WrittenRow<'a> {
    pub output: ShapeOutput<'a>,
    pub details: RowDetails,
}

#[derive(Default)]
pub(crate) struct RowDetails {
    /// The positions in `texts` that each row of an included list has.
    pub texts_by_child: Vec<Range<usize>>,
    /// The notes of `columns::unindexed`.
    pub unindexed: BTreeSet<String>,
    /// Further ones, which a reprocess must be able to take away.
    pub gone_fields: Vec<String>,
    /// Of the text that its vector is made from. The digest has this and not the vector, so it stays
    /// the same when that comes.
    pub text_hash: Option<embedding::TextHash>,
}

/// The document's field `sensitivity`: the three reasons why a search may leave it out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sensitivity {
    /// A term of the list occurs in a scanned field.
    pub sensitive_text: bool,
    /// A moderator has marked the row.
    pub user_reported_sensitivity: bool,
    /// The row's own data says so.
    pub provider_supplied_sensitivity: bool,
    /// Any of the three.
    pub any: bool,
}

impl Sensitivity {
    /// It works out `any`.
    pub fn new(sensitive_text: bool, user_reported: bool, provider_supplied: bool) -> Self {
        Self {
            sensitive_text,
            user_reported_sensitivity: user_reported,
            provider_supplied_sensitivity: provider_supplied,
            any: sensitive_text || user_reported || provider_supplied,
        }
    }

    /// As `Serialize` writes it, without testing the names for escapes in every row.
    fn write(self, mut object: JsonWriter<'_>) {
        object.put("sensitive_text", &self.sensitive_text);
        object.put("user_reported_sensitivity", &self.user_reported_sensitivity);
        object.put(
            "provider_supplied_sensitivity",
            &self.provider_supplied_sensitivity,
        );
        object.put("any", &self.any);
        object.close();
    }

    /// `None` for a document that freshet did not write.
    pub fn of(document: &serde_json::Value) -> Option<Self> {
        Self::deserialize(&document["sensitivity"]).ok()
    }
}

/// Adds the fields that every shape has and closes the document. Returns its sensitivity and
/// digest. It compiles each `regexp` rule anew, which `Reader` does not.
pub fn finish(
    document: JsonWriter<'_>,
    collection: &Collection,
    rules: &CompiledRules,
    facts: &RowFacts<'_>,
    output: &ShapeOutput<'_>,
) -> (Sensitivity, u64) {
    let details = RowDetails::default();
    finish_with(document, collection, rules, None, facts, output, &details)
}

/// Finishes a document. `patterns` are the `regexp` rules among `rules`, compiled.
pub(crate) fn finish_with(
    mut document: JsonWriter<'_>,
    collection: &Collection,
    rules: &CompiledRules,
    patterns: Option<&Patterns>,
    facts: &RowFacts<'_>,
    output: &ShapeOutput<'_>,
    details: &RowDetails,
) -> (Sensitivity, u64) {
    let has_term = has_sensitive_text(collection, rules, output);
    let sensitivity = Sensitivity::new(has_term, facts.user_reported, output.provider_flag);
    sensitivity.write(JsonWriter::open(document.field("sensitivity")));

    let fingerprints = matching_rules(&rules.fingerprints, patterns, output);
    if !fingerprints.is_empty() {
        document.put("fingerprints", &fingerprints);
    }
    if facts.has_task {
        document.put("weighted_tags", &[TASK_TAG]);
    }

    let mut hash = xxh3_64(document.written()) ^ xxh3_64(facts.identifier.as_bytes());
    let mut search_json = None;
    if let Some(search) = &collection.search {
        let fields = SearchFields::new(collection, search, &output.texts, &details.texts_by_child);
        let json = serde_json::to_string(&fields).expect("plain data can be written to memory");
        hash ^= xxh3_64(json.as_bytes());
        search_json = Some(json);
    }
    if !details.gone_fields.is_empty() {
        hash ^= xxh3_64(details.gone_fields.concat().as_bytes());
    }
    if let Some(text_hash) = &details.text_hash {
        hash ^= xxh3_64(text_hash);
    }
    // 52 bits, so that every JSON reader holds it exactly.
    let digest = hash >> 12;
    let mut bookkeeping = JsonWriter::open(document.field("freshet"));
    write_bookkeeping(&mut bookkeeping, collection.shape, facts, digest);
    if !output.json_path_values.is_empty() {
        columns::json_paths::write_copies(
            JsonWriter::open(bookkeeping.field("paths")),
            &output.json_path_values,
        );
    }
    if let Some(json) = &search_json {
        bookkeeping.put_raw("search", json);
    }
    let notes = Vec::from_iter(details.unindexed.iter().chain(&details.gone_fields));
    if !notes.is_empty() && unindexed::are_written(collection) {
        bookkeeping.put(unindexed::MEMBER_NAME, &notes);
    }
    bookkeeping.close();
    document.close();
    (sensitivity, digest)
}

fn has_sensitive_text(
    collection: &Collection,
    rules: &CompiledRules,
    output: &ShapeOutput<'_>,
) -> bool {
    let Some(matcher) = &rules.matcher else {
        return false;
    };
    let source = output.source.as_deref();
    if collection
        .exempt_sources
        .iter()
        .any(|exempt| Some(exempt.as_str()) == source)
    {
        return false;
    }
    let is_scanned = |text: &&Text<'_>| {
        collection
            .text_fields
            .iter()
            .any(|field| field == text.field)
    };
    let mut scanned = output.texts.iter().filter(is_scanned);
    scanned.any(|text| search_fields::has_a_term(collection, matcher, text.field, &text.value))
}

/// The names of the rules that any text matches.
fn matching_rules<'a>(
    rules: &'a [Rule],
    patterns: Option<&'a Patterns>,
    output: &ShapeOutput<'_>,
) -> BTreeSet<&'a str> {
    let mut names = BTreeSet::new();
    if rules.is_empty() {
        return names;
    }
    let provider = output.provider.as_deref();
    for text in &output.texts {
        let hashes = TextHashes::of_text(&text.value);
        let matching = rules
            .iter()
            .filter(|rule| rule.kind != Kind::Regexp || patterns.is_none())
            .filter(|rule| rule.matches(text.field, provider, &hashes));
        names.extend(matching.map(|rule| rule.name.as_str()));
        if let Some(patterns) = patterns {
            let matching = patterns.matching(text.field, provider, &text.value);
            names.extend(matching.into_iter().map(|rule| rule.name.as_str()));
        }
    }
    names
}

fn write_bookkeeping(
    object: &mut JsonWriter<'_>,
    shape: DocumentShape,
    facts: &RowFacts<'_>,
    digest: u64,
) {
    object.put("digest", &digest);
    if shape.keeps_key_in_bookkeeping() {
        if facts.key_type.is_number() {
            object.put_raw("key", facts.key);
        } else {
            object.put("key", facts.key);
        }
        object.put("identifier", facts.identifier);
    }
}
/// A rank feature must be a positive, normal 32-bit float.
fn is_rank_feature(value: f64) -> bool {
    value > 0.0 && (value as f32).is_normal()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sensitivity_is_written_as_serde_writes_it() {
        for flags in 0..8 {
            let (sensitivity, mut buffer) = (
                Sensitivity::new(flags & 1 > 0, flags & 2 > 0, flags & 4 > 0),
                Vec::new(),
            );
            sensitivity.write(JsonWriter::open(&mut buffer));
            assert_eq!(buffer, serde_json::to_vec(&sensitivity).unwrap());
        }
    }
}
