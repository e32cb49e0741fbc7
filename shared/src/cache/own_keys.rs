//! The keys that only freshet's own processes use. Unlike those of `Keys`, they are no part of the
//! contract with applications. Pure.

use super::Cache;

/// Holds a random text from before a search until the collection's next invalidation.
pub fn read_ticket(cache: &Cache, collection: &str) -> String {
    format!("{}rescacheread:{collection}", cache.keys.prefix)
}

/// Holds the identity of the first Redis server that responses were stored on.
pub fn first_server(cache: &Cache) -> String {
    format!("{}rescacheserver", cache.keys.prefix)
}

/// A sorted set of the responses that expire within a day, each with its documents.
pub fn expiring_responses(cache: &Cache) -> String {
    format!("{}rescachedue", cache.keys.prefix)
}
