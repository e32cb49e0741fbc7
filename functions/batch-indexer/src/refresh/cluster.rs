//! What the cluster must allow for a refresh to end. It is tried before the load, which can take
//! days. It touches only the search engine.

use anyhow::Result;
use freshet_shared::document::definition;
use freshet_shared::refused;
use freshet_shared::search::{Engine, Method, Reply, segment};
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

pub(super) const REFRESH_INTERVAL: &str = "index.refresh_interval";
/// OpenSearch's setting for the lowest that it takes.
pub(super) const MINIMUM_INTERVAL: &str = "cluster.minimum.index.refresh_interval";

/// Refuses a role that may not read the cluster's health, and an interval under its minimum.
pub async fn check_cluster(engine: &Engine, collection: &Collection) -> Result<()> {
    require_allowed(&engine.request(Method::GET, "_cluster/health", None).await?)?;
    if !collection.index.has_refresh_interval {
        return Ok(());
    }
    let path = format!("_cluster/settings?include_defaults=true&filter_path=*.{MINIMUM_INTERVAL}");
    let reply = engine.request(Method::GET, &path, None).await?;
    // A role that may not read them learns of the minimum in the rehearsal.
    let settings: Value = reply.parse().unwrap_or_default();
    let in_group = |group: &str| {
        let pointer = format!("/{group}/{}", MINIMUM_INTERVAL.replace('.', "/"));
        settings.pointer(&pointer)?.as_str()
    };
    let groups = ["transient", "persistent", "defaults"];
    let Some(minimum) = groups.into_iter().find_map(in_group) else {
        return Ok(());
    };
    match [&collection.index.refresh_interval, minimum].map(milliseconds) {
        [Some(wanted), Some(lowest)] if wanted < lowest => Err(too_low(collection, minimum)),
        _ => Ok(()),
    }
}

/// Sends the new, empty index each kind of request that its promotion will.
pub(super) async fn rehearse(engine: &Engine, collection: &Collection, index: &str) -> Result<()> {
    let interval = json!({REFRESH_INTERVAL: collection.index.refresh_interval});
    put_within_minimum(engine, collection, index, interval).await?;
    let while_loading = put(engine, index, &json!({REFRESH_INTERVAL: "-1"})).await?;
    // A cluster that allows no pause of its refreshes only loads more slowly.
    if while_loading.status != 400 {
        require_allowed(&while_loading)?;
    }
    let path = format!("{}/_refresh", segment(index));
    require_allowed(&engine.request(Method::POST, &path, None).await?)
}

pub(super) async fn put_serving_settings(
    engine: &Engine,
    collection: &Collection,
    index: &str,
) -> Result<()> {
    let settings = definition::serving_settings(collection);
    put_within_minimum(engine, collection, index, settings).await
}

/// An interval that the settings do not give yields to the cluster's minimum.
async fn put_within_minimum(
    engine: &Engine,
    collection: &Collection,
    index: &str,
    mut settings: Value,
) -> Result<()> {
    let mut reply = put(engine, index, &settings).await?;
    if reply.status == 400
        && let Some(minimum) = minimum_in(&reply.error().to_string())
    {
        if collection.index.has_refresh_interval {
            return Err(too_low(collection, minimum));
        }
        settings[REFRESH_INTERVAL] = minimum.into();
        reply = put(engine, index, &settings).await?;
    }
    if reply.status == 400 {
        return Err(refused!(
            "{}; correct the collection's index settings, and run the refresh again",
            reply.error()
        ));
    }
    require_allowed(&reply)?;
    reply.parse::<Value>().map(drop)
}

async fn put(engine: &Engine, index: &str, settings: &Value) -> Result<Reply> {
    let path = format!("{}/_settings", segment(index));
    engine.request(Method::PUT, &path, Some(settings)).await
}

/// Trying again would not help, so it is a `Fault`.
fn require_allowed(reply: &Reply) -> Result<()> {
    match reply.status {
        401 | 403 => Err(refused!("{}", reply.error())),
        _ => Ok(()),
    }
}

fn too_low(collection: &Collection, minimum: &str) -> anyhow::Error {
    refused!(
        "index.refresh_interval is {:?}, and the cluster allows nothing under {minimum}; raise it, \
         or leave it out",
        collection.index.refresh_interval
    )
}

/// The value that the engine's refusal names.
fn minimum_in(refusal: &str) -> Option<&str> {
    let (_, rest) = refusal.split_once(&format!("{MINIMUM_INTERVAL} ["))?;
    Some(rest.split_once(']')?.0)
}

/// `None` for "-1", which turns refreshes off.
fn milliseconds(interval: &str) -> Option<u64> {
    let (number, unit) = interval.split_at(interval.find(char::is_alphabetic)?);
    let length = match unit {
        "ms" => 1,
        "s" => 1000,
        "m" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => return None,
    };
    number.parse::<u64>().ok()?.checked_mul(length)
}
