//! The read side: search, single documents, related documents and stats, and picking and reviewing
//! tasks.
//!
//! Searches touch only the search engine and Redis. Only the two task routes touch Postgres.

mod compat;
mod documents;
mod expired_responses;
mod fields;
mod filter_values;
mod filters;
#[cfg(feature = "aws")]
pub mod function_url;
mod highlights;
mod live_index;
mod matching;
pub mod openapi;
pub mod pool;
mod query;
mod refinement;
mod request;
mod response_cache;
pub mod routes;
mod scope;

use freshet_shared::message::Queue;
use freshet_shared::runtime::Access;

#[doc(hidden)]
pub use self::compat::*;
pub use self::documents::{related, search, show, stats};
pub use self::fields::{FieldKind, filterable_fields};
pub use self::query::Search;
pub use self::response_cache::{ApiResult, CacheStatus, Entry};

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {
    pub use crate::expired_responses::forget_expired_responses;
    pub use crate::query::MAX_QUERY_CHARACTERS;
    pub use crate::response_cache::bypass_cache_of;
}

/// What the function may ask of AWS: a review asks for an urgent drain.
pub const ACCESS: Access = Access {
    sends: &[Queue::Moderation],
    ..Access::NONE
};
