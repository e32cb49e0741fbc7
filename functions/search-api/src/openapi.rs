//! The OpenAPI description of the routes. Pure.

use freshet_shared::document::DocumentShape;
use freshet_shared::settings::{Collection, Settings};
use serde_json::{Map, Value, json};

use crate::filters::listed_filter_fields;

/// Where the description is served.
pub const PATH: &str = "/openapi.json";

/// Its paths are those under one collection's `routes.path`.
const OF_ONE_COLLECTION: &str = include_str!("openapi.json");

/// Every route of every collection.
pub fn describe(settings: &Settings) -> Value {
    let template: Value = serde_json::from_str(OF_ONE_COLLECTION).expect("the template is JSON");
    let mut paths = Map::new();
    for collection in settings.collections.values() {
        let base = collection.routes.path.trim_end_matches('/');
        for (rest, operations) in template["paths"].as_object().into_iter().flatten() {
            let mut operations = operations.clone();
            for operation in operations
                .as_object_mut()
                .into_iter()
                .flat_map(Map::values_mut)
            {
                fit(operation, collection);
            }
            paths.insert(format!("{base}/{rest}"), operations);
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "freshet", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": template["components"],
    })
}

fn fit(operation: &mut Value, collection: &Collection) {
    let id = operation["operationId"]
        .as_str()
        .unwrap_or_default()
        .to_owned();
    operation["operationId"] = format!("{id}_{}", collection.name).into();
    operation["tags"] = json!([collection.name]);
    let has_listed_filters = match id.as_str() {
        "search" => true,
        "review" => false,
        _ => collection.shape == DocumentShape::Columns,
    };
    if !has_listed_filters {
        return;
    }
    let Some(parameters) = operation["parameters"].as_array_mut() else {
        return;
    };
    if collection.search.is_none() {
        parameters.retain(|parameter| parameter["name"] != "match" && parameter["name"] != "typos");
    }
    for field in listed_filter_fields(collection) {
        parameters.retain(|parameter| parameter["name"] != field);
        parameters.push(json!({
            "name": field,
            "in": "query",
            "schema": {"type": "string"},
            "description": "Values, with commas between them. `excluded_` before the name reverses it.",
        }));
    }
}
