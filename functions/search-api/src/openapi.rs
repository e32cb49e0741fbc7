//! The OpenAPI description of the routes. Pure.

use freshet_shared::document::DocumentShape;
use freshet_shared::settings::{Collection, Settings};
use serde_json::{Map, Value, json};

use crate::access::HiddenFields;
use crate::algolia;
use crate::filters::{RESERVED_PARAMETERS, listed_filter_fields};
use crate::visit::Entrance;

/// Where the description is served.
pub const PATH: &str = "/openapi.json";

/// Its paths are those under one collection's `routes.path`.
const OF_ONE_COLLECTION: &str = include_str!("openapi.json");

/// Every route of every collection.
pub fn describe(settings: &Settings) -> Value {
    describe_at(settings, Entrance::Ordinary)
}

/// The routes that are served there.
pub(crate) fn describe_at(settings: &Settings, entrance: Entrance) -> Value {
    let template: Value = serde_json::from_str(OF_ONE_COLLECTION).expect("the template is JSON");
    let mut paths = Map::new();
    paths.insert(algolia::PATH.into(), template["algolia"].clone());
    for collection in settings
        .collections
        .values()
        .filter(|collection| entrance.serves(collection))
    {
        let base = collection.routes.path.trim_end_matches('/');
        for (rest, operations) in template["paths"].as_object().into_iter().flatten() {
            if entrance == Entrance::PublicUrl && rest.starts_with("tasks/") {
                continue;
            }
            let mut operations = operations.clone();
            for operation in operations
                .as_object_mut()
                .into_iter()
                .flat_map(Map::values_mut)
            {
                fit(operation, collection);
            }
            if let Some(parameters) = operations["get"]["parameters"]
                .as_array()
                .filter(|_| rest.is_empty())
            {
                operations["post"]["requestBody"] = body_with(parameters);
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

/// The parameters of a search, as the members of a JSON object.
fn body_with(parameters: &[Value]) -> Value {
    let mut properties = Map::new();
    for parameter in parameters {
        let mut schema = parameter["schema"].clone();
        if let Some(description) = parameter.get("description") {
            schema["description"] = description.clone();
        }
        properties.insert(
            parameter["name"].as_str().unwrap_or_default().into(),
            schema,
        );
    }
    json!({"content": {"application/json": {"schema": {"type": "object", "properties": properties}}}})
}

/// Anyone may read the description, so it names no field of a collection that needs a token.
fn described_fields(collection: &Collection) -> Vec<&str> {
    let mut fields = listed_filter_fields(collection);
    if let Some(access) = &collection.access {
        let hidden = HiddenFields::from_iter(access.all_hidden());
        fields.retain(|field| access.public && !hidden.reveals_any(field));
    }
    fields
}

fn fit(operation: &mut Value, collection: &Collection) {
    let id = operation["operationId"]
        .as_str()
        .unwrap_or_default()
        .to_owned();
    operation["operationId"] = format!("{id}_{}", collection.name).into();
    operation["tags"] = json!([collection.name]);
    if let Some(access) = &collection.access {
        let mut ways = vec![json!({"searchToken": []})];
        match operation.get("security").and_then(Value::as_array) {
            Some(others) => ways.extend(others.iter().cloned()),
            None if access.public => ways.push(json!({})),
            None => {}
        }
        operation["security"] = ways.into();
    }
    let has_listed_filters = match id.as_str() {
        "search" => true,
        "review" | "search_with_body" => false,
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
    if collection.embedding.is_none() {
        parameters.retain(|parameter| parameter["name"] != "mode");
    }
    let fields = described_fields(collection);
    for parameter in parameters.iter_mut() {
        let name = parameter["name"].as_str().unwrap_or_default();
        let is_a_field =
            fields.contains(&name) || collection.text_fields.iter().any(|field| field == name);
        if is_a_field && !RESERVED_PARAMETERS.contains(&name) && name != "topic" {
            parameter["name"] = format!("_{name}").into();
        }
    }
    for field in fields {
        parameters.retain(|parameter| parameter["name"] != field);
        parameters.push(json!({
            "name": field,
            "in": "query",
            "schema": {"type": "string"},
            "description": "Values, with commas between them. `excluded_` before the name reverses it.",
        }));
    }
}
