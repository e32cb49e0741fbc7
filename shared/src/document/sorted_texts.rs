//! A subfield of each text that is sorted without regard to case and accents. Pure.
//!
//! Only a collection with a `search` table has them. They are no part of the definition's hash, so an
//! index that lacks them stays as it is, and sorts by bytes until its next refresh.

use serde_json::{Value, json};

use super::columns::{Field, FieldType};
use crate::settings::Collection;

/// What follows the field's path and a dot.
pub const SUBFIELD: &str = "freshet_sorted";

/// A longer text comes last, as one with no value does.
const MOST_CHARACTERS: u64 = 4000;
const NORMALIZER: &str = "index.analysis.normalizer.freshet_sorted";
const ACCENT_FILTER: &str = "asciifolding";
const CASE_FILTER: &str = "lowercase";
const FIELD_LIMIT: &str = "index.mapping.total_fields.limit";

/// It adds nothing where a definition file has an analysis of its own, since that may be for an engine
/// without these filters.
pub fn add_to_definition(definition: &mut Value, collection: &Collection, fields: &[Field]) {
    let custom_settings = collection
        .index
        .custom
        .as_ref()
        .map(|custom| custom["settings"].to_string());
    if collection.search.is_none() || custom_settings.is_some_and(|text| text.contains("analysis"))
    {
        return;
    }
    let mut added = 0;
    add_subfields(&mut definition["mappings"], fields, &mut added);
    let settings = &mut definition["settings"];
    settings[format!("{NORMALIZER}.type")] = "custom".into();
    settings[format!("{NORMALIZER}.filter")] = json!([ACCENT_FILTER, CASE_FILTER]);
    if let Some(limit) = settings[FIELD_LIMIT].as_u64() {
        settings[FIELD_LIMIT] = (limit + added).into();
    }
}

/// Folds only case, if the engine has refused the definition for lack of the filter for accents. Returns
/// whether it changed the definition.
pub fn give_way_to(refusal: &str, definition: &mut Value) -> bool {
    let Some(filters) = definition["settings"].get_mut(format!("{NORMALIZER}.filter")) else {
        return false;
    };
    let is_the_cause = refusal.contains(ACCENT_FILTER) && filters[0] == ACCENT_FILTER;
    if is_the_cause {
        *filters = json!([CASE_FILTER]);
    }
    is_the_cause
}

fn add_subfields(parent: &mut Value, fields: &[Field], added: &mut u64) {
    for field in fields {
        let properties = parent.get_mut("properties");
        let Some(mapping) = properties.and_then(|all| all.get_mut(&field.name)) else {
            continue;
        };
        // The engine sorts by no field of a nested table.
        if field.field_type == FieldType::Related && !field.members.is_nested {
            add_subfields(mapping, &field.members.fields, added);
        }
        let exact = if mapping["type"] == "keyword" {
            &*mapping
        } else {
            &mapping["fields"]["keyword"]
        };
        if let (FieldType::Text, Some(longest)) = (field.field_type, exact["ignore_above"].as_u64())
        {
            // An accent may fold into several letters, and the engine refuses a value that is too long.
            let longest = longest.min(MOST_CHARACTERS);
            mapping["fields"][SUBFIELD] =
                json!({"type": "keyword", "normalizer": SUBFIELD, "ignore_above": longest});
            *added += 1;
        }
    }
}
