//! The settings and mappings that an index is created with. Pure.

use serde_json::{Value, json};

use super::columns::{Field, FieldType, json_paths};
use super::{embedding, search_fields};

use crate::key::KeyType;
use crate::settings::Collection;

/// How long the engine remembers a deleted document's version. It must outlast every read that is
/// being sent.
pub const GC_DELETES_MINUTES: u64 = 30;

const ROWS_PER_SHARD: i64 = 50_000_000;

/// The definition of an index about to be loaded: no replicas and no refreshes until
/// `serving_settings`.
pub fn for_loading(
    collection: &Collection,
    fields: &[Field],
    key_type: KeyType,
    estimated_rows: i64,
) -> Value {
    let mut definition = collection.shape.definition(collection, fields);
    if let Some(custom) = &collection.index.custom {
        add_custom_mappings(&mut definition["mappings"], &custom["mappings"], fields);
        add_custom_settings(&mut definition["settings"], &custom["settings"]);
    }
    definition["settings"] = loading_settings(collection, &definition["settings"], estimated_rows);
    let properties = &mut definition["mappings"]["properties"];
    add_common_fields(properties, collection, key_type);
    if let Some(copies) = json_paths::copies_mapping(collection, fields) {
        properties["freshet"]["properties"]["paths"] = copies;
    }
    if collection.search.is_some() {
        search_fields::add_to_definition(&mut definition, collection);
    }
    if let Some(settings) = &collection.embedding {
        definition["mappings"]["_meta"][embedding::RECIPE_KEY] = json!(settings.recipe());
    }
    definition
}

/// The file's mapping of a field replaces the shape's, and the shape's other fields stay. The same
/// holds inside an included table.
fn add_custom_mappings(mappings: &mut Value, custom: &Value, fields: &[Field]) {
    for (name, value) in custom.as_object().into_iter().flatten() {
        if name != "properties" {
            mappings[name] = value.clone();
        }
    }
    for (name, mapping) in custom["properties"].as_object().into_iter().flatten() {
        match fields
            .iter()
            .find(|field| field.name == *name && field.field_type == FieldType::Related)
        {
            Some(related) if is_object_mapping(mapping) => {
                add_custom_mappings(
                    &mut mappings["properties"][name],
                    mapping,
                    &related.members.fields,
                );
            }
            _ => mappings["properties"][name] = mapping.clone(),
        }
    }
}

fn is_object_mapping(mapping: &Value) -> bool {
    matches!(mapping["type"].as_str(), None | Some("object" | "nested"))
}

fn add_custom_settings(settings: &mut Value, custom: &Value) {
    let mut flat = json!({});
    flatten(custom, "", &mut flat);
    // A file's analysis replaces the shape's whole, for an engine that lacks its filters.
    if flat
        .as_object()
        .into_iter()
        .flatten()
        .any(|(name, _)| name.starts_with("index.analysis."))
    {
        *settings = json!({});
    }
    flatten(&flat, "", settings);
}

fn loading_settings(collection: &Collection, given: &Value, estimated_rows: i64) -> Value {
    let mut settings = json!({"index.translog.flush_threshold_size": "2gb"});
    flatten(given, "", &mut settings);
    if collection.index.shards.is_some() || settings["index.number_of_shards"].is_null() {
        let fitting = (estimated_rows + ROWS_PER_SHARD - 1) / ROWS_PER_SHARD;
        let shards = collection.index.shards.unwrap_or(fitting.clamp(1, 1024));
        settings["index.number_of_shards"] = shards.into();
    }
    settings["index.number_of_replicas"] = 0.into();
    settings["index.refresh_interval"] = "-1".into();
    settings["index.gc_deletes"] = format!("{GC_DELETES_MINUTES}m").into();
    settings
}

/// The fields that `document::finish` writes. No definition file can change them.
fn add_common_fields(properties: &mut Value, collection: &Collection, key_type: KeyType) {
    let boolean = json!({"type": "boolean"});
    let keyword = json!({"type": "keyword"});
    properties["sensitivity"] = json!({"properties": {
        "sensitive_text": boolean,
        "user_reported_sensitivity": boolean,
        "provider_supplied_sensitivity": boolean,
        "any": boolean,
    }});
    properties["fingerprints"] = keyword.clone();
    properties["weighted_tags"] = keyword.clone();
    properties["freshet"] = json!({"properties": {"digest": {"type": "long", "index": false}}});
    if collection.shape.keeps_key_in_bookkeeping() {
        let bookkeeping = &mut properties["freshet"]["properties"];
        bookkeeping["key"] = key_type.mapping();
        bookkeeping["identifier"] = keyword;
    }
    if collection.legacy_fields {
        properties["mature"] = boolean;
    }
}

/// The settings that a loaded index is given before searches reach it.
pub fn serving_settings(collection: &Collection) -> Value {
    let mut custom = json!({});
    flatten(
        collection
            .index
            .custom
            .as_ref()
            .map_or(&Value::Null, |custom| &custom["settings"]),
        "",
        &mut custom,
    );
    json!({
        "index.number_of_replicas": collection.index.replicas,
        "index.refresh_interval": collection.index.refresh_interval,
        "index.translog.flush_threshold_size": custom["index.translog.flush_threshold_size"],
    })
}

/// Engines take one setting under several spellings, and refuse two of them at once.
fn flatten(settings: &Value, path: &str, flat: &mut Value) {
    for (name, value) in settings.as_object().into_iter().flatten() {
        let path = format!("{path}{name}");
        if value.is_object() {
            flatten(value, &format!("{path}."), flat);
        } else {
            flat[format!("index.{}", path.strip_prefix("index.").unwrap_or(&path))] = value.clone();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    #[test]
    fn shards_follow_the_setting_then_the_file_then_the_size() {
        let mut image = Settings::parse(b"")
            .unwrap()
            .collections
            .remove("image")
            .unwrap();
        let shards = |image: &Collection| {
            for_loading(image, &[], KeyType::Integer, 900_000_000)["settings"]["index.number_of_shards"].clone()
        };
        assert_eq!(shards(&image), 18);
        image.index.custom = Some(json!({"settings": {"index": {"number_of_shards": 4}}}));
        assert_eq!(shards(&image), 4);
        image.index.shards = Some(2);
        assert_eq!(shards(&image), 2);
    }
}
