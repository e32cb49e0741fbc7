//! The read side: search, single documents, related documents and stats, and picking and reviewing
//! tasks.
//!
//! Searches touch only the search engine, Redis and any model. Only the two task routes touch Postgres.

mod access;
mod algolia;
mod boosts;
mod checks;
mod clauses;
mod compat;
mod conditions;
mod cursor;
mod dispatch;
mod distinct;
mod documents;
mod every_word;
mod expired_responses;
mod facets;
mod fields;
mod filter_values;
mod filters;
#[cfg(feature = "aws")]
pub mod function_url;
mod highlights;
mod live_index;
mod mapping;
mod matching;
mod meaning;
pub mod openapi;
mod order;
mod parameters;
mod place;
pub mod pool;
mod projection;
mod query;
mod request;
mod response_cache;
mod result_page;
pub mod routes;
mod scope;
mod searches;
mod visit;

use freshet_shared::message::Queue;
use freshet_shared::runtime::Access;

#[doc(hidden)]
pub use self::compat::*;
pub use self::documents::{related, show, stats};
pub use self::fields::{FieldKind, filterable_fields};
pub use self::query::Search;
pub use self::response_cache::{ApiResult, CacheStatus, Entry};
pub use self::searches::search;

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {
    pub use crate::access::{Claim, SECRET_VARIABLE, Secrets, cors_headers};
    pub use crate::checks::{Visibility, check_boosts, check_claim, fields_for_token, visibility};
    pub use crate::dispatch::{Purpose, answer, collections_of, purpose_of};
    pub use crate::expired_responses::forget_expired_responses;
    pub use crate::query::MAX_QUERY_CHARACTERS;
    pub use crate::response_cache::bypass_cache_of;
    pub use crate::visit::{Entrance, Freshness, TOKEN_HEADER, Visit};
}

/// What the function may ask of AWS: a review asks for an urgent drain.
pub const ACCESS: Access = Access {
    sends: &[Queue::Moderation],
    ..Access::NONE
};
