//! The truth: a collection's rows in Postgres, read as documents.

mod checksum;
mod fields;
mod moderation;
mod page;
pub mod plan;
mod query;
mod reader;
mod row_size;
mod table;
mod unreadable;

pub use self::checksum::{Checksum, Checksums};
pub use self::fields::{field_type, is_field_name};
pub use self::moderation::{moderation_flag, recorded_flag};
pub use self::page::{Entry, Page};
pub use self::query::Source;
pub use self::reader::{Reader, Selection};
pub use self::table::{Column, Key, Table, TableKind};
