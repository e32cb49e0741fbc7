//! The truth: a collection's rows in Postgres, read as documents.

mod fields;
pub mod plan;
mod query;
mod reader;
mod table;

pub use self::fields::{field_type, is_field_name};
pub use self::query::{Source, moderation_flag};
pub use self::reader::{Checksum, Entry, Page, Reader, Selection};
pub use self::table::{Column, Key, Table, TableKind};
