//! SQL on the tables of schema `freshet` that several functions use. Each table has one module.

pub mod caches_in_use;
pub mod leases;
pub mod missed_writes;
pub mod problems;
pub mod refusals;
