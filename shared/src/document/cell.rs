//! The values of one row, between Postgres and the builder. Pure.

use chrono::{DateTime, Utc};

/// The type in which a selected value leaves Postgres.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CellType {
    Text,
    Jsonb,
    Integer,
    Float,
    Time,
}

/// One selected value.
#[derive(Clone, Copy)]
pub(crate) enum Cell<'a> {
    Null,
    /// Text, or the text of a JSON value.
    Text(&'a str),
    Integer(i64),
    Float(f64),
    Time(DateTime<Utc>),
}

impl<'a> Cell<'a> {
    pub fn text(self) -> Option<&'a str> {
        if let Self::Text(text) = self {
            Some(text)
        } else {
            None
        }
    }
}

/// A value that a preset selects from every table, whatever the settings say.
pub(crate) struct FixedColumn {
    /// The table's column that it comes from.
    pub name: &'static str,
    /// The SQL that follows the column.
    pub conversion: &'static str,
    pub cell_type: CellType,
    /// The SQL to select where the table lacks the column. Without it, that is an error.
    pub if_missing: Option<&'static str>,
}
