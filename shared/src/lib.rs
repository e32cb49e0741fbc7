//! What freshet's functions share. `docs/concepts.md` defines the words used here.
//!
//! The modules stand in layers. Each imports only from its own layer and those listed before it:
//!
//! 1. Pure: `counts`, `deadline`, `document`, `fault`, `fingerprint`, `key`, `message`, `refusal`,
//!    `settings`, `source_state`, `terms`, `variables`, `waiting` and `words`.
//! 2. Clients, one service each: `aws`, `cache`, `http`, `metrics`, `model`, `postgres` and `search`.
//! 3. SQL: `store` for schema `freshet`, then `source` and `capture` for the application's tables.
//! 4. `runtime`: the delivery of one message, and the clients that it hands out.
//! 5. Steps that several jobs share: `ledger` and `indices`. Last, `lambda` starts a function.

#![recursion_limit = "256"]
// A function that links only some of the clients leaves parts of the other layers unused.
#![cfg_attr(
    not(all(
        feature = "aws",
        feature = "postgres",
        feature = "redis",
        feature = "search"
    )),
    allow(dead_code, unused_imports)
)]

mod alias_link;
mod condition;
pub mod counts;
pub mod deadline;
pub mod document;
mod duration;
pub mod fault;
pub mod fingerprint;
pub mod key;
pub mod message;
mod postgres_text;
pub mod refusal;
pub mod settings;
pub mod source_state;
pub mod terms;
mod transport;
pub mod variables;
pub mod waiting;
mod without_aws;
mod words;

#[cfg(feature = "aws")]
pub mod aws;
#[cfg(feature = "redis")]
pub mod cache;
#[cfg(feature = "http")]
pub mod http;
pub mod metrics;
#[cfg(feature = "http")]
mod model;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "search")]
pub mod search;
#[cfg(feature = "tls")]
mod tls;

#[cfg(feature = "postgres")]
pub mod capture;
#[cfg(feature = "postgres")]
pub mod source;
#[cfg(feature = "postgres")]
pub mod store;

pub mod runtime;

#[cfg(all(feature = "postgres", feature = "search"))]
pub mod indices;
#[cfg(feature = "aws")]
pub mod lambda;
#[cfg(feature = "postgres")]
pub mod ledger;

mod compat;
#[doc(hidden)]
pub mod internal;

#[cfg(feature = "postgres")]
#[doc(hidden)]
pub use self::compat::changes;

#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
