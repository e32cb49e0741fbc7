//! All that depends on what a collection's documents look like. Pure.
//!
//! Other code asks `DocumentShape`, and never which shape it is. Each method here only chooses:
//! the answers are in `columns/` and `openverse/`.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::cell::{Cell, FixedColumn};
use super::columns::{self, Field};
use super::openverse::{self, Medium};
use super::{JsonWriter, RowDetails, RowFacts, WrittenRow};
use crate::settings::Collection;

/// The built-in collections, as TOML.
pub(crate) const PRESETS: &str = openverse::PRESET;

/// What a collection's documents look like. Its serde form goes into a stored hash.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DocumentShape {
    /// One field for each column.
    Columns,
    /// The fields that Openverse's API expects.
    Openverse(Medium),
}

/// How a shape's documents are searched and ranked, beyond the collection's `text_fields`.
#[derive(Default)]
#[non_exhaustive]
pub struct SearchProfile {
    /// Keyword fields that a search may filter on.
    pub filter_fields: &'static [&'static str],
    /// Text fields that can be searched only one at a time.
    pub single_fields: &'static [&'static str],
    /// The subfield in which a quoted phrase is looked for.
    pub phrase_suffix: Option<&'static str>,
    /// A match in this field ranks first.
    pub boosted_field: Option<&'static str>,
    /// The rank feature that holds the popularity score.
    pub popularity_field: Option<String>,
    /// The rank feature that a search may ask to rank by as well.
    pub authority_field: Option<&'static str>,
    /// The weight of the boosted field and of each rank feature.
    pub boost: u32,
}

/// Building documents.
impl DocumentShape {
    /// What to select, in order. `None` where the setting `columns` decides.
    pub(crate) fn fixed_columns(self) -> Option<Vec<FixedColumn>> {
        match self {
            Self::Columns => None,
            Self::Openverse(medium) => Some(openverse::fixed_columns(medium)),
        }
    }

    /// Refuses a key that the documents cannot hold.
    pub(crate) fn check_key(
        self,
        column: &str,
        key_type: crate::key::KeyType,
    ) -> anyhow::Result<()> {
        match self {
            Self::Columns => Ok(()),
            Self::Openverse(_) => openverse::check_key(column, key_type),
        }
    }

    /// SQL for the text of a field, where that is not simply the value selected for it.
    pub(crate) fn fixed_text_sql(self, field: &str) -> Option<&'static str> {
        match self {
            Self::Columns => None,
            Self::Openverse(_) => openverse::text_sql(field),
        }
    }

    /// Writes the shape's own fields. `cells` holds the selected values, in order.
    pub(crate) fn write<'a>(
        self,
        document: &mut JsonWriter<'_>,
        collection: &Collection,
        fields: &'a [Field],
        facts: &RowFacts<'_>,
        cells: &[Cell<'a>],
    ) -> WrittenRow<'a> {
        match self {
            Self::Columns => {
                let values = cells.iter().map(|cell| cell.text());
                columns::write_cells(document, collection, facts, fields.iter().zip(values))
            }
            Self::Openverse(medium) => {
                let row = openverse::Row::from_cells(medium, cells);
                WrittenRow {
                    output: openverse::write(
                        document,
                        medium,
                        collection.legacy_fields,
                        facts,
                        &row,
                    ),
                    details: RowDetails::default(),
                }
            }
        }
    }
}

/// The index, and its fields.
impl DocumentShape {
    /// The settings and mappings of the shape's own fields.
    pub(super) fn definition(self, collection: &Collection, fields: &[Field]) -> Value {
        match self {
            Self::Columns => columns::definition(collection, fields),
            Self::Openverse(medium) => openverse::definition(medium, collection.legacy_fields),
        }
    }

    /// Whether the key and the identifier go into the `freshet` object, for lack of fields of their
    /// own.
    pub(super) fn keeps_key_in_bookkeeping(self) -> bool {
        self == Self::Columns
    }

    /// The text fields that every document of the shape has. `None` where the table decides.
    pub(crate) fn fixed_text_fields(self) -> Option<&'static [&'static str]> {
        match self {
            Self::Columns => None,
            Self::Openverse(_) => Some(&openverse::TEXT_FIELDS),
        }
    }

    pub(crate) fn key_field(self) -> &'static str {
        match self {
            Self::Columns => "freshet.key",
            Self::Openverse(_) => "id",
        }
    }

    pub(crate) fn identifier_field(self) -> &'static str {
        match self {
            Self::Columns => "freshet.identifier",
            Self::Openverse(_) => "identifier",
        }
    }

    /// The field on which exact values can be filtered and counted. Analysed text has them in a subfield.
    pub(crate) fn exact_field(self, collection: &Collection, name: &str) -> String {
        let is_analysed = match self {
            Self::Columns => collection.text_fields.iter().any(|field| field == name),
            Self::Openverse(_) => openverse::search::FIELDS_WITH_KEYWORD.contains(&name),
        };
        if !is_analysed {
            name.to_owned()
        } else if self == Self::Columns && collection.contents().leads_into_json(name) {
            format!("{}.keyword", columns::json_paths::field_of_copy(name))
        } else {
            format!("{name}.keyword")
        }
    }
}
/// Searching.
impl DocumentShape {
    /// What a search of the collection may use.
    pub fn search_profile(self, collection: &Collection) -> SearchProfile {
        match self {
            Self::Columns => columns::search_profile(collection),
            Self::Openverse(medium) => openverse::search::profile(medium, collection),
        }
    }

    /// The fields that are lists in every collection of the shape.
    pub(crate) fn fixed_lists(self) -> &'static [&'static str] {
        match self {
            Self::Columns => &["fingerprints"],
            Self::Openverse(_) => &["fingerprints", "tags"],
        }
    }

    /// The path at which a text field is searched.
    pub fn searched_field(self, name: &str) -> &str {
        match self {
            Self::Columns => name,
            Self::Openverse(_) => openverse::search::searched_field(name),
        }
    }

    /// Queries, any one of which finds documents like this one. Empty if it has nothing to go by.
    pub fn related_clauses(self, collection: &Collection, document: &Value) -> Vec<Value> {
        match self {
            Self::Columns => columns::related_clauses(collection, document),
            Self::Openverse(_) => openverse::search::related_clauses(collection, document),
        }
    }

    /// Makes the changes by which a search result differs from the stored document.
    pub fn make_public(self, document: &mut Value) {
        match self {
            Self::Columns => {}
            Self::Openverse(_) => openverse::search::make_public(document),
        }
    }
}

/// A query for texts like the start of the document's own in `field`.
pub(super) fn similar_text_clause(
    collection: &Collection,
    document: &Value,
    field: &str,
) -> Option<Value> {
    // The cut keeps long texts under the engine's limit on clauses, however many fields there are.
    let length = (1500 / collection.text_fields.len().max(1)).clamp(10, 300);
    let start: String = Collection::first_text(document, field)?
        .chars()
        .take(length)
        .collect();
    Some(json!({"match": {field: start}}))
}
