//! The settings and mappings that an index is created with.

use serde_json::{Value, json};

use super::columns::Field;
use super::openverse;
use crate::key::KeyType;
use crate::settings::{Collection, Shape};

/// How long the engine remembers a deleted document's version. It must outlast every read that is being sent.
pub const GC_DELETES_MINUTES: u64 = 30;

const ROWS_PER_SHARD: i64 = 50_000_000;

/// The definition of an index about to be loaded: no replicas and no refreshes until `serving_settings`.
pub fn for_loading(collection: &Collection, fields: &[Field], key_type: KeyType, estimated_rows: i64) -> Value {
    let mut definition = match collection.shape {
        Shape::Openverse(medium) => openverse::definition(medium, collection.legacy_fields),
        Shape::Columns => {
            let properties: Value =
                fields.iter().map(|field| (field.name.clone(), field.mapping(collection))).collect();
            json!({"settings": {}, "mappings": {"dynamic": false, "properties": properties}})
        }
    };
    if let Some(custom) = &collection.index.custom {
        let custom_mappings = &custom["mappings"];
        for (name, value) in custom_mappings.as_object().into_iter().flatten().filter(|(name, _)| *name != "properties")
        {
            definition["mappings"][name] = value.clone();
        }
        for (name, mapping) in custom_mappings["properties"].as_object().into_iter().flatten() {
            definition["mappings"]["properties"][name] = mapping.clone();
        }
        let mut own = json!({});
        flatten(&custom["settings"], "", &mut own);
        // A file's analysis replaces the preset's whole, for an engine that lacks its filters.
        if own.as_object().into_iter().flatten().any(|(name, _)| name.starts_with("index.analysis.")) {
            definition["settings"] = json!({});
        }
        flatten(&own, "", &mut definition["settings"]);
    }

    let mut settings = json!({"index.translog.flush_threshold_size": "2gb"});
    flatten(&definition["settings"], "", &mut settings);
    if collection.index.shards.is_some() || settings["index.number_of_shards"].is_null() {
        let fitting = (estimated_rows + ROWS_PER_SHARD - 1) / ROWS_PER_SHARD;
        settings["index.number_of_shards"] = collection.index.shards.unwrap_or(fitting.clamp(1, 1024)).into();
    }
    settings["index.number_of_replicas"] = 0.into();
    settings["index.refresh_interval"] = "-1".into();
    settings["index.gc_deletes"] = format!("{GC_DELETES_MINUTES}m").into();
    definition["settings"] = settings;

    let (boolean, keyword) = (json!({"type": "boolean"}), json!({"type": "keyword"}));
    let properties = &mut definition["mappings"]["properties"];
    properties["sensitivity"] = json!({"properties": {
        "sensitive_text": boolean, "user_reported_sensitivity": boolean,
        "provider_supplied_sensitivity": boolean, "any": boolean,
    }});
    properties["fingerprints"] = keyword.clone();
    properties["weighted_tags"] = keyword.clone();
    properties["freshet"] = json!({"properties": {"digest": {"type": "long", "index": false}}});
    if collection.shape == Shape::Columns {
        let ours = &mut properties["freshet"]["properties"];
        ours["key"] = if key_type == KeyType::Integer { json!({"type": "long"}) } else { keyword.clone() };
        ours["identifier"] = keyword;
    }
    if collection.legacy_fields {
        properties["mature"] = boolean;
    }
    definition
}

pub fn serving_settings(collection: &Collection) -> Value {
    let mut custom = json!({});
    flatten(collection.index.custom.as_ref().map_or(&Value::Null, |custom| &custom["settings"]), "", &mut custom);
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
        let mut image = Settings::parse(b"").unwrap().collections.remove("image").unwrap();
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
