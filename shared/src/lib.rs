//! What freshet's functions share.
//!
//! The modules of the first group are pure, and import none of the others.

#![recursion_limit = "256"]

pub mod counts;
pub mod document;
pub mod fault;
pub mod fingerprint;
pub mod key;
pub mod message;
pub mod refusal;
pub mod settings;
pub mod terms;
pub mod variables;

#[cfg(feature = "aws")]
pub mod aws;
#[cfg(feature = "redis")]
pub mod cache;
#[cfg(feature = "postgres")]
pub mod changes;
#[cfg(feature = "http")]
pub mod http;
#[cfg(all(feature = "postgres", feature = "search"))]
pub mod indices;
#[cfg(feature = "aws")]
pub mod lambda;
#[cfg(feature = "postgres")]
pub mod ledger;
pub mod metrics;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod runtime;
#[cfg(feature = "search")]
pub mod search;
#[cfg(feature = "postgres")]
pub mod source;
#[cfg(feature = "postgres")]
pub mod store;
#[cfg(feature = "tls")]
mod tls;
pub mod waiting;

#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
