//! A collection's rows in Postgres, read as documents.
//!
//! It reads the application's tables and the catalog, and writes nothing. `SourceSchema` is what
//! the catalog says, `SourceQuery` is the SQL made from that, and `Reader` runs the SQL.

mod build;
mod checksum;
mod cursor;
mod fields;
mod lookup;
mod moderation;
mod page;
pub mod plan;
mod query;
mod reader;
mod row_size;
mod schema;
mod schema_diff;
#[cfg(test)]
mod snapshots;
mod table;
mod unreadable;

pub use self::checksum::{Checksum, Checksums};
pub use self::cursor::ReadCursor;
pub use self::fields::{field_type, is_field_name};
pub use self::lookup::KeyAndIdentifier;
pub use self::moderation::ModerationTable;
pub(crate) use self::moderation::flag_sql;
pub use self::page::{BuiltDocument, Page};
pub use self::query::SourceQuery;
pub use self::reader::Reader;
pub use self::schema::SourceSchema;
pub use self::schema_diff::SchemaDiff;
pub use self::table::{Column, Table, TableKind};
#[doc(hidden)]
pub use crate::compat::source::*;
