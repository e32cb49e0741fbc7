//! Compares given keys of an index with a fresh read of their rows.

use std::collections::HashMap;

use anyhow::Result;
use serde_json::{Value, json};

use super::Index;
use crate::document::{Sensitivity, definition};
use crate::key::KeyRange;
use crate::ledger::Run;
use crate::runtime::Call;
use crate::search::{Hit, Method, key_range_query, segment};
use crate::source::{Reader, Selection, Source};
use crate::{changes, refused};

/// Keys to compare at a time, since their documents are held in memory.
pub const CHUNK: usize = 1000;

pub struct Difference {
    pub key: String,
    pub identifier: Option<String>,
    /// What the index should hold, with its digest.
    pub wanted: Option<(Vec<u8>, u64)>,
    pub is_stored: bool,
    /// Whether a search would show the work to other people than before.
    pub changes_visibility: bool,
}

/// Compares as JSON values, so that a document which the host rewrote unchanged is the same.
pub fn is_same(wanted: &[u8], stored: &Hit) -> bool {
    stored.source.as_ref().is_some_and(|source| source.get().as_bytes() == wanted)
        || serde_json::from_slice::<Value>(wanted).is_ok_and(|wanted| wanted == stored.document())
}

/// It reads the index in real time, so it needs no refresh.
pub async fn differences(call: &Call, index: &Index, reader: &mut Reader, keys: &[String]) -> Result<Vec<Difference>> {
    let hits = call.engine()?.get(&index.name, keys).await?;
    let mut stored: HashMap<&str, &Hit> = hits.iter().map(|hit| (hit.id.as_str(), hit)).collect();
    let (mut selection, mut found) = (Selection::keys(keys), Vec::new());
    while let Some(page) = reader.next(&mut selection).await? {
        for entry in &page.entries {
            let hit = stored.remove(entry.key.as_str());
            if hit.is_some_and(|hit| is_same(page.document(entry), hit)) {
                continue;
            }
            found.push(Difference {
                key: entry.key.clone(),
                identifier: Some(entry.identifier.clone()),
                wanted: Some((page.document(entry).into(), entry.digest)),
                is_stored: hit.is_some(),
                changes_visibility: hit.and_then(|hit| Sensitivity::of(&hit.document())) != Some(entry.sensitivity),
            });
        }
    }
    found.extend(stored.into_values().map(|hit| Difference {
        key: hit.id.clone(),
        identifier: reader.source.collection.identifier_of(&hit.document()),
        wanted: None,
        is_stored: true,
        changes_visibility: true,
    }));
    Ok(found)
}

/// The differences that no queued change explains. Each is seen twice, with the queue read in between,
/// so that a change being drained at that moment is not taken for one.
pub async fn unexplained(call: &Call, index: &Index, reader: &mut Reader, keys: &[String]) -> Result<Vec<Difference>> {
    let (mut keys, mut found) = (keys.to_vec(), Vec::new());
    for _ in 0..2 {
        found = differences(call, index, reader, &keys).await?;
        if found.is_empty() {
            break;
        }
        let (differing, identifiers): (Vec<_>, Vec<_>) =
            found.iter().map(|found| (found.key.clone(), found.identifier.clone())).unzip();
        let source = &reader.source;
        let waiting =
            changes::waiting(&reader.transaction, &source.collection.name, source.table.oid, &differing, &identifiers)
                .await?;
        found.retain(|difference| !waiting.contains(&difference.key));
        keys = found.iter().map(|difference| difference.key.clone()).collect();
    }
    Ok(found)
}

/// The ids in a range's part of the index that have no document in Postgres.
///
/// Where Postgres orders keys differently from the engine, the range's part runs from its start to the next range's
/// start in the engine's order. The parts of a phase's ranges then cover the index once between them.
pub async fn strays(call: &Call, run: &Run, index: &Index, reader: &Reader, range: &KeyRange) -> Result<Vec<String>> {
    let mut part = range.clone();
    if !reader.source.key.orders_like_the_engine() {
        let sql = r#"SELECT min(after COLLATE "C") FROM freshet.ranges
                     WHERE run_id = $1 AND phase = $2 AND coalesce(after COLLATE "C" > $3, true)"#;
        part.through = reader.transaction.value(sql, &[&run.id, &run.phase, &range.after]).await?;
    }
    let (engine, mut strays) = (call.engine()?, Vec::new());
    let query = key_range_query(reader.source.collection.key_field(), &part);
    let mut scroll = engine.scroll(&index.name, json!({"query": query, "_source": false}));
    while let Some(hits) = scroll.next().await? {
        strays.extend(reader.without_document(&hits.into_iter().map(|hit| hit.id).collect::<Vec<_>>()).await?);
    }
    Ok(strays)
}

/// Refuses where the settings now call for a field that the index does not have, or has as another type.
pub async fn check_mapping(call: &Call, index: &Index, source: &Source) -> Result<()> {
    let Source { collection, fields, key, .. } = source;
    let wanted = definition::for_loading(collection, fields, key.key_type, 0);
    let reply = call.engine()?.request(Method::GET, &format!("{}/_mapping", segment(&index.name)), None).await?;
    let mapped: Value = reply.parse_if_found()?.unwrap_or_default();
    let type_of = |mapping: &Value| mapping["type"].as_str().unwrap_or("object").to_owned();
    for (name, mapping) in wanted["mappings"]["properties"].as_object().into_iter().flatten() {
        if mapped[&index.name]["mappings"]["properties"].get(name).map(type_of) != Some(type_of(mapping)) {
            let (index, collection) = (&index.name, &collection.name);
            return Err(refused!(
                "{index} does not map {name:?} as the settings now ask; run `freshet refresh {collection}`"
            ));
        }
    }
    Ok(())
}
