//! The read side: search, single works, related works and stats, and picking and reviewing tasks.

pub mod function_url;
pub mod pool;
mod query;
mod response_cache;
pub mod routes;
mod works;

use freshet_shared::message::Queue;
use freshet_shared::runtime::Access;

pub use self::query::Search;
pub use self::response_cache::{Answer, CacheStatus, Entry};
pub use self::works::{related, search, show, stats};

pub const ACCESS: Access = Access { sends: &[Queue::Moderation], ..Access::NONE };
