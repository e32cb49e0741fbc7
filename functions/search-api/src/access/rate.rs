//! The setting `access.requests_per_second`. Each process counts for itself, in memory.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::Result;
use freshet_shared::fingerprint::sha256;
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;
use governor::clock::SystemClock;
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::HashMapStateStore;
use governor::{Quota, RateLimiter};

use super::Denial;
use crate::algolia;

/// With fewer clients than this, none is forgotten.
const MIN_CLIENTS_TO_FORGET: usize = 1000;
/// One subscriber of IPv6 has at least a network with this many bits of its own.
const OWN_BITS_OF_IPV6: u32 = 64;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Client {
    /// By a hash.
    Token([u8; 32]),
    Address(Option<IpAddr>),
}

impl Client {
    /// Without its signature, which has several spellings.
    pub fn of_token(token: &str) -> Self {
        let (signed, _) = token.rsplit_once('.').unwrap_or_default();
        Self::Token(sha256(signed))
    }

    pub fn at(address: Option<IpAddr>) -> Self {
        Self::Address(address.map(|address| match address.to_canonical() {
            IpAddr::V6(own) => Ipv6Addr::from_bits(own.to_bits() >> OWN_BITS_OF_IPV6).into(),
            other => other,
        }))
    }
}

/// By the system's clock, since the other may stand still while a function is frozen.
type ByClient =
    RateLimiter<Client, HashMapStateStore<Client>, SystemClock, NoOpMiddleware<SystemTime>>;

struct Limiter {
    /// A client may use a second's allowance at once.
    requests: ByClient,
    /// The same rate, with room for the largest request of Algolia's.
    searches: ByClient,
    /// How many clients it kept when it last forgot the idle ones.
    kept: usize,
}

impl Limiter {
    fn new(rate: u32) -> Self {
        let by_client = |at_once: u32| {
            let quota = Quota::per_second(at_least_one(rate)).allow_burst(at_least_one(at_once));
            RateLimiter::hashmap_with_clock(quota, SystemClock)
        };
        Self {
            requests: by_client(rate),
            searches: by_client(rate.max(algolia::MAX_REQUESTS as u32)),
            kept: 0,
        }
    }

    fn count(&mut self, client: &Client, searches: u32) -> Result<()> {
        if self.requests.len() >= MIN_CLIENTS_TO_FORGET.max(2 * self.kept) {
            self.requests.retain_recent();
            self.searches.retain_recent();
            self.kept = self.requests.len();
        }
        for (limiter, cost) in [(&self.requests, 1), (&self.searches, searches)] {
            if let Err(refusal) = limiter.check_key_n(client, at_least_one(cost))? {
                return Err(Denial::TooMany(refusal.wait_time_from(SystemTime::now())).into());
            }
        }
        Ok(())
    }
}

fn at_least_one(number: u32) -> NonZeroU32 {
    NonZeroU32::new(number).unwrap_or(NonZeroU32::MIN)
}

/// By collection.
#[derive(Default)]
struct Limiters(Mutex<HashMap<String, Limiter>>);

/// Counts a request with so many searches, unless it is one too many.
pub(super) fn count(
    services: &Services,
    collection: &Collection,
    rate: u32,
    client: &Client,
    searches: usize,
) -> Result<()> {
    let limiters = services.keep(|| Ok(Limiters::default()))?;
    let mut limiters = limiters.0.lock().unwrap_or_else(PoisonError::into_inner);
    let limiter = limiters
        .entry(collection.name.clone())
        .or_insert_with(|| Limiter::new(rate));
    limiter.count(client, searches.try_into()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_search_of_a_batch_counts() {
        let (mut limiter, client) = (Limiter::new(2), Client::at(None));
        assert!(limiter.count(&client, 50).is_ok());
        let refusal = limiter.count(&client, 50).unwrap_err().downcast();
        assert!(matches!(refusal, Ok(Denial::TooMany(wait)) if wait.as_secs() > 1));
    }

    #[test]
    fn a_network_of_ipv6_is_one_client() {
        let at = |address: &str| Client::at(address.parse().ok());
        assert!(at("2001:db8::1") == at("2001:db8::ffff:2"));
        assert!(at("2001:db8::1") != at("2001:db8:0:1::1"));
        assert!(at("::ffff:192.0.2.1") == at("192.0.2.1") && at("192.0.2.1") != at("192.0.2.2"));
    }
}
