//! Compares given keys of an index with a fresh read of their rows.

use std::collections::HashMap;

use anyhow::Result;
use serde_json::Value;

use super::Index;
use crate::changes;
use crate::document::Sensitivity;
use crate::runtime::Call;
use crate::search::Hit;
use crate::source::{Reader, Selection};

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
