//! The parameter `fields`, which keeps some of a document. Pure.

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::internal::embedding::VECTOR_FIELD;
use freshet_shared::usage;
use serde_json::Value;

use crate::live_index::{LiveIndex, choices};
use crate::mapping::is_within;
use crate::meaning::VectorField;
use crate::parameters::add_names;

const MAX_FIELDS: usize = 100;

/// What freshet adds to a result where the request asks for it.
const ASKED_FOR_APART: [&str; 2] = ["_distance", "_highlights"];
/// What `public_form` makes, and what it and a cursor read.
const DESIGNATIONS: &str = "unstable__sensitivity";
/// What a result calls the vector of its text.
pub(crate) const VECTOR: &str = "_vector";
const BOOKKEEPING: [&str; 4] = ["freshet.digest", "freshet.key", "mature", "sensitivity"];

/// Dotted paths. With none, a result has every field.
#[derive(Clone, Debug, Default)]
pub(crate) struct Projection(Vec<String>);

impl Projection {
    pub fn add(&mut self, names: &str) -> Result<()> {
        add_names(&mut self.0, names, MAX_FIELDS, "names in fields")
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The preset's documents have fields that its mapping lacks, so any name passes there.
    pub fn check(&self, index: &LiveIndex<'_>) -> Result<()> {
        let mapping = index.mapping();
        for name in &self.0 {
            let is_the_vector = name == VECTOR && has_visible_vector(index);
            let is_ours =
                is_the_vector || name == DESIGNATIONS || ASKED_FOR_APART.contains(&name.as_str());
            let is_known = is_ours || mapping.may_have(name) && !index.hidden.covers(name);
            if !is_known && index.collection.shape == DocumentShape::Columns {
                let is_offered = |path: &&String| {
                    !is_within(path, "freshet")
                        && !path.ends_with(".keyword")
                        && !index.hidden.covers(path)
                };
                let choices = choices(name, mapping.properties.keys().filter(is_offered));
                return Err(usage!(
                    "fields names \"{name:.100}\", which no document has; {choices}"
                ));
            }
        }
        Ok(())
    }

    /// What the engine must send for it. `also` has what highlights are made from.
    pub fn source(&self, index: &LiveIndex<'_>, also: &[String]) -> Value {
        let identifier = [
            index.collection.identifier_field(),
            &index.collection.identifier,
        ];
        // The engine's own filter would drop an included row that lacks a named member.
        let named = self
            .0
            .iter()
            .chain(also)
            .filter_map(|path| path.split('.').next());
        let named = named.filter(|name| *name != "freshet");
        let named = named.map(|name| if name == VECTOR { VECTOR_FIELD } else { name });
        named.chain(identifier).chain(BOOKKEEPING).collect()
    }

    pub fn apply(&self, document: &mut Value) {
        if !self.is_empty() {
            let paths = self.0.iter().map(String::as_str).chain(ASKED_FOR_APART);
            keep(document, &Vec::from_iter(paths));
        }
    }
}

fn has_visible_vector(index: &LiveIndex<'_>) -> bool {
    VectorField::visible_in(index).is_some_and(|field| field.recipe.column.is_none())
}

/// Keeps what lies at or in one of `paths`, through any lists.
pub(crate) fn keep(value: &mut Value, paths: &[&str]) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| keep(item, paths)),
        Value::Object(members) => members.retain(|name, member| {
            if paths.contains(&name.as_str()) {
                return true;
            }
            let inside = paths
                .iter()
                .filter_map(|path| path.strip_prefix(name)?.strip_prefix('.'));
            let inside = Vec::from_iter(inside);
            keep(member, &inside);
            !inside.is_empty() && (member.is_object() || member.is_array())
        }),
        _ => {}
    }
}

/// Removes what lies at or in `path`, through any lists. A key of JSON may itself have a dot.
pub(crate) fn remove(value: &mut Value, path: &str) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| remove(item, path)),
        Value::Object(members) => members.retain(|name, member| {
            if let Some(rest) = path
                .strip_prefix(name)
                .and_then(|rest| rest.strip_prefix('.'))
            {
                remove(member, rest);
            }
            !is_within(name, path)
        }),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_path_leads_through_lists_and_keeps_their_length() {
        let mut document =
            json!({"a": 1, "ab": 2, "b": [{"c": 1, "d": 2}, {"d": 3}], "e": {"f": 1}, "g": 1});
        keep(&mut document, &["a", "b.c", "e", "g.h"]);
        assert_eq!(
            document,
            json!({"a": 1, "b": [{"c": 1}, {}], "e": {"f": 1}})
        );
    }
}
