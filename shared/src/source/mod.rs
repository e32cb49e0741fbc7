//! A collection's rows in Postgres, read as documents.
//!
//! It reads the application's tables and the catalog, and writes nothing. `SourceSchema` is what
//! the catalog says, `SourceQuery` is the SQL made from that, and `Reader` runs the SQL.

mod aggregate;
mod build;
mod catalog_version;
mod checksum;
mod constraints;
mod cursor;
pub(crate) mod expression_tables;
pub(crate) mod extensions;
mod fields;
mod join;
mod lookup;
mod moderation;
mod node;
mod own_name;
mod page;
pub(crate) mod partitions;
pub mod plan;
mod portable;
mod query;
mod reader;
mod related_keys;
mod related_sql;
mod routes;
mod row_size;
mod schema;
mod schema_diff;
mod shown;
#[cfg(test)]
mod snapshots;
mod state;
mod table;
mod under_view;
mod unreadable;
mod value_type;
pub(crate) mod vectors;
pub(crate) mod withheld;

pub use self::catalog_version::catalog_version;
pub use self::checksum::{Checksum, Checksums};
pub use self::constraints::{ForeignKey, UniqueKey};
pub use self::cursor::ReadCursor;
pub use self::fields::is_field_name;
pub use self::lookup::KeyAndIdentifier;
pub use self::moderation::ModerationTable;
pub(crate) use self::moderation::flag_sql;
pub use self::page::{BuiltDocument, Page};
pub use self::query::SourceQuery;
pub use self::reader::Reader;
pub use self::routes::Route;
pub(crate) use self::routes::Watch;
pub use self::schema::SourceSchema;
pub(crate) use self::schema_diff::SchemaDiff;
pub(crate) use self::shown::ShownColumns;
pub use self::table::{Column, Table, TableKind};
pub use self::value_type::field_type;
#[doc(hidden)]
pub use crate::compat::source::*;
