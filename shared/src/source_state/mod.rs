//! What a collection's source looked like at one moment, and what a difference between two such
//! moments calls for. Pure.
//!
//! A state is stored as JSON with each index. A field that is added later needs a default.

pub(crate) mod changes;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::changes::{Remedy, SourceChange};

/// All that a collection's documents depend on, but the rows, the rules and the code.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceState {
    /// OIDs that a restore from a dump changes.
    pub(crate) database: String,
    /// The OID of the table or view that has the keys.
    pub(crate) table: u32,
    /// False for a table that only `--table` has named.
    pub(crate) is_named_table: bool,
    /// The key's columns and their types.
    pub(crate) key: String,
    /// A hash of the index's mappings and analysis.
    pub(crate) definition: String,
    /// A hash of the settings and the SQL that make a document from its rows.
    pub(crate) query: String,
    /// A hash of those settings alone. Only two processes of one release can compare it.
    pub(crate) settings: String,
    /// The documents have the same fields, whichever columns there are.
    pub(crate) has_fixed_fields: bool,
    /// How often writes have gone unseen until the triggers were renewed.
    pub(crate) trigger_gaps: i64,
    /// By OID.
    pub(crate) relations: Vec<RelationState>,
    /// The version of each of the application's functions that is called, by its name.
    pub(crate) functions: BTreeMap<String, String>,
    /// Postgres's major version. The states of earlier releases lack it, and `portable`.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) server_version: String,
    /// A hash of `relations` and `functions` by their contents, which `pg_upgrade` keeps.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) portable: String,
}

/// One table or view that is read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RelationState {
    pub oid: u32,
    /// For messages. A rename alone changes no document.
    pub name: String,
    /// A view, or a materialized one.
    pub is_view: bool,
    /// The settings do not name it, and it is not known which of its columns are shown.
    pub is_under_a_view: bool,
    /// The versions of a view's query, and of the policies that apply. A hash of their text would
    /// miss a change that was undone after some documents had been made under it.
    pub definition: String,
    /// For a materialized view. It changes with each refresh.
    pub contents: String,
    /// A hash of the partitions and inheriting tables, and of when each was attached.
    pub descendants: String,
    /// A hash of the files of it and its descendants. Any rewrite changes it, `VACUUM FULL` too.
    pub storage: String,
    /// Those that a document may show, by name.
    pub columns: BTreeMap<String, ColumnState>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ColumnState {
    /// Another column that takes its name has another number.
    pub number: i16,
    /// Without its length. Changing that alters no value, unless the table is rewritten.
    pub sql_type: String,
    /// It changes when the column is altered in any way.
    pub version: String,
    /// Adding it gave the rows a value.
    pub has_default: bool,
    /// The OID of its default, or 0. A change of its type gives it another.
    pub default: u32,
    /// Its default is the expression that it is computed by.
    pub is_generated: bool,
    /// The version of each label of the enums inside its type, by OID.
    pub labels: BTreeMap<String, String>,
}

/// What is known of one index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoredState {
    /// As the last refresh or full reprocess found it at its start.
    pub state: SourceState,
    /// The hash of the query that the latest run reads rows by. `None` once a document has been
    /// made by another.
    pub(crate) written_by: Option<String>,
}

impl StoredState {
    /// For an index all of whose documents were made from `state`.
    pub fn new(state: SourceState) -> Self {
        Self {
            written_by: Some(state.query.clone()),
            state,
        }
    }
}

impl SourceState {
    /// The OID of the table or view that has the keys.
    pub fn table(&self) -> u32 {
        self.table
    }

    /// False for a table that only `--table` has named. The index then stays with that table.
    pub fn is_named_table(&self) -> bool {
        self.is_named_table
    }

    /// Equal states have the same.
    pub fn hash(&self) -> String {
        let json = serde_json::to_vec(self).expect("a state is plain data");
        format!("{:016x}", xxh3_64(&json))
    }

    /// Whether the two were read under settings that make different documents.
    pub fn has_other_settings_than(&self, other: &Self) -> bool {
        self.settings != other.settings
    }

    /// Whether the database has been restored from a dump since `earlier`.
    pub fn was_restored_since(&self, earlier: &Self) -> bool {
        self.database != earlier.database
    }

    /// Whether `pg_upgrade` is all that has happened to the relations and functions since `earlier`.
    fn was_only_upgraded_since(&self, earlier: &Self) -> bool {
        self.server_version != earlier.server_version
            && !self.portable.is_empty()
            && self.portable == earlier.portable
            && self.table == earlier.table
    }

    /// Whether rows may have been edited since `earlier` with no trigger to see it.
    pub fn has_unseen_edits_since(&self, earlier: &Self) -> bool {
        self.trigger_gaps != earlier.trigger_gaps || self.was_restored_since(earlier)
    }

    /// What is taken for the past of an index that was built from `table` before states were stored.
    pub fn assumed_for(&self, table: u32) -> Self {
        Self {
            table,
            ..self.clone()
        }
    }

    /// This state, with its settings marked as not known.
    pub fn with_unknown_settings(self) -> Self {
        Self {
            query: String::new(),
            ..self
        }
    }

    /// The state of an index that had `earlier`, once it has been reprocessed from `self`. Only a
    /// new index gets another mapping or key.
    pub fn after_reprocessing(&self, earlier: &Self) -> Self {
        Self {
            key: earlier.key.clone(),
            definition: earlier.definition.clone(),
            is_named_table: self.is_named_table || earlier.is_named_table,
            ..self.clone()
        }
    }
}
