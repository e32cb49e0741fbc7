//! What a condition must know of a field to mean what it would in Postgres, and what no mapping
//! says. An index has these in its `_meta`. Pure.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Field;

/// Their key in `_meta`.
pub const FACTS_KEY: &str = "freshet_fields";

/// Of one field. Its serde form is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FieldFacts {
    /// The type under any domain or array. Empty for an included row.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub sql_type: String,
    /// It is an array in Postgres, so NULL and an empty one differ.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_array: bool,
    /// It has an item for each included row, and is never NULL.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_list: bool,
    /// How its texts compare.
    #[serde(skip_serializing_if = "Collation::is_other")]
    pub collation: Collation,
}

/// How Postgres compares a field's texts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Collation {
    /// In the engine's own order.
    Bytes,
    /// As the database does. An index has what that stands for.
    OfDatabase,
    /// It takes some different texts for equal.
    Nondeterministic,
    /// In some other order, or one that is not known.
    #[default]
    #[serde(other)]
    Other,
}

impl Collation {
    fn is_other(&self) -> bool {
        *self == Self::Other
    }
}

/// By dotted path, at any depth.
pub fn of_fields(fields: &[Field], of_database: Collation) -> BTreeMap<String, FieldFacts> {
    let mut by_path = BTreeMap::new();
    for field in Field::all_of(fields) {
        let mut facts = field.facts.clone();
        if facts.collation == Collation::OfDatabase {
            facts.collation = of_database;
        }
        by_path.insert(field.path.clone(), facts);
    }
    by_path
}
