//! What one table's writes queue for one collection. Pure.
//!
//! A watch is to the log what a set of triggers is to a table. It is stored as JSON, so a field that
//! is added later needs a default.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::source::Column;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LogWatch {
    /// The OID of the table that the settings name.
    pub table: u32,
    /// For messages.
    pub table_name: String,
    /// Their old and new values are what is queued.
    pub columns: Vec<WatchedColumn>,
    pub target: Target,
    /// A change of none of these queues nothing. Without them, every change counts.
    pub shown_columns: Option<Vec<String>>,
    /// The table and its descendants at the last reading, by OID.
    pub members: BTreeMap<u32, Member>,
}

/// What the values are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    Keys {
        /// The OID of the table or view that is indexed.
        source: u32,
        /// Empty where the table lacks it.
        identifier: Vec<WatchedColumn>,
        /// A change of only these purges no cache.
        quiet_columns: Vec<String>,
    },
    JoinValues {
        watch: String,
    },
    /// The identifiers in a moderation table.
    Decisions {
        aspect: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct WatchedColumn {
    pub name: String,
    pub spelling: Spelling,
}

/// The log has a value as its type prints it, and a key is that value cast to text.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Spelling {
    AsPrinted,
    /// A `char(n)`, whose cast drops the spaces at its end.
    Padded,
    /// A domain over it is printed as one letter.
    Boolean,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub version: TableVersion,
    /// A partition whose earlier rows have not been queued yet.
    pub is_new: bool,
}

/// If a part differs between two readings, the log may lack writes from in between, even where the
/// change was undone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableVersion {
    /// It changes with the name of the table or of its schema, which is all that the log has.
    pub naming: String,
    /// It changes with `TRUNCATE`, and with `SET UNLOGGED` and `SET LOGGED`.
    pub storage: String,
    /// It changes with the replica identity, and with the watched columns.
    pub identity: String,
}

impl LogWatch {
    /// Whether the two queue the same, whatever their members.
    pub fn queues_like(&self, other: &Self) -> bool {
        self.table == other.table
            && self.columns == other.columns
            && self.target == other.target
            && self.shown_columns == other.shown_columns
    }

    /// The table or view whose keys it queues, if it queues keys.
    pub fn source(&self) -> Option<u32> {
        match self.target {
            Target::Keys { source, .. } => Some(source),
            Target::JoinValues { .. } | Target::Decisions { .. } => None,
        }
    }
}

impl WatchedColumn {
    pub fn of(column: &Column) -> Self {
        let spelling = match column.base_type.as_str() {
            _ if column.is_array => Spelling::AsPrinted,
            "bpchar" => Spelling::Padded,
            "bool" => Spelling::Boolean,
            _ => Spelling::AsPrinted,
        };
        Self {
            name: column.name.clone(),
            spelling,
        }
    }

    pub fn spell<'a>(&self, printed: &'a str) -> &'a str {
        match (self.spelling, printed) {
            (Spelling::Padded, _) => printed.trim_end_matches(' '),
            (Spelling::Boolean, "t") => "true",
            (Spelling::Boolean, "f") => "false",
            _ => printed,
        }
    }
}
