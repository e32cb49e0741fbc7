//! Documents for any table: a field for each column, computed field and related table. Each is read
//! as the JSON that Postgres prints for it. Pure.

pub(crate) mod facts;
mod field;
pub(crate) mod json_paths;
pub(crate) mod language;
pub(crate) mod unindexed;
mod values;

use std::borrow::Cow;

use serde_json::{Value, json};

pub(crate) use self::field::Members;
pub use self::field::{Field, FieldType};
use self::field::{MAX_KEYWORD, MAX_WHOLE_TEXT};
use self::unindexed::Unindexed;
use super::shape::{SearchProfile, similar_text_clause};
use super::{JsonWriter, RowDetails, RowFacts, ShapeOutput, Text, WrittenRow, json};
use crate::settings::Collection;

/// Writes one field for each cell that is not NULL. A cell is the JSON that Postgres prints.
pub fn write<'a>(
    document: &mut JsonWriter<'_>,
    collection: &Collection,
    facts: &RowFacts<'_>,
    cells: impl Iterator<Item = (&'a Field, Option<&'a str>)>,
) -> ShapeOutput<'a> {
    write_cells(document, collection, facts, cells).output
}

pub(super) fn write_cells<'a>(
    document: &mut JsonWriter<'_>,
    collection: &Collection,
    facts: &RowFacts<'_>,
    cells: impl Iterator<Item = (&'a Field, Option<&'a str>)>,
) -> WrittenRow<'a> {
    let mut writer = FieldWriter {
        collection,
        output: ShapeOutput::default(),
        details: RowDetails::default(),
        lists_around: 0,
    };
    for (field, value) in cells {
        writer.write(document, field, value);
    }
    if collection.legacy_fields {
        document.put(
            "mature",
            &(facts.user_reported || writer.output.provider_flag),
        );
    }
    WrittenRow {
        output: writer.output,
        details: writer.details,
    }
}

/// Writes the fields of one document, at any depth.
struct FieldWriter<'a, 'settings> {
    collection: &'settings Collection,
    output: ShapeOutput<'a>,
    details: RowDetails,
    /// How many lists of related rows hold the field that is being written.
    lists_around: usize,
}

/// The engine counts the arrays around a value until it meets an object that it does not parse.
const MAX_ARRAY_DEPTH: usize = 20;

impl<'a> FieldWriter<'a, '_> {
    fn write(&mut self, object: &mut JsonWriter<'_>, field: &'a Field, value: Option<&'a str>) {
        let Some(value) = value else {
            if self.collection.write_nulls {
                object.put_raw(&field.escaped_name, "null");
            }
            return;
        };
        self.note_roles(&field.path, || json::scalar(value));
        match field.field_type {
            FieldType::Related => {
                self.write_related(object.field(&field.escaped_name), field, value)
            }
            FieldType::Json => self.write_json(object, field, value),
            _ => self.write_plain(object, field, value),
        }
    }

    /// Keeps the value of a field that the settings give a role. Of several, the first counts.
    fn note_roles(&mut self, path: &str, value: impl Fn() -> Option<Cow<'a, str>>) {
        let is_named_by = |setting: &Option<String>| setting.as_deref() == Some(path);
        if is_named_by(&self.collection.source_field) && self.output.source.is_none() {
            self.output.source = value();
        }
        if is_named_by(&self.collection.provider_field) && self.output.provider.is_none() {
            self.output.provider = value();
        }
        if is_named_by(&self.collection.provider_flag) && value().as_deref() == Some("true") {
            self.output.provider_flag = true;
        }
    }

    fn note(&mut self, path: &str, unindexed: Unindexed) {
        self.details.unindexed.insert(unindexed.note(path));
    }

    /// Notes a text that is too long to be indexed whole. A text field shows by its words that it
    /// has a value, so it needs a note only among other values.
    fn note_if_long(&mut self, path: &str, text: &str, is_among_others: bool) {
        if text.len() <= MAX_WHOLE_TEXT {
            return;
        }
        let is_text_field = self
            .collection
            .text_fields
            .iter()
            .any(|field| field == path);
        let limit = match (is_text_field, is_among_others) {
            (true, false) => return,
            (true, true) => MAX_WHOLE_TEXT,
            (false, _) => MAX_KEYWORD,
        };
        if text.len() > limit && text.encode_utf16().count() > limit {
            self.note(path, Unindexed::Other);
        }
    }

    /// A row comes as an array with one element for each member, and a list as an array of rows.
    fn write_related(&mut self, buffer: &mut Vec<u8>, field: &'a Field, value: &'a str) {
        if !field.members.is_list {
            return self.write_row(buffer, field, value);
        }
        buffer.push(b'[');
        self.lists_around += 1;
        for (position, row) in json::elements(value)
            .unwrap_or_default()
            .into_iter()
            .enumerate()
        {
            if position > 0 {
                buffer.push(b',');
            }
            let first_text = self.output.texts.len();
            self.write_row(buffer, field, row);
            if self.collection.search.is_some() {
                let texts = first_text..self.output.texts.len();
                self.details.texts_by_child.push(texts);
            }
        }
        self.lists_around -= 1;
        buffer.push(b']');
    }

    fn write_row(&mut self, buffer: &mut Vec<u8>, field: &'a Field, row: &'a str) {
        let mut object = JsonWriter::open(buffer);
        let values = json::elements(row).unwrap_or_default();
        let may_be_unindexed = |(member, value): (&Field, &&str)| {
            member.field_type == FieldType::Json || ["null", "[]"].contains(value)
        };
        if field
            .members
            .fields
            .iter()
            .zip(&values)
            .all(may_be_unindexed)
        {
            self.note(&field.path, Unindexed::Other);
        }
        for (member, value) in field.members.fields.iter().zip(values) {
            self.write(
                &mut object,
                member,
                Some(value).filter(|value| *value != "null"),
            );
        }
        object.close();
    }

    fn write_json(&mut self, object: &mut JsonWriter<'_>, field: &'a Field, value: &str) {
        let room = MAX_ARRAY_DEPTH.saturating_sub(self.lists_around);
        let readable = values::for_the_engine(field, value);
        let Some(value) = readable.filter(|value| values::array_depth(value) <= room) else {
            self.output.values_left_out += 1;
            return;
        };
        // Type `json` keeps its line breaks, which would end the line of a bulk request.
        object.put_raw(&field.escaped_name, &value.replace(['\n', '\r'], " "));
        if field.json_paths.is_empty() {
            return;
        }
        let parsed: Value = serde_json::from_str(&value).unwrap_or_default();
        for path in &field.json_paths {
            for text in json_paths::values_at(field, path, &parsed) {
                self.note_roles(path, || Some(text.clone().into()));
                self.note_if_long(path, &text, false);
                self.output.texts.push(Text {
                    field: path,
                    value: text.clone().into(),
                });
                self.output.json_path_values.push(Text {
                    field: path,
                    value: text.into(),
                });
            }
        }
    }

    /// One value, or an array of them. Those that the engine cannot take are left out and counted.
    fn write_plain(&mut self, object: &mut JsonWriter<'_>, field: &'a Field, value: &'a str) {
        let leaves = json::leaves(value);
        if field.holds_text() {
            for value in leaves.iter().filter_map(|leaf| json::string(leaf)) {
                let is_among_others = field.facts.is_array && leaves.len() > 1;
                self.note_if_long(&field.path, &value, is_among_others);
                self.output.texts.push(Text {
                    field: &field.path,
                    value,
                });
            }
        }
        let mut taken = Vec::with_capacity(leaves.len());
        for leaf in &leaves {
            match values::for_the_engine(field, leaf) {
                Some(value) => taken.push(value),
                None if field.field_type == FieldType::Score => {}
                None => self.note(&field.path, Unindexed::of_left_out(field.field_type, leaf)),
            }
        }
        if field.facts.is_array && !field.facts.is_list && self.lists_around == 0 {
            if leaves.is_empty() {
                self.note(&field.path, Unindexed::EmptyArray);
            } else if leaves.contains(&"null") {
                self.note(&field.path, Unindexed::NullItem);
            }
        }
        let is_unchanged = taken.len() == leaves.len()
            && taken.iter().all(|leaf| matches!(leaf, Cow::Borrowed(_)));
        if is_unchanged {
            object.put_raw(&field.escaped_name, value);
        } else if value.starts_with('[') {
            object.put_raw(&field.escaped_name, &format!("[{}]", taken.join(",")));
        } else if let Some(converted) = taken.first() {
            object.put_raw(&field.escaped_name, converted);
        }
        // A rank feature cannot be zero, and a missing one ranks the same.
        let is_zero_score = field.field_type == FieldType::Score && value == "0";
        if !is_zero_score {
            self.output.values_left_out += leaves.len() - taken.len();
        }
    }
}

pub(super) fn definition(collection: &Collection, fields: &[Field]) -> Value {
    json!({
        "settings": language::index_settings(collection),
        "mappings": {"dynamic": false, "properties": field::properties(collection, fields)},
    })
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
