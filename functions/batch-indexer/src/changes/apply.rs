//! Writes claimed changes to every index that takes them, then queues their invalidation.

use std::collections::BTreeSet;

use anyhow::Result;
use freshet_shared::document::version::Version;
use freshet_shared::indices::{Index, IndexState, stamps, take_version, write_keys};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Reader;
use serde_json::json;

use super::claim::Claimed;
use super::detached;
use crate::aliases;

pub(super) async fn apply(
    call: &Call,
    claim: &Transaction,
    collection: &Collection,
    claimed: &Claimed,
    urgent: bool,
) -> Result<()> {
    if !claimed.identifiers_to_purge.is_empty() {
        aliases::adopt(call, collection).await?;
    }
    let mut to_purge = claimed.identifiers_to_purge.clone();
    let targets = loop {
        let version = take_version(claim).await?;
        let targets = Index::targets(claim, &collection.name).await?;
        for index in &targets {
            write(call, collection, index, version, claimed, &mut to_purge).await?;
        }
        // A reprocess that pinned new rules meanwhile may already have passed over these works.
        let now = Index::targets(claim, &collection.name).await?;
        if now.iter().all(|new| targets.iter().all(|old| old.id != new.id || old.pin == new.pin)) {
            break now;
        }
    };

    // Edits to a staging table are in no cache yet.
    let is_staged = |table: u32| {
        let mut users = targets.iter().filter(|index| index.table == Some(table)).peekable();
        users.peek().is_some() && users.all(|index| index.state != IndexState::Live)
    };
    let served = claimed.by_table.iter().filter(|(table, _)| !is_staged(**table));
    to_purge.extend(served.flat_map(|(_, changes)| changes.identifiers_to_purge.iter().cloned()));

    // Searches must show the change before any cache is emptied, also on an index about to be promoted or restored.
    for index in targets.iter().filter(|index| index.state != IndexState::Building) {
        if index.state == IndexState::Live || !to_purge.is_empty() {
            call.engine()?.refresh(&index.name).await?;
        }
    }
    call.invalidate(&collection.name, &Vec::from_iter(to_purge), urgent).await
}

async fn write(
    call: &Call,
    collection: &Collection,
    index: &Index,
    version: Version,
    claimed: &Claimed,
    to_purge: &mut BTreeSet<String>,
) -> Result<()> {
    let own = index.table.and_then(|table| claimed.by_table.get(&table));
    if own.is_none() && claimed.identifiers.is_empty() {
        return Ok(());
    }
    let Some(mut reader) = index.try_reader(call, collection, index.pin.as_ref()).await? else {
        return detached::moderate(call, collection, index, version, &Vec::from_iter(claimed.identifiers.clone()))
            .await;
    };
    let mut keys = keys_of(call, index, &reader, &Vec::from_iter(claimed.identifiers.clone())).await?;
    if let Some(own) = own {
        keys.extend(own.keys.iter().cloned());
        if index.state == IndexState::Live {
            to_purge.extend(identifiers_of(call, index, &reader, &Vec::from_iter(own.keys_to_purge.clone())).await?);
        }
    }
    let keys = Vec::from_iter(keys);
    let written = write_keys(call, index, &mut reader, version, &keys).await?;
    if written.index_is_gone && index.state != IndexState::Building {
        tracing::warn!(index = index.name, "the index has been deleted, so it takes no changes");
    }
    stamps::void(&call.session().await?, index.id, &reader.source.key, &keys).await?;
    reader.close().await
}

/// The table knows a work's key unless the host has deleted the row; then only the index does.
async fn keys_of(call: &Call, index: &Index, reader: &Reader, identifiers: &[String]) -> Result<BTreeSet<String>> {
    let collection = &reader.source.collection;
    if collection.identifier == collection.key {
        return Ok(identifiers.iter().cloned().collect());
    }
    let (mut keys, found): (BTreeSet<_>, BTreeSet<_>) = reader.works(&[], identifiers).await?.into_iter().unzip();
    let rowless: Vec<_> = identifiers.iter().filter(|identifier| !found.contains(*identifier)).collect();
    let engine = call.engine()?;
    if !rowless.is_empty() && engine.exists(&index.name).await? {
        engine.refresh(&index.name).await?;
        let search = json!({"query": {"terms": {collection.identifier_field(): rowless}}, "_source": false});
        keys.extend(engine.scroll(&index.name, search).collect().await?.into_iter().map(|hit| hit.id));
    }
    Ok(keys)
}

async fn identifiers_of(call: &Call, index: &Index, reader: &Reader, keys: &[String]) -> Result<Vec<String>> {
    let collection = &reader.source.collection;
    if collection.identifier == collection.key {
        return Ok(keys.to_vec());
    }
    let (found, mut identifiers): (BTreeSet<_>, Vec<_>) = reader.works(keys, &[]).await?.into_iter().unzip();
    let rowless: Vec<_> = keys.iter().filter(|key| !found.contains(*key)).cloned().collect();
    let engine = call.engine()?;
    if !rowless.is_empty() && engine.exists(&index.name).await? {
        identifiers.extend(
            engine.get(&index.name, &rowless).await?.iter().filter_map(|hit| collection.identifier_of(&hit.document())),
        );
    }
    Ok(identifiers)
}
