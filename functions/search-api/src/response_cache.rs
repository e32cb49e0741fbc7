//! The writer's side of the Redis contract. Redis failing only ever costs the cache. It touches
//! only Redis.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use freshet_shared::cache::{Cache, Cmd, MARKER_LIFETIME, cmd, read};
use freshet_shared::fingerprint::sha256;
use freshet_shared::internal::cache::{ServerFacts, current_facts, read_ticket, recent_facts};
use freshet_shared::internal::search::LARGE_ANSWER_BYTES;
use freshet_shared::runtime::{Delivery, Services};
use freshet_shared::settings::Collection;
use serde::Serialize;
use serde_json::Value;

use crate::expired_responses::{self, LastStep, SHORT_LIFE_SECONDS};
use crate::result_page::ResultPage;

/// A response lives only this long until the markers have been checked, in case its writer dies.
const PROBATION_SECONDS: u64 = 2;

/// In a stored page, the documents that it rests on and does not show. No caller sees it.
const SOURCES: &str = "_sources";

/// In a stored page, the collection's ticket from before the index was read. No caller sees it.
const TICKET: &str = "_ticket";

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

/// How long a cached page may be served, within the collection's time to live.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lifetime {
    UntilOneOfItsRowsChanges,
    /// For one that counts rows which it does not name. It is served only while the collection's
    /// ticket stays, and each invalidation removes that.
    UntilAnyRowChanges,
}

/// The collections whose responses in Redis may be stale.
#[derive(Default)]
struct Bypassed(Mutex<BTreeSet<String>>);

impl Bypassed {
    fn collections(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// From now on, this process answers without the cache for just these collections.
pub fn bypass_cache_of(services: &Services, collections: BTreeSet<String>) -> Result<()> {
    *services.keep(|| Ok(Bypassed::default()))?.collections() = collections;
    Ok(())
}

/// The place of one response in the cache. Make it before reading the index.
pub struct Entry {
    cache: Option<Arc<Cache>>,
    last_step: Arc<LastStep>,
    collection: String,
    name: String,
    ttl_seconds: u64,
    read_began: Instant,
    /// Any text that no other entry has.
    new_ticket: String,
    before_read: Option<BeforeRead>,
}

/// What Redis said before the index was read.
struct BeforeRead {
    facts: ServerFacts,
    /// Every invalidation of the collection removes it, and so may an eviction.
    ticket: Option<String>,
}

impl Entry {
    /// `request` is whatever tells this response from the route's others.
    pub fn new(delivery: &Delivery, collection: &Collection, route: &str, request: &str) -> Self {
        let bypassed = delivery.keep(|| Ok(Bypassed::default()));
        let is_bypassed = bypassed.is_ok_and(|all| all.collections().contains(&collection.name));
        let cache = delivery.cache().inspect_err(warn).ok().flatten();
        Self {
            cache: cache.filter(|_| !is_bypassed),
            last_step: delivery
                .keep(|| Ok(LastStep::default()))
                .unwrap_or_default(),
            collection: collection.name.clone(),
            name: format!("{route}:{}", hex::encode(&sha256(request)[..16])),
            ttl_seconds: delivery.settings.cache_seconds(collection),
            read_began: Instant::now(),
            new_ticket: uuid::Uuid::new_v4().to_string(),
            before_read: None,
        }
    }

    pub(crate) fn bypass(&mut self) {
        self.cache = None;
    }

    /// `None` on a miss, and where Redis fails.
    pub async fn get(&mut self) -> Option<Value> {
        let cache = self.cache.clone()?;
        let stored = self.try_get(&cache).await;
        serde_json::from_slice(&self.unless_failed(stored)??).ok()
    }

    /// As `get`, for a page of results. It is a miss too if an invalidation could not have found the
    /// response, because the set of one of its documents or of its `subject` was evicted.
    pub(crate) async fn get_page(
        &mut self,
        collection: &Collection,
        subject: Option<&str>,
    ) -> Option<ApiResult> {
        let mut body = self.get().await?;
        let sources = take_sources(&mut body);
        let BeforeRead { facts, ticket } = self.before_read.as_ref()?;
        if take(&mut body, TICKET).is_some_and(|stored| stored.as_str() != ticket.as_deref()) {
            return None;
        }
        if facts.may_have_lost_sets() {
            let results = body["results"].as_array().into_iter().flatten();
            let identifiers = results
                .filter_map(|result| collection.identifier_of(result))
                .chain(subject.map(String::from))
                .chain(sources);
            let cache = self.cache.as_ref()?;
            let key = self.key(cache, facts);
            let is_registered = remove_unless_registered(cache, &key, identifiers.collect()).await;
            if !self.unless_failed(is_registered)? {
                return None;
            }
        }
        Some(ApiResult {
            body,
            cache: CacheStatus::Hit,
        })
    }

    /// Caches the body, unless one of `identifiers` or the collection was invalidated since `new`,
    /// or it is over 1 MiB.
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

    /// As `store`, for a page that `get_page` is to read.
    pub(crate) async fn store_page(mut self, page: ResultPage, lifetime: Lifetime) -> ApiResult {
        let ResultPage {
            mut body,
            identifiers,
            sources,
        } = page;
        if !sources.is_empty() {
            body[SOURCES] = sources.as_slice().into();
        }
        if lifetime == Lifetime::UntilAnyRowChanges {
            match self
                .before_read
                .as_ref()
                .and_then(|before| before.ticket.as_deref())
            {
                Some(ticket) => body[TICKET] = ticket.into(),
                None => self.bypass(),
            }
            self.ttl_seconds = self.ttl_seconds.min(MARKER_LIFETIME.as_secs());
        }
        let mut result = self.store(body, &[identifiers, sources].concat()).await;
        take(&mut result.body, SOURCES);
        take(&mut result.body, TICKET);
        result
    }

    fn unless_failed<T>(&mut self, outcome: Result<T>) -> Option<T> {
        if let Err(error) = &outcome {
            warn(error);
            self.bypass();
        }
        outcome.ok()
    }

    fn key(&self, cache: &Cache, facts: &ServerFacts) -> String {
        cache.keys.responses(&self.collection) + &self.name + &facts.generation
    }

    /// Setting the ticket is a write, so a server that has become a replica refuses it. The client
    /// then connects again, and finds another generation.
    async fn try_get(&mut self, cache: &Cache) -> Result<Option<Vec<u8>>> {
        let ticket_key = read_ticket(cache, &self.collection);
        let mut set_ticket = cmd("SET");
        set_ticket.arg(&ticket_key).arg(&self.new_ticket);
        set_ticket
            .arg("NX")
            .arg("EX")
            .arg(MARKER_LIFETIME.as_secs());
        let facts = recent_facts(cache).await?;
        let commands = [
            set_ticket,
            cmd("GET").arg(&ticket_key).clone(),
            cmd("GET").arg(self.key(cache, &facts)).clone(),
        ];
        // A full Redis refuses the first, and can still be read.
        let Ok([_, ticket, response]) = <[_; 3]>::try_from(cache.try_all(&commands).await?) else {
            bail!("Redis: a reply is missing");
        };
        let facts_now = recent_facts(cache).await?;
        let is_same_server = facts_now.generation == facts.generation;
        self.before_read = Some(BeforeRead {
            facts: facts_now,
            ticket: read(ticket)?,
        });
        let response: Option<Vec<u8>> = read(response)?;
        Ok(response.filter(|_| is_same_server))
    }

    async fn try_store(&self, cache: &Cache, body: &Value, identifiers: &[String]) -> Result<()> {
        let Some(text) = unless_large(body) else {
            return Ok(());
        };
        // The first check spares other readers the moment in which a stale response would be there.
        if self.has_new_marker(cache, identifiers).await? {
            return Ok(());
        }
        let key = match &self.before_read {
            Some(before) => self.key(cache, &before.facts),
            None => self.key(cache, &recent_facts(cache).await?),
        };
        self.register(cache, &key, identifiers).await?;
        let mut set = cmd("SET");
        set.arg(&key).arg(text).arg("EX").arg(PROBATION_SECONDS);
        cache.all::<()>(&[set]).await?;

        let may_be_stale = self.has_new_marker(cache, identifiers).await?
            || self.may_have_lost_a_marker(cache).await?;
        let verdict = if may_be_stale {
            cmd("UNLINK").arg(&key).clone()
        } else {
            cmd("EXPIRE").arg(&key).arg(self.ttl_seconds).clone()
        };
        cache.all::<i64>(&[verdict]).await?;
        expired_responses::take_a_step_if_due(cache, &self.last_step).await
    }

    /// Puts the key into the set of each document, for as long as the response can live.
    async fn register(&self, cache: &Cache, key: &str, identifiers: &[String]) -> Result<()> {
        let now = chrono::Utc::now().timestamp().cast_unsigned();
        let expiry = now + 1 + PROBATION_SECONDS + self.ttl_seconds;
        let addition = |identifier: &String| {
            let set = cache.keys.set_of(identifier);
            cmd("ZADD").arg(set).arg(expiry).arg(key).clone()
        };
        let mut commands: Vec<Cmd> = identifiers.iter().map(addition).collect();
        if self.ttl_seconds < SHORT_LIFE_SECONDS && !identifiers.is_empty() {
            commands.extend(expired_responses::listing(cache, identifiers, expiry)?);
        }
        cache.all::<i64>(&commands).await.map(drop)
    }

    async fn has_new_marker(&self, cache: &Cache, identifiers: &[String]) -> Result<bool> {
        let markers = identifiers
            .iter()
            .map(|identifier| cache.keys.work_marker(identifier));
        let markers = markers.chain([cache.keys.collection_marker(&self.collection)]);
        let questions = markers.map(|marker| cmd("PTTL").arg(marker).clone());
        let left: Vec<i64> = cache.all(&Vec::from_iter(questions)).await?;
        let most_left =
            Duration::from_millis(left.into_iter().max().unwrap_or(0).try_into().unwrap_or(0));
        Ok(MARKER_LIFETIME.saturating_sub(most_left) <= self.read_began.elapsed() + MARGIN)
    }

    /// That takes both an invalidation and an eviction since the read began.
    async fn may_have_lost_a_marker(&self, cache: &Cache) -> Result<bool> {
        let mut evicted_before = Some(0);
        if let Some(before) = &self.before_read {
            let ticket_key = read_ticket(cache, &self.collection);
            let question = cmd("GET").arg(ticket_key).clone();
            let ticket = cache.all::<Option<String>>(&[question]).await?.pop();
            if before.ticket.is_some() && ticket.flatten() == before.ticket {
                return Ok(false);
            }
            evicted_before = before.facts.evicted_keys;
        }
        let evicted = current_facts(cache).await?.evicted_keys;
        Ok(evicted.is_none() || evicted != evicted_before)
    }
}

fn take_sources(body: &mut Value) -> Vec<String> {
    serde_json::from_value(take(body, SOURCES).unwrap_or_default()).unwrap_or_default()
}

fn take(body: &mut Value, member: &str) -> Option<Value> {
    body.as_object_mut()?.remove(member)
}

/// The body as JSON. It stops at the limit, and so makes no second copy of a large answer.
fn unless_large(body: &Value) -> Option<Vec<u8>> {
    struct Limited(Vec<u8>);

    impl io::Write for Limited {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if self.0.len() + bytes.len() > LARGE_ANSWER_BYTES {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            self.0.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let mut json = Limited(Vec::new());
    serde_json::to_writer(&mut json, body).ok()?;
    Some(json.0)
}

/// Returns whether the response is in the set of each of the documents.
async fn remove_unless_registered(
    cache: &Cache,
    key: &str,
    identifiers: Vec<String>,
) -> Result<bool> {
    let question = |identifier: &String| {
        let set = cache.keys.set_of(identifier);
        cmd("ZSCORE").arg(set).arg(key).clone()
    };
    let questions = Vec::from_iter(identifiers.iter().map(question));
    let scores: Vec<Option<f64>> = cache.all(&questions).await?;
    let is_registered = scores.iter().all(Option::is_some);
    if !is_registered {
        cache.all::<i64>(&[cmd("UNLINK").arg(key).clone()]).await?;
    }
    Ok(is_registered)
}

fn warn(error: &anyhow::Error) {
    tracing::warn!(error = format!("{error:#}"), "answering without the cache");
}
