//! The truth: a collection's rows in Postgres, read as documents.

mod checksum;
mod fields;
pub mod plan;
mod query;
mod reader;
mod table;

pub use self::checksum::{Checksum, Checksums};
pub use self::fields::{field_type, is_field_name};
pub use self::query::{Source, moderation_flag};
pub use self::reader::{Entry, Page, Reader, Selection};
pub use self::table::{Column, Key, Table, TableKind};
