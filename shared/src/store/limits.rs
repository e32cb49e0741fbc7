//! What the tables of schema `freshet` can hold. Pure.

/// A longer identifier would not fit in the index of the decisions' table.
pub const MAX_IDENTIFIER_BYTES: usize = 2000;
