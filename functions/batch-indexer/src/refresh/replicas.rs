//! The wait for a new index's replicas. It touches only the search engine.

use anyhow::Result;
use freshet_shared::search::{Engine, Method, segment};
use serde_json::{Value, json};

pub(super) enum Replicas {
    /// Green, or yellow on a cluster with too few nodes ever to place every replica.
    Ready,
    Copying,
    /// The cluster has no place for one, for this reason of its own.
    Unplaceable(String),
}

pub(super) async fn wait_for(engine: &Engine, index: &str, replicas: i64) -> Result<Replicas> {
    let nodes = engine.json(Method::GET, "_cluster/health", None).await?["number_of_data_nodes"]
        .as_i64()
        .unwrap_or(0);
    let wanted = if nodes > replicas { "green" } else { "yellow" };
    if reaches(engine, index, wanted, 3).await? {
        return Ok(Replicas::Ready);
    }
    if let Some(reason) = why_unplaceable(engine, index).await? {
        return Ok(Replicas::Unplaceable(reason));
    }
    Ok(if reaches(engine, index, wanted, 17).await? {
        Replicas::Ready
    } else {
        Replicas::Copying
    })
}

async fn reaches(engine: &Engine, index: &str, status: &str, seconds: u32) -> Result<bool> {
    let index = segment(index);
    let path = format!(
        "_cluster/health/{index}?wait_for_status={status}&wait_for_no_initializing_shards=true&timeout={seconds}s"
    );
    let reply = engine.request(Method::GET, &path, None).await?;
    Ok(reply.status != 408 && reply.parse::<Value>()?["timed_out"] != true)
}

/// `None` while the cluster is copying, or only taking its turn.
async fn why_unplaceable(engine: &Engine, index: &str) -> Result<Option<String>> {
    let path = format!(
        "_cat/shards/{}?format=json&h=shard,prirep,state",
        segment(index)
    );
    let shards: Vec<Value> = engine.request(Method::GET, &path, None).await?.parse()?;
    if shards.iter().any(|shard| shard["state"] == "INITIALIZING") {
        return Ok(None);
    }
    let Some(shard) = shards.iter().find(|shard| shard["state"] == "UNASSIGNED") else {
        return Ok(None);
    };
    let number: i64 = shard["shard"].as_str().unwrap_or_default().parse()?;
    let question = json!({"index": index, "shard": number, "primary": shard["prirep"] == "p"});
    let answer = match engine
        .json(Method::POST, "_cluster/allocation/explain", Some(&question))
        .await
    {
        Ok(answer) => answer,
        Err(error) => return Ok(Some(format!("shard {number} is unassigned, and {error:#}"))),
    };
    if !matches!(
        answer["can_allocate"].as_str(),
        Some("no" | "no_valid_shard_copy")
    ) {
        return Ok(None);
    }
    let nodes = answer["node_allocation_decisions"]
        .as_array()
        .into_iter()
        .flatten();
    let deciders = nodes.flat_map(|node| node["deciders"].as_array().into_iter().flatten());
    let mut reasons: Vec<&str> = deciders
        .filter_map(|decider| decider["explanation"].as_str())
        .collect();
    reasons.dedup();
    reasons.truncate(3);
    reasons.extend(
        answer["allocate_explanation"]
            .as_str()
            .filter(|_| reasons.is_empty()),
    );
    Ok(Some(format!(
        "the cluster has no place for a copy of shard {number}: {}",
        reasons.join("; ")
    )))
}
