//! Documents for any table: one field for each column, read as the JSON that Postgres prints for
//! it. Pure.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::shape::{SearchProfile, similar_text_clause};
use super::{JsonWriter, RowFacts, ShapeOutput, Text, is_rank_feature, json, readable};
use crate::settings::Collection;

/// How a column is mapped and written. The variants' `Debug` text goes into a stored hash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FieldType {
    /// A whole number of up to 64 bits.
    Integer,
    /// A double. A value that is not finite is left out.
    Float,
    /// True or false.
    Boolean,
    /// Text, analysed if it is among `text_fields`.
    Text,
    /// An enum's label or a UUID.
    Keyword,
    /// A date or a time. One outside the years 1 to 9999 is left out.
    Date,
    /// JSON that is stored and not searched.
    Json,
    /// The popularity score, as a rank feature.
    Score,
}

/// One column's place in a document.
#[derive(Clone, Debug)]
pub struct Field {
    /// The column's name, which is also the field's.
    pub name: String,
    /// The name as it is written between quotes in JSON.
    escaped_name: String,
    /// How it is mapped and written.
    pub field_type: FieldType,
}

impl Field {
    /// The name may hold any character.
    pub fn new(name: &str, field_type: FieldType) -> Self {
        let quoted = Value::from(name).to_string();
        Self {
            name: name.to_owned(),
            escaped_name: quoted[1..quoted.len() - 1].to_owned(),
            field_type,
        }
    }

    /// Whether it can be scanned for terms and fingerprints.
    pub fn holds_text(&self) -> bool {
        matches!(self.field_type, FieldType::Text | FieldType::Keyword)
    }

    fn mapping(&self, collection: &Collection) -> Value {
        match self.field_type {
            FieldType::Text | FieldType::Keyword if collection.text_fields.contains(&self.name) => {
                json!({
                    "type": "text",
                    "fields": {"keyword": {"type": "keyword", "ignore_above": 256}},
                })
            }
            // A longer keyword could pass the engine's limit of 32,766 bytes and fail its document.
            FieldType::Text | FieldType::Keyword => {
                json!({"type": "keyword", "ignore_above": 8191})
            }
            FieldType::Integer => json!({"type": "long"}),
            FieldType::Float => json!({"type": "double"}),
            FieldType::Boolean => json!({"type": "boolean"}),
            FieldType::Date => json!({"type": "date"}),
            FieldType::Json => json!({"type": "object", "enabled": false}),
            FieldType::Score => json!({"type": "rank_feature"}),
        }
    }

    fn takes(&self, value: &str) -> bool {
        match self.field_type {
            _ if value == "null" => true,
            FieldType::Float => value.parse().is_ok_and(f64::is_finite),
            FieldType::Score => value.parse().is_ok_and(is_rank_feature),
            // Not `infinity`, a year past 9999, or one before Christ.
            FieldType::Date => value.as_bytes().get(5) == Some(&b'-') && !value.ends_with("BC\""),
            _ => true,
        }
    }
}

/// Writes one field for each cell that is not NULL. A cell is the JSON that Postgres prints.
pub fn write<'a>(
    document: &mut JsonWriter<'_>,
    collection: &Collection,
    facts: &RowFacts<'_>,
    cells: impl Iterator<Item = (&'a Field, Option<&'a str>)>,
) -> ShapeOutput<'a> {
    let mut output = ShapeOutput::default();
    for (field, value) in cells {
        let Some(value) = value else { continue };
        note_roles(collection, field, value, &mut output);
        if field.field_type == FieldType::Json {
            write_json(document, field, value, &mut output);
        } else {
            write_plain(document, field, value, &mut output);
        }
    }
    if collection.legacy_fields {
        document.put("mature", &(facts.user_reported || output.provider_flag));
    }
    output
}

/// Keeps the values of the columns that the settings give a role.
fn note_roles<'a>(
    collection: &Collection,
    field: &Field,
    value: &'a str,
    output: &mut ShapeOutput<'a>,
) {
    let is_named_by = |setting: &Option<String>| setting.as_ref() == Some(&field.name);
    if is_named_by(&collection.source_field) {
        output.source = json::scalar(value);
    }
    if is_named_by(&collection.provider_field) {
        output.provider = json::scalar(value);
    }
    if is_named_by(&collection.provider_flag) && value == "true" {
        output.provider_flag = true;
    }
}

fn write_json(
    document: &mut JsonWriter<'_>,
    field: &Field,
    value: &str,
    output: &mut ShapeOutput<'_>,
) {
    match readable::value(value) {
        // Type `json` keeps its line breaks, which would end the line of a bulk request.
        Some(value) => document.put_raw(&field.escaped_name, &value.replace(['\n', '\r'], " ")),
        None => output.values_left_out += 1,
    }
}

/// One value, or an array of them. Those that the engine cannot take are left out and counted.
fn write_plain<'a>(
    document: &mut JsonWriter<'_>,
    field: &'a Field,
    value: &'a str,
    output: &mut ShapeOutput<'a>,
) {
    let leaves = json::leaves(value);
    if field.holds_text() {
        let strings = leaves.iter().filter_map(|leaf| json::string(leaf));
        output.texts.extend(strings.map(|value| Text {
            field: &field.name,
            value,
        }));
    }
    let taken: Vec<_> = leaves
        .iter()
        .filter(|leaf| field.takes(leaf))
        .map(|leaf| readable::number(leaf))
        .collect();
    let is_unchanged =
        taken.len() == leaves.len() && taken.iter().all(|leaf| matches!(leaf, Cow::Borrowed(_)));
    if is_unchanged {
        document.put_raw(&field.escaped_name, value);
    } else if value.starts_with('[') {
        document.put_raw(&field.escaped_name, &format!("[{}]", taken.join(",")));
    } else if let Some(rounded) = taken.first() {
        document.put_raw(&field.escaped_name, rounded);
    }
    // A rank feature cannot be zero, and a missing one ranks the same.
    let is_zero_score = field.field_type == FieldType::Score && value == "0";
    if !is_zero_score {
        output.values_left_out += leaves.len() - taken.len();
    }
}

pub(super) fn definition(collection: &Collection, fields: &[Field]) -> Value {
    let properties: Value = fields
        .iter()
        .map(|field| (field.name.clone(), field.mapping(collection)))
        .collect();
    json!({"settings": {}, "mappings": {"dynamic": false, "properties": properties}})
}

pub(super) fn search_profile(collection: &Collection) -> SearchProfile {
    let popularity_field = collection
        .popularity
        .as_ref()
        .map(|popularity| popularity.score_column.clone());
    SearchProfile {
        popularity_field,
        boost: 1,
        ..SearchProfile::default()
    }
}

pub(super) fn related_clauses(collection: &Collection, document: &Value) -> Vec<Value> {
    let fields = collection.text_fields.iter();
    fields
        .filter_map(|field| similar_text_clause(collection, document, field))
        .collect()
}
