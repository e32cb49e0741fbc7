//! A collection's indices: whose they are, how they are written from Postgres, and how they are
//! compared with it. It touches Postgres and the search engine, and sends no message.

mod clients;
pub mod compare;
pub(crate) mod field_facts;
pub(crate) mod mock_terms;
pub mod ownership;
pub mod rules;
pub mod stamps;
pub(crate) mod vectors;
mod write;

pub use self::clients::{IndexClients, Readers};
pub use self::write::IndexWriter;
#[doc(hidden)]
#[allow(deprecated, reason = "it keeps their released paths")]
pub use crate::compat::indices::{record_refusals, store_features, write_keys, write_keys_at};
pub use crate::store::indices::{Index, IndexState, NewIndex};
pub use crate::store::versions::take_version;

/// Writes go through an alias, because a write to a missing alias cannot create an index.
pub fn write_alias(index: &str) -> String {
    format!("{index}-write")
}

impl Index {
    /// The engine's indices that it consists of, sorted. Only one that freshet did not make has
    /// several.
    pub fn parts(&self) -> Vec<&str> {
        let mut names = vec![self.name.as_str()];
        names.extend(
            self.foreign_aliases
                .iter()
                .flatten()
                .map(|link| link.index.as_str()),
        );
        names.sort_unstable();
        names.dedup();
        names
    }
    /// See [`write_alias`].
    pub fn write_alias(&self) -> String {
        write_alias(&self.name)
    }
}
