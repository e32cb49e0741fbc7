//! Documents for any table: one field for each column, read as the JSON that Postgres prints for it.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::{Findings, Object, Subject, Text, is_rank_feature, json, readable};
use crate::settings::Collection;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FieldType {
    Integer,
    Float,
    Boolean,
    Text,
    Keyword,
    Date,
    Json,
    Score,
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    /// The name as it is written between quotes in JSON.
    escaped_name: String,
    pub field_type: FieldType,
}

impl Field {
    pub fn new(name: &str, field_type: FieldType) -> Self {
        let quoted = Value::from(name).to_string();
        Self { name: name.to_owned(), escaped_name: quoted[1..quoted.len() - 1].to_owned(), field_type }
    }

    pub fn holds_text(&self) -> bool {
        matches!(self.field_type, FieldType::Text | FieldType::Keyword)
    }

    pub(super) fn mapping(&self, collection: &Collection) -> Value {
        match self.field_type {
            FieldType::Text | FieldType::Keyword if collection.text_fields.contains(&self.name) => {
                json!({"type": "text", "fields": {"keyword": {"type": "keyword", "ignore_above": 256}}})
            }
            // A longer keyword could pass the engine's limit of 32,766 bytes and fail its document.
            FieldType::Text | FieldType::Keyword => json!({"type": "keyword", "ignore_above": 8191}),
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

pub fn write<'a>(
    document: &mut Object<'_>,
    collection: &Collection,
    subject: &Subject<'_>,
    cells: impl Iterator<Item = (&'a Field, Option<&'a str>)>,
) -> Findings<'a> {
    let mut findings = Findings::default();
    for (field, value) in cells {
        let Some(value) = value else { continue };
        let is = |setting: &Option<String>| setting.as_ref() == Some(&field.name);
        if is(&collection.source_field) {
            findings.source = json::scalar(value);
        }
        if is(&collection.provider_field) {
            findings.provider = json::scalar(value);
        }
        findings.provider_flag |= is(&collection.provider_flag) && value == "true";

        if field.field_type == FieldType::Json {
            match readable::value(value) {
                // Type `json` keeps its line breaks, which would end the line of a bulk request.
                Some(value) => document.put_raw(&field.escaped_name, &value.replace(['\n', '\r'], " ")),
                None => findings.values_left_out += 1,
            }
            continue;
        }
        let leaves = json::leaves(value);
        if field.holds_text() {
            let strings = leaves.iter().filter_map(|leaf| json::string(leaf));
            findings.texts.extend(strings.map(|value| Text { field: &field.name, value }));
        }
        let taken: Vec<_> = leaves.iter().filter(|leaf| field.takes(leaf)).map(|leaf| readable::number(leaf)).collect();
        if taken.len() == leaves.len() && taken.iter().all(|leaf| matches!(leaf, Cow::Borrowed(_))) {
            document.put_raw(&field.escaped_name, value);
        } else if value.starts_with('[') {
            document.put_raw(&field.escaped_name, &format!("[{}]", taken.join(",")));
        } else if let Some(rounded) = taken.first() {
            document.put_raw(&field.escaped_name, rounded);
        }
        if !(field.field_type == FieldType::Score && value == "0") {
            findings.values_left_out += leaves.len() - taken.len();
        }
    }
    if collection.legacy_fields {
        document.put("mature", &(subject.user_reported || findings.provider_flag));
    }
    findings
}
