//! Writes claimed changes to every index that takes them, then queues their invalidation.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use freshet_shared::changes::{Change, Lane};
use freshet_shared::document::version::Version;
use freshet_shared::fault::Fault;
use freshet_shared::indices::{Index, IndexState, stamps, take_version, write_keys_at};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::Call;
use freshet_shared::search::Pace;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Reader, Table};
use serde_json::json;

use super::claim::Claimed;
use super::detached;
use crate::aliases;

/// Returns the error of an index that serves no searches, if one failed. The others have the changes all the same.
pub(super) async fn apply(
    call: &Call,
    claim: &Transaction,
    collection: &Collection,
    claimed: &Claimed,
    urgent: bool,
) -> Result<Option<anyhow::Error>> {
    if !claimed.identifiers_to_purge.is_empty() {
        aliases::adopt(call, collection).await?;
    }
    let named = Table::find(claim, &collection.table).await?.map(|table| table.oid);
    loop {
        let version = take_version(claim).await?;
        let targets = Index::targets(claim, &collection.name).await?;
        // Edits to a staging table are in no cache yet.
        let is_staged = |table: u32| {
            let is_its_own = |index: &&Index| index.table == Some(table);
            named != Some(table) && targets.iter().filter(is_its_own).all(|index| index.state != IndexState::Live)
        };
        let served = claimed.by_table.iter().filter(|(table, _)| !is_staged(**table));
        let mut to_purge = claimed.identifiers_to_purge.clone();
        to_purge.extend(served.flat_map(|(_, changes)| changes.identifiers_to_purge.iter().cloned()));

        let (serving, others): (Vec<_>, Vec<_>) =
            targets.iter().partition(|index| matches!(index.state, IndexState::Live | IndexState::Held));
        // Searches must show the change before any cache is emptied.
        for index in serving {
            let pace = if urgent { Pace::Urgent } else { Pace::Change };
            to_purge.extend(write(call, collection, index, version, claimed, named, pace).await?);
            // A refresh for each batch of a backlog would leave the engine many small segments to merge.
            let next_batch_refreshes = claimed.is_amid_bulk && to_purge.is_empty();
            if !urgent && !next_batch_refreshes {
                call.engine()?.refresh(&index.name).await?;
            }
        }
        call.invalidate(&collection.name, &Vec::from_iter(to_purge), urgent).await?;
        let mut behind = None;
        for index in others {
            let written = write(call, collection, index, version, claimed, named, Pace::Change).await;
            behind = behind.or(written.with_context(|| format!("cannot write to {}", index.name)).err());
        }

        // An index that went live meanwhile, or whose rules a reprocess changed, needs it all again.
        let now = Index::targets(claim, &collection.name).await?;
        let is_as_before =
            |old: &Index, new: &Index| old.id != new.id || (old.state, &old.pin) == (new.state, &new.pin);
        if now.iter().all(|new| targets.iter().all(|old| is_as_before(old, new))) {
            return Ok(behind);
        }
    }
}

/// Returns the identifiers to purge that came only as keys. `named` is the table that the settings name now.
async fn write(
    call: &Call,
    collection: &Collection,
    index: &Index,
    version: Version,
    claimed: &Claimed,
    named: Option<u32>,
    pace: Pace,
) -> Result<Vec<String>> {
    let own = index.table.and_then(|table| claimed.by_table.get(&table));
    if own.is_none() && claimed.identifiers.is_empty() {
        return Ok(Vec::new());
    }
    let identifiers = Vec::from_iter(claimed.identifiers.clone());
    let reader = match index.try_reader(call, collection, index.pin.as_ref()).await {
        // An old table that no longer fits the settings is as good as gone.
        Err(error) if index.table != named && matches!(Fault::of(&error), Some(Fault::Usage(_))) => None,
        other => other?,
    };
    let Some(mut reader) = reader else {
        return detached::moderate(call, collection, index, version, &identifiers).await.map(|()| Vec::new());
    };
    let (mut keys, mut to_purge) = (keys_of(call, index, &reader, &identifiers, pace).await?, Vec::new());
    if let Some(own) = own {
        keys.extend(own.keys.iter().cloned());
        if index.state == IndexState::Live {
            to_purge = identifiers_of(call, index, &reader, &Vec::from_iter(own.keys_to_purge.clone())).await?;
        }
    }
    let keys = Vec::from_iter(keys);
    let written = write_keys_at(pace, call, index, &mut reader, version, &keys).await?;
    if written.index_is_gone && index.state != IndexState::Building {
        tracing::warn!(index = index.name, "the index has been deleted, so it takes no changes");
    }
    stamps::void(&call.session().await?, index.id, &reader.source.key, &keys).await?;
    reader.close().await.map(|()| to_purge)
}

/// The table knows a work's key unless the host has deleted the row; then only the index does.
async fn keys_of(
    call: &Call,
    index: &Index,
    reader: &Reader,
    identifiers: &[String],
    pace: Pace,
) -> Result<BTreeSet<String>> {
    let collection = &reader.source.collection;
    if collection.identifier == collection.key {
        return Ok(identifiers.iter().cloned().collect());
    }
    let (mut keys, found): (BTreeSet<_>, BTreeSet<_>) = reader.works(&[], identifiers).await?.into_iter().unzip();
    let mut rowless: BTreeSet<_> = identifiers.iter().filter(|identifier| !found.contains(*identifier)).collect();
    let engine = call.engine()?;
    // A busy engine takes seconds to refresh, so a decision first tries the index as the last drain left it.
    for refresh_first in (pace == Pace::Urgent).then_some(false).into_iter().chain([true]) {
        if rowless.is_empty() || !engine.exists(&index.name).await? {
            break;
        }
        if refresh_first {
            engine.refresh(&index.name).await?;
        }
        let field = collection.identifier_field();
        let search = json!({"query": {"terms": {field: rowless}}, "_source": field});
        for hit in engine.scroll(&index.name, search).collect().await? {
            collection.identifier_of(&hit.document()).map(|identifier| rowless.remove(&identifier));
            keys.insert(hit.id);
        }
    }
    Ok(keys)
}

async fn identifiers_of(call: &Call, index: &Index, reader: &Reader, keys: &[String]) -> Result<Vec<String>> {
    let collection = &reader.source.collection;
    if collection.identifier == collection.key {
        return Ok(keys.to_vec());
    }
    let (found, identifiers): (BTreeSet<_>, Vec<_>) = reader.works(keys, &[]).await?.into_iter().unzip();
    let rowless: Vec<_> = keys.iter().filter(|key| !found.contains(*key)).cloned().collect();
    let engine = call.engine()?;
    if !rowless.is_empty() && engine.exists(&index.name).await? {
        // Queued on their own, because once the documents are deleted a retry could not find them.
        let hits = engine.get(&index.name, &rowless).await?;
        let last_known: Vec<_> = hits.iter().filter_map(|hit| collection.identifier_of(&hit.document())).collect();
        let change = Change { collection: &collection.name, lane: Lane::Edits, purge: true };
        change.queue_identifiers(&call.session().await?, &last_known).await?;
    }
    Ok(identifiers)
}
