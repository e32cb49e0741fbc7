//! The text fields that a search looks in, and their texts in a document. Pure.

use std::borrow::Cow;

use freshet_shared::internal::words::{Language, SearchSettings, searched_text, stems_field};
use freshet_shared::settings::Collection;
use serde_json::Value;

use crate::live_index::LiveIndex;

/// How much of the long texts in one answer is searched for words to mark, or to correct by.
pub(super) const MAX_READ_BYTES: usize = 1 << 20;
/// So much of each text is read even then.
const MIN_READ_BYTES: usize = 500;

#[derive(Clone)]
pub(super) struct SearchedField<'a> {
    pub name: &'a str,
    /// The index's field with its stems.
    pub stems: String,
    /// As a share of the largest.
    pub weight: f64,
    pub language: Language<'a>,
    /// It is among `exact_fields`.
    pub is_exact: bool,
    /// It is among `html_fields`.
    pub is_html: bool,
}

/// Those that the index has stems of, with the largest weight first.
pub(super) fn searched_fields<'a>(
    index: &'a LiveIndex<'_>,
    settings: &'a SearchSettings,
) -> Vec<SearchedField<'a>> {
    let collection: &Collection = &index.collection;
    let describe = |name: &'a String| SearchedField {
        name,
        stems: stems_field(name),
        weight: settings.weights.get(name).copied().unwrap_or(1.0),
        language: settings.language_of(collection, name),
        is_exact: settings.exact_fields.contains(name),
        is_html: settings.is_html(name),
    };
    let mut fields = Vec::from_iter(collection.text_fields.iter().map(describe));
    fields.retain(|field| index.has_field(&field.stems));
    fields.sort_by(|one, other| other.weight.total_cmp(&one.weight));
    let largest = fields.first().map_or(1.0, |field| field.weight);
    for field in &mut fields {
        field.weight /= largest;
    }
    fields
}

/// A field's texts as they are searched. `field` is a dotted path, through any lists.
pub(super) fn texts_of<'a>(
    document: &'a Value,
    field: &str,
    settings: &SearchSettings,
) -> Vec<Cow<'a, str>> {
    let mut values = Vec::new();
    collect(document, &Vec::from_iter(field.split('.')), &mut values);
    let as_searched = |value: &'a Value| match value {
        Value::String(text) => searched_text(settings, field, text),
        other => other.to_string().into(),
    };
    values.into_iter().map(as_searched).collect()
}

/// As much of the text as may be read. What that has over the minimum is taken off `bytes_left`.
pub(super) fn beginning_within<'a>(text: &'a str, bytes_left: &mut usize) -> &'a str {
    let end = text.floor_char_boundary(MIN_READ_BYTES + *bytes_left);
    *bytes_left -= end.saturating_sub(MIN_READ_BYTES);
    &text[..end]
}

fn collect<'a>(json: &'a Value, steps: &[&str], found: &mut Vec<&'a Value>) {
    match (json, steps) {
        (Value::Null, _) => {}
        (Value::Array(items), _) => items.iter().for_each(|item| collect(item, steps, found)),
        (Value::Object(members), []) => members.values().for_each(|each| collect(each, &[], found)),
        (_, []) => found.push(json),
        (_, [step, rest @ ..]) => collect(&json[step], rest, found),
    }
}
