//! Notes on what a row has and the index cannot show, such as an empty array or `infinity`. Without
//! them, a condition would take each for NULL. Pure.
//!
//! Those on values are no part of the digest or of a definition's hash, so an index that an earlier
//! release built without them is not outdated.

use serde_json::{Value, json};

use super::FieldType;
use crate::document::DocumentShape;
use crate::settings::Collection;

/// The keyword field that holds a document's notes.
pub const UNINDEXED_FIELD: &str = "freshet.unindexed";
pub(in crate::document) const MEMBER_NAME: &str = "unindexed";

/// What a field has besides its indexed values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unindexed {
    /// An array with no item.
    EmptyArray,
    /// An array with a NULL in it.
    NullItem,
    /// A value above all that the index can take. In Postgres, `NaN` is such a value.
    High,
    /// A value below all that the index can take.
    Low,
    /// Any other value, such as a very long text, or an included row with only NULLs.
    Other,
    /// The index has the field, and the table no longer does.
    Gone,
}

impl Unindexed {
    /// As it is stored.
    pub fn note(self, path: &str) -> String {
        let word = match self {
            Self::EmptyArray => "empty",
            Self::NullItem => "null",
            Self::High => "high",
            Self::Low => "low",
            Self::Other => "other",
            Self::Gone => "gone",
        };
        format!("{word} {path}")
    }

    /// For a value that is left out, as `to_json` prints it.
    pub(super) fn of_left_out(field_type: FieldType, json: &str) -> Self {
        let text = json.trim_matches('"');
        match field_type {
            FieldType::Float | FieldType::Date if text.starts_with('-') || text.ends_with("BC") => {
                Self::Low
            }
            FieldType::Float | FieldType::Date => Self::High,
            _ => Self::Other,
        }
    }
}

/// An index that an earlier release built from a definition with `dynamic` would refuse the notes,
/// or map them as text.
pub(in crate::document) fn are_written(collection: &Collection) -> bool {
    let custom = collection.index.custom.as_ref().unwrap_or(&Value::Null);
    let dynamic = &custom["mappings"]["dynamic"];
    let ignores_new_fields = dynamic.is_null() || dynamic == false || dynamic == "false";
    collection.shape == DocumentShape::Columns && ignores_new_fields
}

pub(crate) fn add_to_definition(definition: &mut Value, collection: &Collection) {
    if are_written(collection) {
        let bookkeeping = &mut definition["mappings"]["properties"]["freshet"];
        bookkeeping["properties"][MEMBER_NAME] = json!({"type": "keyword", "doc_values": false});
    }
}

/// Takes the notes out of `wanted`, if `stored` was written without any.
pub(crate) fn leave_out_unless_in(wanted: &mut Value, stored: &Value) {
    if stored["freshet"].get(MEMBER_NAME).is_none()
        && let Some(Value::Object(bookkeeping)) = wanted.get_mut("freshet")
    {
        bookkeeping.remove(MEMBER_NAME);
    }
}
