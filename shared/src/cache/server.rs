//! What `INFO` says of the primaries. It touches only Redis.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use redis::{Value, cmd};

use super::{Cache, own_keys, read};
use crate::fingerprint::sha256;

/// A new connection always reads them again.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// They are read again if the client connects anew meanwhile, as it does on first use.
const MAX_READINGS: usize = 5;

/// Each is left empty by a server that refuses `INFO`.
#[derive(Clone, Default)]
pub struct ServerFacts {
    /// It ends the name of each response, and changes with a failover or a restart. Either can
    /// bring back a response whose invalidation was not yet replicated or saved.
    pub generation: String,
    /// The number of keys evicted since the servers started.
    pub evicted_keys: Option<u64>,
    /// Each primary's `maxmemory-policy`, where it has a limit on memory.
    pub policies: Vec<String>,
}

impl ServerFacts {
    /// Whether a policy lets Redis evict keys that have no expiry, as the documents' sets.
    pub fn may_evict_sets(&self) -> bool {
        let evicts_any_key = |policy: &String| policy.starts_with("allkeys");
        self.policies.iter().any(evicts_any_key)
    }

    /// The policy may have been another when keys were evicted.
    pub fn may_have_lost_sets(&self) -> bool {
        self.may_evict_sets() || self.evicted_keys != Some(0)
    }
}

pub(super) struct KeptFacts {
    facts: ServerFacts,
    read_at: Instant,
    connections_made: u64,
}

/// As they were at most a second ago, on this connection.
pub async fn recent_facts(cache: &Cache) -> Result<ServerFacts> {
    let connections_so_far = || cache.connections_made.load(Ordering::SeqCst);
    if let Some(kept) = &*cache.facts.lock().await
        && kept.read_at.elapsed() < KEPT_FOR
        && kept.connections_made == connections_so_far()
    {
        return Ok(kept.facts.clone());
    }
    for _ in 0..MAX_READINGS {
        let connections_made = connections_so_far();
        let infos = info_of_each_primary(cache).await?;
        let facts = ServerFacts {
            generation: generation(cache, &infos).await?,
            ..facts_in(&infos)
        };
        if connections_made == connections_so_far() {
            *cache.facts.lock().await = Some(KeptFacts {
                facts: facts.clone(),
                read_at: Instant::now(),
                connections_made,
            });
            return Ok(facts);
        }
    }
    bail!("Redis: the connection keeps being lost")
}

/// As they are now, but for the generation. It writes nothing.
pub async fn current_facts(cache: &Cache) -> Result<ServerFacts> {
    Ok(facts_in(&info_of_each_primary(cache).await?))
}

async fn info_of_each_primary(cache: &Cache) -> Result<Vec<String>> {
    let mut infos = Vec::new();
    for node in cache.nodes().await? {
        let reply = cache.ask_node(node.as_deref(), &cmd("INFO")).await?;
        infos.push(read(reply).unwrap_or_default());
    }
    Ok(infos)
}

fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

fn facts_in(infos: &[String]) -> ServerFacts {
    let evicted = |info: &String| field(info, "evicted_keys")?.parse::<u64>().ok();
    let limited = infos
        .iter()
        .filter(|info| field(info, "maxmemory") != Some("0"));
    let policies = limited.filter_map(|info| field(info, "maxmemory_policy"));
    ServerFacts {
        generation: String::new(),
        evicted_keys: infos.iter().map(evicted).sum(),
        policies: policies.map(String::from).collect(),
    }
}

/// Empty on the first server, where earlier releases have stored their responses.
async fn generation(cache: &Cache, infos: &[String]) -> Result<String> {
    let ids = infos.iter().filter_map(|info| field(info, "master_replid"));
    let identity = hex::encode(&sha256(&String::from_iter(ids))[..4]);
    let key = own_keys::first_server(cache);
    // A full Redis refuses this, and can still be read.
    cache
        .try_all(&[cmd("SETNX").arg(&key).arg(&identity).clone()])
        .await?;
    let first = cache.try_all(&[cmd("GET").arg(&key).clone()]).await?.pop();
    let first: Option<String> = read(first.unwrap_or(Value::Nil))?;
    Ok(match first {
        Some(first) if first != identity => format!(":{identity}"),
        _ => String::new(),
    })
}
