//! PGSync's index settings and mappings, as freshet's `index` settings and definition file. Pure.

use serde_json::{Map, Value, json};

use super::analysis;
use super::object::{Object, Warnings};
use super::schema::Entry;
use crate::commands::init::section::Section;

/// The mappings that the schema sets, by field. An entry's own cancel those of its nodes.
pub fn properties(entry: &Entry, root: &Object, warnings: &mut Warnings) -> Value {
    let Some(mapping) = &entry.mapping else {
        return properties_of(root).into();
    };
    if !mapping.contains_key("dynamic_templates") {
        return mapping.clone().into();
    }
    warnings
        .0
        .push("dynamic_templates has no counterpart, since freshet maps each field itself".into());
    mapping.get("properties").cloned().unwrap_or(json!({}))
}

fn properties_of(object: &Object) -> Map<String, Value> {
    let mut properties = Map::new();
    for child in &object.children {
        let inner = properties_of(&child.object);
        if !inner.is_empty() {
            properties.insert(child.label.clone(), json!({"properties": inner}));
        }
    }
    properties.extend(object.node.transform.mapping.clone());
    properties
}

/// Sets those that freshet has settings for, and returns the others.
pub fn take_settings(entry: &Entry, section: &mut Section) -> Map<String, Value> {
    let mut others = entry.setting.clone().unwrap_or_default();
    analysis::modernise(&mut others);
    for (theirs, ours) in [
        ("number_of_shards", "index.shards"),
        ("number_of_replicas", "index.replicas"),
    ] {
        let given = others.get(theirs);
        if let Some(number) =
            given.and_then(|given| given.as_i64().or_else(|| given.as_str()?.parse().ok()))
        {
            section.set(ours, number);
            others.remove(theirs);
        }
    }
    if let Some(Value::String(interval)) = others
        .get("refresh_interval")
        .filter(|interval| *interval != "-1")
    {
        section.set("index.refresh_interval", interval.as_str());
        others.remove("refresh_interval");
    }
    others
}
