//! The parts of the engine's `bool` query. Pure.

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

#[derive(Default)]
pub(crate) struct Clauses {
    pub must: Vec<Value>,
    pub should: Vec<Value>,
    pub filter: Vec<Value>,
    pub must_not: Vec<Value>,
    /// They are written as part of `filter`, unless the facets take them out.
    pub field_filters: Vec<FieldFilter>,
}

/// What the caller's own `filter`s ask of one field.
pub(crate) struct FieldFilter {
    /// That of the field's exact values.
    pub path: String,
    pub query: Value,
}

impl Serialize for Clauses {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let of_fields = self.field_filters.iter().map(|filter| &filter.query);
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("must", &self.must)?;
        map.serialize_entry("should", &self.should)?;
        map.serialize_entry(
            "filter",
            &Vec::from_iter(self.filter.iter().chain(of_fields)),
        )?;
        map.serialize_entry("must_not", &self.must_not)?;
        map.end()
    }
}
