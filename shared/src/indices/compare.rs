//! Compares an index with a fresh read of its rows. It reads the engine and Postgres, and writes
//! neither.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;
use serde_json::{Value, json};

use super::vectors::VectorUses;
use crate::capture::operations::ChangeCapture;
#[doc(hidden)]
pub use crate::compat::indices::compare::*;
use crate::document::columns::unindexed;
use crate::document::{Sensitivity, definition};
use crate::key::KeyRange;
use crate::refused;
use crate::search::{Engine, Hit, Method, ids_query, key_range_query, segment};
use crate::source::{ReadCursor, Reader, SchemaDiff, SourceQuery};
use crate::store::changes::ChangeQueue;
use crate::store::indices::Index;
use crate::store::runs::Run;
use crate::store::{ranges, vector_uses};

/// Keys to compare at a time, since their documents are held in memory.
pub const CHUNK: usize = 1000;

/// A key whose document is missing, stale, or has no row.
pub struct Difference {
    /// The document's id.
    pub key: String,
    /// The row's or, where there is no row, the stored document's.
    pub identifier: Option<String>,
    /// The JSON that the index should hold, and its digest. `None` where it should hold nothing.
    pub wanted: Option<(Vec<u8>, u64)>,
    /// Whether the index has a document with this id.
    pub is_stored: bool,
    /// Whether a search would show the row to other people than before.
    pub changes_visibility: bool,
}

/// Compares as JSON values, so that a document which the application rewrote unchanged is the same.
pub fn is_same(wanted: &[u8], stored: &Hit) -> bool {
    let source = stored.source.as_ref();
    if source.is_some_and(|source| source.get().as_bytes() == wanted) {
        return true;
    }
    let Ok(mut wanted) = serde_json::from_slice::<Value>(wanted) else {
        return false;
    };
    let stored = stored.document();
    unindexed::leave_out_unless_in(&mut wanted, &stored);
    are_equal(&wanted, &stored)
}

/// The engine gives `-0` back as `0`.
fn are_equal(wanted: &Value, stored: &Value) -> bool {
    match (wanted, stored) {
        (Value::Array(wanted), Value::Array(stored)) => {
            let mut pairs = wanted.iter().zip(stored);
            wanted.len() == stored.len() && pairs.all(|(one, other)| are_equal(one, other))
        }
        (Value::Object(wanted), Value::Object(stored)) => {
            let is_stored = |(name, one)| {
                stored
                    .get::<String>(name)
                    .is_some_and(|other| are_equal(one, other))
            };
            wanted.len() == stored.len() && wanted.iter().all(is_stored)
        }
        _ => wanted == stored || *wanted == 0.0 && *stored == 0.0,
    }
}

/// Those of `keys` that a queued change will write. `identifiers` has theirs, at the same places.
async fn waiting_keys(
    reader: &Reader,
    keys: &[String],
    identifiers: &[Option<String>],
) -> Result<HashSet<String>> {
    let collection = &reader.source.collection;
    ChangeCapture::of(collection)
        .catch_up(&reader.postgres)
        .await?;
    let queue = ChangeQueue::of(&collection.name);
    // In this order, since a related change leaves its table only when its keys are in the other.
    let mut waiting = reader.awaiting_related_changes(keys).await?;
    waiting.extend(
        queue
            .waiting_keys(reader.session(), reader.source.table.oid, keys, identifiers)
            .await?,
    );
    Ok(waiting)
}

/// Compares one index with whatever reader it is given.
#[derive(Clone, Copy)]
pub struct IndexComparer<'a> {
    engine: &'a Engine,
    index: &'a Index,
}

impl<'a> IndexComparer<'a> {
    /// It touches nothing yet.
    pub fn new(engine: &'a Engine, index: &'a Index) -> Self {
        Self { engine, index }
    }

    /// Those of `keys` that differ. It reads the index in real time, so it needs no refresh.
    pub async fn differences(
        self,
        reader: &mut Reader,
        keys: &[String],
    ) -> Result<Vec<Difference>> {
        let mut uses = VectorUses::of(reader);
        self.differences_and_uses(reader, keys, &mut uses).await
    }

    /// As `differences`, for a caller that writes them. It adds the use of every key that it reads.
    pub(crate) async fn differences_and_uses(
        self,
        reader: &mut Reader,
        keys: &[String],
        uses: &mut VectorUses,
    ) -> Result<Vec<Difference>> {
        let hits = self.engine.get(&self.index.name, keys).await?;
        let mut unmatched: HashMap<&str, &Hit> =
            hits.iter().map(|hit| (hit.id.as_str(), hit)).collect();
        let mut cursor = ReadCursor::keys(keys);
        let mut found = Vec::new();
        while let Some(page) = reader.next(&mut cursor).await? {
            uses.add_page(&page);
            for entry in &page.entries {
                let stored = unmatched.remove(entry.key.as_str());
                if stored.is_some_and(|hit| is_same(page.document(entry), hit)) {
                    continue;
                }
                let stored_sensitivity = stored.and_then(|hit| Sensitivity::of(&hit.document()));
                found.push(Difference {
                    key: entry.key.clone(),
                    identifier: Some(entry.identifier.clone()),
                    wanted: Some((page.document(entry).into(), entry.digest)),
                    is_stored: stored.is_some(),
                    changes_visibility: stored_sensitivity != Some(entry.sensitivity),
                });
            }
        }
        unmatched.keys().for_each(|key| uses.add_deleted(key));
        found.extend(unmatched.into_values().map(|hit| Difference {
            key: hit.id.clone(),
            identifier: reader.source.collection.identifier_of(&hit.document()),
            wanted: None,
            is_stored: true,
            changes_visibility: true,
        }));
        Ok(found)
    }

    /// The differences that no queued change explains.
    ///
    /// Each is seen twice, with the queue read in between, so that a change which is being drained
    /// at that moment is not taken for one.
    pub async fn unexplained(
        self,
        reader: &mut Reader,
        keys: &[String],
    ) -> Result<Vec<Difference>> {
        let first_look = self.unqueued_differences(reader, keys).await?;
        let keys: Vec<String> = first_look
            .into_iter()
            .map(|difference| difference.key)
            .collect();
        self.unqueued_differences(reader, &keys).await
    }

    async fn unqueued_differences(
        self,
        reader: &mut Reader,
        keys: &[String],
    ) -> Result<Vec<Difference>> {
        let mut found = self.differences(reader, keys).await?;
        if found.is_empty() {
            return Ok(found);
        }
        let keys: Vec<_> = found
            .iter()
            .map(|difference| difference.key.clone())
            .collect();
        let identifiers: Vec<_> = found
            .iter()
            .map(|difference| difference.identifier.clone())
            .collect();
        // In this order, since a key stops being owed only when it is queued.
        let mut waiting = self.lacking_only_a_vector(reader, &found).await?;
        waiting.extend(waiting_keys(reader, &keys, &identifiers).await?);
        found.retain(|difference| !waiting.contains(&difference.key));
        Ok(found)
    }

    /// The keys whose vectors are owed, and whose documents are otherwise as wanted.
    async fn lacking_only_a_vector(
        self,
        reader: &Reader,
        found: &[Difference],
    ) -> Result<HashSet<String>> {
        if reader.model.is_none() {
            return Ok(HashSet::new());
        }
        let digests: HashMap<&String, u64> = found
            .iter()
            .filter_map(|each| each.wanted.as_ref().map(|(_, digest)| (&each.key, *digest)))
            .collect();
        let keys = Vec::from_iter(digests.keys().map(|key| key.to_string()));
        let owed = vector_uses::owed_among(reader.session(), self.index.id, &keys).await?;
        let hits = self.engine.get(&self.index.name, &owed).await?.into_iter();
        let as_wanted = hits.filter(|hit| {
            hit.document()["freshet"]["digest"].as_u64() == digests.get(&hit.id).copied()
        });
        Ok(as_wanted.map(|hit| hit.id).collect())
    }

    /// Those of `keys` that a search of the index does not find.
    pub async fn missing_ids(self, keys: &[String]) -> Result<Vec<String>> {
        let search = json!({"query": ids_query(keys), "_source": false});
        let hits = self
            .engine
            .scroll(&self.index.name, search)
            .collect()
            .await?;
        let stored: HashSet<String> = hits.into_iter().map(|hit| hit.id).collect();
        Ok(keys
            .iter()
            .filter(|key| !stored.contains(*key))
            .cloned()
            .collect())
    }

    /// The ids in a range's part of the index that have no document in Postgres.
    ///
    /// Where Postgres orders keys differently from the engine, the range's part runs from its start
    /// to the next range's start in the engine's order. The parts of a phase's ranges then cover
    /// the index once between them.
    pub async fn orphaned_ids(
        self,
        reader: &Reader,
        run: &Run,
        range: &KeyRange,
    ) -> Result<Vec<String>> {
        let mut part = range.clone();
        if !reader.source.key.orders_like_the_engine() {
            part.through = ranges::next_start_by_bytes(reader.session(), run, range).await?;
        }
        let query = key_range_query(reader.source.collection.key_field(), &part);
        let mut scroll = self
            .engine
            .scroll(&self.index.name, json!({"query": query, "_source": false}));
        let mut orphaned = Vec::new();
        while let Some(hits) = scroll.next().await? {
            let ids: Vec<String> = hits.into_iter().map(|hit| hit.id).collect();
            orphaned.extend(reader.without_document(&ids).await?);
        }
        Ok(orphaned)
    }

    /// Refuses where the source now calls for a field that the index lacks, or has as another type.
    pub async fn check_mapping(self, source: &SourceQuery) -> Result<()> {
        let index = &self.index.name;
        let reply = self
            .engine
            .request(Method::GET, &format!("{}/_mapping", segment(index)), None)
            .await?;
        let mapped: Value = reply.parse_if_found()?.unwrap_or_default();
        let wanted =
            definition::for_loading(&source.collection, &source.fields, source.key.key_type(), 0);
        let diff = SchemaDiff::between(&field_types(&mapped[index]), &field_types(&wanted));
        let Some(name) = diff.added.iter().chain(&diff.retyped).min() else {
            return Ok(());
        };
        let collection = &source.collection.name;
        Err(refused!(
            "{index} does not map {name:?} as the settings now ask; \
             run `freshet refresh {collection}`"
        ))
    }
}

/// By dotted path.
fn field_types(definition: &Value) -> BTreeMap<String, String> {
    let mut types = BTreeMap::new();
    let mut pending = vec![(String::new(), &definition["mappings"])];
    while let Some((prefix, mapping)) = pending.pop() {
        for (name, field) in mapping["properties"].as_object().into_iter().flatten() {
            let field_type = field["type"]
                .as_str()
                .unwrap_or("object")
                .replace("knn_vector", "dense_vector");
            types.insert(format!("{prefix}{name}"), field_type);
            if let Some(length) = field.get("dims").or(field.get("dimension")) {
                types.insert(format!("{prefix}{name} (its length)"), length.to_string());
            }
            pending.push((format!("{prefix}{name}."), field));
        }
    }
    types
}
