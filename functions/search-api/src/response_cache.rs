//! The writer's side of the Redis contract. Redis failing only ever costs the cache. It touches
//! only Redis.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::cache::{Cache, MARKER_LIFETIME, cmd};
use freshet_shared::fingerprint::sha256;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde::Serialize;
use serde_json::Value;

/// A response lives only this long until the markers have been checked, in case its writer dies.
const PROBATION_SECONDS: u64 = 2;

/// For the rounding of Redis's clock.
const MARGIN: Duration = Duration::from_millis(2);

/// Where a response came from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CacheStatus {
    /// From Redis.
    Hit,
    /// From the index, and offered to Redis.
    Miss,
    /// From the index, with Redis unset, down or not to be used.
    Bypass,
}

/// What a cached route answers.
pub struct ApiResult {
    /// The JSON for the caller.
    pub body: Value,
    /// Where it came from.
    pub cache: CacheStatus,
}

/// The place of one response in the cache. Make it before reading the index.
pub struct Entry {
    cache: Option<Arc<Cache>>,
    collection: String,
    name: String,
    ttl_seconds: u64,
    read_began: Instant,
}

impl Entry {
    /// `request` is whatever tells this response from the route's others.
    pub fn new(delivery: &Delivery, collection: &Collection, route: &str, request: &str) -> Self {
        Self {
            cache: delivery.cache().inspect_err(warn).ok().flatten(),
            collection: collection.name.clone(),
            name: format!("{route}:{}", hex::encode(&sha256(request)[..16])),
            ttl_seconds: delivery.settings.cache_seconds(collection),
            read_began: Instant::now(),
        }
    }

    pub(crate) fn bypass(&mut self) {
        self.cache = None;
    }

    /// `None` on a miss, and where Redis fails.
    pub async fn get(&mut self) -> Option<Value> {
        let cache = self.cache.as_ref()?;
        match cache
            .all::<Option<Vec<u8>>>(&[cmd("GET").arg(self.key(cache)).clone()])
            .await
        {
            Ok(mut values) => serde_json::from_slice(&values.pop()??).ok(),
            Err(error) => {
                warn(&error);
                self.bypass();
                None
            }
        }
    }

    /// Caches the body, unless one of `identifiers` or the collection was invalidated since `new`.
    pub async fn store(self, body: Value, identifiers: &[String]) -> ApiResult {
        let Some(cache) = &self.cache else {
            return ApiResult {
                body,
                cache: CacheStatus::Bypass,
            };
        };
        if let Err(error) = self.try_store(cache, &body, identifiers).await {
            warn(&error);
        }
        ApiResult {
            body,
            cache: CacheStatus::Miss,
        }
    }

    fn key(&self, cache: &Cache) -> String {
        cache.keys.responses(&self.collection) + &self.name
    }

    async fn try_store(&self, cache: &Cache, body: &Value, identifiers: &[String]) -> Result<()> {
        // The first check spares other readers the moment in which a stale response would be there.
        if self.was_invalidated(cache, identifiers).await? {
            return Ok(());
        }
        let key = self.key(cache);
        let expiry = chrono::Utc::now().timestamp().cast_unsigned()
            + self.ttl_seconds
            + MARKER_LIFETIME.as_secs();
        let register = |identifier: &String| {
            cmd("ZADD")
                .arg(cache.keys.set_of(identifier))
                .arg(expiry)
                .arg(&key)
                .clone()
        };
        cache
            .all::<i64>(&identifiers.iter().map(register).collect::<Vec<_>>())
            .await?;
        cache
            .all::<()>(&[cmd("SET")
                .arg(&key)
                .arg(body.to_string())
                .arg("EX")
                .arg(PROBATION_SECONDS)
                .clone()])
            .await?;
        let verdict = if self.was_invalidated(cache, identifiers).await? {
            cmd("UNLINK").arg(&key).clone()
        } else {
            cmd("EXPIRE").arg(&key).arg(self.ttl_seconds).clone()
        };
        cache.all::<i64>(&[verdict]).await.map(drop)
    }

    async fn was_invalidated(&self, cache: &Cache, identifiers: &[String]) -> Result<bool> {
        let markers = identifiers
            .iter()
            .map(|identifier| cache.keys.work_marker(identifier));
        let markers = markers.chain([cache.keys.collection_marker(&self.collection)]);
        let left: Vec<i64> = cache
            .all(
                &markers
                    .map(|marker| cmd("PTTL").arg(marker).clone())
                    .collect::<Vec<_>>(),
            )
            .await?;
        let most_left =
            Duration::from_millis(left.into_iter().max().unwrap_or(0).try_into().unwrap_or(0));
        Ok(MARKER_LIFETIME.saturating_sub(most_left) <= self.read_began.elapsed() + MARGIN)
    }
}

fn warn(error: &anyhow::Error) {
    tracing::warn!(error = format!("{error:#}"), "answering without the cache");
}
