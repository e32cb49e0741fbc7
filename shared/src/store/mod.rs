//! All SQL on the tables of schema `freshet`. `docs/schema.md` says what each is for.
//!
//! A table has one owner: the module that is named after it. Each statement is a named function
//! there, and reads its rows by column name. A statement that must join another owner's table
//! borrows its `TABLE`, or a function ending in `_sql`. A table that only one function uses is
//! owned by that function's `store` module.
//!
//! Nothing here touches a service other than Postgres.

pub mod caches_in_use;
pub(crate) mod captures;
pub mod changes;
pub mod collections;
pub mod decisions;
pub(crate) mod index_models;
pub(crate) mod indices;
pub mod leases;
pub(crate) mod limits;
pub(crate) mod log_captures;
pub mod missed_writes;
pub(crate) mod model_turns;
pub mod outbox;
pub mod owed_invalidations;
pub(crate) mod pending;
pub mod pool;
pub mod problems;
pub(crate) mod ranges;
pub mod refusals;
pub(crate) mod refused_rows;
pub(crate) mod requests;
pub(crate) mod rules;
pub(crate) mod runs;
pub mod schedules;
pub mod schema_changes;
pub mod skipped_changes;
pub mod source_states;
pub(crate) mod stamps;
pub mod text_features;
pub mod unsettled_decisions;
pub(crate) mod vector_uses;
pub(crate) mod vectors;
pub(crate) mod versions;
