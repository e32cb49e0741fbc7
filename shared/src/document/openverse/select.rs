//! The columns that Openverse's documents are made of, each declared once. Pure.
//!
//! Their order and their SQL go into every range's checksum, so a change here makes released
//! indices look outdated.

use anyhow::Result;
use chrono::{DateTime, Utc};

use super::{Medium, Row};
use crate::document::cell::{Cell, CellType, FixedColumn};
use crate::key::KeyType;
use crate::usage;

/// The field of `Row` that takes a column's value.
#[derive(Clone, Copy)]
enum Slot {
    Text(TextSlot),
    Json(TextSlot),
    Integer(for<'r> fn(&'r mut Row<'_>) -> &'r mut Option<i64>),
    Float(for<'r> fn(&'r mut Row<'_>) -> &'r mut Option<f64>),
    Time(for<'r> fn(&'r mut Row<'_>) -> &'r mut Option<DateTime<Utc>>),
}

type TextSlot = for<'r, 'a> fn(&'r mut Row<'a>) -> &'r mut Option<&'a str>;

struct Column {
    name: &'static str,
    conversion: &'static str,
    slot: Slot,
}

const fn column(name: &'static str, conversion: &'static str, slot: Slot) -> Column {
    Column {
        name,
        conversion,
        slot,
    }
}

const TEXT: &str = "::text COLLATE \"C\"";
/// The empty path decompresses the value once, for its size, its hash and the output.
const WHOLE_JSON: &str = "::jsonb #> '{}'";
/// A freshly migrated Openverse database lacks this column.
const SCORE: &str = "standardized_popularity";

static COMMON: [Column; 13] = [
    column(
        "created_on",
        "::timestamptz",
        Slot::Time(|row| &mut row.created_on),
    ),
    column("license", TEXT, Slot::Text(|row| &mut row.license)),
    column("provider", TEXT, Slot::Text(|row| &mut row.provider)),
    column("source", TEXT, Slot::Text(|row| &mut row.source)),
    column("category", TEXT, Slot::Text(|row| &mut row.category)),
    column("title", TEXT, Slot::Text(|row| &mut row.title)),
    column("creator", TEXT, Slot::Text(|row| &mut row.creator)),
    column("url", TEXT, Slot::Text(|row| &mut row.url)),
    column(SCORE, "::float8", Slot::Float(|row| &mut row.popularity)),
    column(
        "meta_data",
        "::jsonb -> 'description'",
        Slot::Json(|row| &mut row.description),
    ),
    column(
        "meta_data",
        "::jsonb -> 'mature'",
        Slot::Json(|row| &mut row.mature),
    ),
    column(
        "meta_data",
        "::jsonb -> 'authority_boost'",
        Slot::Json(|row| &mut row.authority_boost),
    ),
    column("tags", WHOLE_JSON, Slot::Json(|row| &mut row.tags)),
];

static IMAGE: [Column; 2] = [
    column("width", "::int8", Slot::Integer(|row| &mut row.width)),
    column("height", "::int8", Slot::Integer(|row| &mut row.height)),
];

static AUDIO: [Column; 3] = [
    column("duration", "::int8", Slot::Integer(|row| &mut row.duration)),
    column("filetype", TEXT, Slot::Text(|row| &mut row.filetype)),
    column(
        "alt_files",
        WHOLE_JSON,
        Slot::Json(|row| &mut row.alt_files),
    ),
];

fn columns(medium: Medium) -> impl Iterator<Item = &'static Column> {
    let own: &[Column] = match medium {
        Medium::Image => &IMAGE,
        Medium::Audio => &AUDIO,
    };
    COMMON.iter().chain(own)
}

pub(in crate::document) fn fixed_columns(medium: Medium) -> Vec<FixedColumn> {
    let fixed = columns(medium).map(|column| FixedColumn {
        name: column.name,
        conversion: column.conversion,
        cell_type: match column.slot {
            Slot::Text(_) => CellType::Text,
            Slot::Json(_) => CellType::Jsonb,
            Slot::Integer(_) => CellType::Integer,
            Slot::Float(_) => CellType::Float,
            Slot::Time(_) => CellType::Time,
        },
        if_missing: (column.name == SCORE).then_some("NULL::float8"),
    });
    fixed.collect()
}

impl<'a> Row<'a> {
    /// `cells` are the values of `fixed_columns`.
    pub(in crate::document) fn from_cells(medium: Medium, cells: &[Cell<'a>]) -> Self {
        let mut row = Row::default();
        for (column, cell) in columns(medium).zip(cells) {
            match (column.slot, *cell) {
                (Slot::Text(slot) | Slot::Json(slot), Cell::Text(text)) => {
                    *slot(&mut row) = Some(text)
                }
                (Slot::Integer(slot), Cell::Integer(number)) => *slot(&mut row) = Some(number),
                (Slot::Float(slot), Cell::Float(number)) => *slot(&mut row) = Some(number),
                (Slot::Time(slot), Cell::Time(time)) => *slot(&mut row) = Some(time),
                _ => {}
            }
        }
        row
    }
}

pub(in crate::document) fn check_key(column: &str, key_type: KeyType) -> Result<()> {
    if key_type.is_number() {
        return Ok(());
    }
    Err(usage!(
        "the Openverse documents need an integer key, and {column} is none"
    ))
}

/// For the two text fields that lie inside JSON columns.
pub(in crate::document) fn text_sql(field: &str) -> Option<&'static str> {
    match field {
        "description" => Some("t.meta_data::jsonb -> 'description'"),
        "tags" => Some("jsonb_path_query_array(t.tags::jsonb, 'lax $[*].name')"),
        _ => None,
    }
}
