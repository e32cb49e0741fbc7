//! Makes chosen paths of a JSON column searchable. Pure.
//!
//! The engine never parses the column itself, so no key that a user invents becomes a field, and no
//! shape of value fails a document. The values at each path are listed again under `freshet.paths`,
//! and the mapping makes the path's own name an alias of that field.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::field::{Field, escape, text_mapping};
use crate::document::{JsonWriter, Text};
use crate::settings::Collection;

pub(super) fn mapping(field: &Field) -> Value {
    let mut mapping = json!({"type": "object", "enabled": false});
    for path in &field.json_paths {
        let mut place = &mut mapping;
        for step in steps(field, path) {
            place = &mut place["properties"][step];
        }
        *place = json!({"type": "alias", "path": field_of_copy(path)});
    }
    mapping
}

/// The mapping of `freshet.paths`, unless no field has any.
pub(in crate::document) fn copies_mapping(
    collection: &Collection,
    fields: &[Field],
) -> Option<Value> {
    let paths: Vec<&String> = Field::all_of(fields)
        .into_iter()
        .flat_map(|field| &field.json_paths)
        .collect();
    let copy = |path: &&String| (name_of_copy(path), text_mapping(collection, path));
    (!paths.is_empty()).then(|| json!({"properties": paths.iter().map(copy).collect::<Value>()}))
}

/// Every string, number and boolean at or under `path`. An array on the way stands for its
/// elements.
pub(super) fn values_at(field: &Field, path: &str, json: &Value) -> Vec<String> {
    let mut found = Vec::new();
    collect(json, &steps(field, path), &mut found);
    found
}

pub(in crate::document) fn write_copies(mut object: JsonWriter<'_>, values: &[Text<'_>]) {
    let mut by_path: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for text in values {
        by_path.entry(text.field).or_default().push(&text.value);
    }
    for (path, values) in by_path {
        object.put(&escape(&name_of_copy(path)), &values);
    }
    object.close();
}

fn steps<'a>(field: &Field, path: &'a str) -> Vec<&'a str> {
    path[field.path.len() + 1..].split('.').collect()
}

/// The field that holds a path's values. An alias has no subfields, so `.keyword` must follow this.
pub fn field_of_copy(path: &str) -> String {
    format!("freshet.paths.{}", name_of_copy(path))
}

/// The engine would read a dot as a step into an object.
pub(in crate::document) fn name_of_copy(path: &str) -> String {
    path.replace('/', "//").replace('.', "/")
}

fn collect(json: &Value, steps: &[&str], found: &mut Vec<String>) {
    match (json, steps) {
        (Value::Array(elements), _) => elements
            .iter()
            .for_each(|element| collect(element, steps, found)),
        (Value::Object(members), []) => members
            .values()
            .for_each(|member| collect(member, steps, found)),
        (Value::Object(members), [step, rest @ ..]) => {
            if let Some(member) = members.get(*step) {
                collect(member, rest, found);
            }
        }
        (Value::String(text), []) => found.push(text.clone()),
        (Value::Number(_) | Value::Bool(_), []) => found.push(json.to_string()),
        _ => {}
    }
}
