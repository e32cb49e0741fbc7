//! Writes a batch to one index, from that index's own table.

use std::collections::BTreeSet;

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::document::version::Version;
use freshet_shared::fault::Fault;
use freshet_shared::indices::{Index, IndexState, ownership, stamps, write_keys_at};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::search::Pace;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Reader, Table};
use serde_json::json;

use super::claim::Batch;
use super::stored;
use crate::aliases;

/// The indices that take changes, and the table that the settings name now.
pub(super) struct Tables {
    pub indices: Vec<Index>,
    named: Option<u32>,
}

impl Tables {
    pub async fn read(session: &Session, collection: &Collection) -> Result<Self> {
        let indices = Index::targets(session, &collection.name).await?;
        Ok(Self { indices, named: Table::find_oid(session, &collection.table).await? })
    }

    /// Whether nothing that is searched, or about to be, is built from this table.
    pub fn is_staged(&self, table: u32) -> bool {
        let mut its_own = self.indices.iter().filter(|index| index.table == Some(table));
        self.named != Some(table) && its_own.all(|index| index.state != IndexState::Live)
    }

    /// Whether the application has moved on from this index's table to one that has an index of its own.
    fn is_superseded(&self, index: &Index) -> bool {
        let named_has_an_index = self.named.is_some() && self.indices.iter().any(|other| other.table == self.named);
        index.table != self.named && (index.state != IndexState::Live || named_has_an_index)
    }
}

/// Returns the identifiers to purge that came only as keys.
pub(super) async fn write(
    call: &Call,
    collection: &Collection,
    index: &Index,
    tables: &Tables,
    version: Version,
    batch: &Batch,
    pace: Pace,
) -> Result<Vec<String>> {
    if index.state == IndexState::Live && index.table != tables.named {
        count_skipped(call, index, batch, tables.named).await?;
    }
    let own = index.table.and_then(|table| batch.by_table.get(&table));
    if own.is_none() && batch.identifiers.is_empty() {
        return Ok(Vec::new());
    }
    let identifiers = Vec::from_iter(batch.identifiers.clone());
    let reader = match index.try_reader(call, collection, index.pin.as_ref()).await {
        // An old table that no longer fits the settings is as good as gone.
        Err(error) if tables.is_superseded(index) && matches!(Fault::of(&error), Some(Fault::Usage(_))) => None,
        other => other?,
    };
    let Some(mut reader) = reader else {
        if index.state == IndexState::Live {
            count_skipped(call, index, batch, index.table).await?;
        }
        if stored::moderate(call, collection, index, &identifiers).await? == ownership::Presence::Missing {
            handle_missing(call, collection, index).await?;
        }
        return Ok(Vec::new());
    };
    let mut keys = keys_of(call, index, &reader, &identifiers, pace).await?;
    let mut to_purge = Vec::new();
    if let Some(own) = own {
        keys.extend(own.keys.iter().cloned());
        if index.state == IndexState::Live {
            to_purge = identifiers_of(call, index, &reader, &Vec::from_iter(own.keys_to_purge.clone())).await?;
        }
    }
    let keys = Vec::from_iter(keys);
    if write_keys_at(pace, call, index, &mut reader, version, &keys).await?.index_is_gone {
        handle_missing(call, collection, index).await?;
    }
    stamps::void(&call.session().await?, index.id, &reader.source.key, &keys).await?;
    reader.close().await.map(|()| to_purge)
}

async fn handle_missing(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    match index.state {
        IndexState::Live => Err(ownership::deleted(collection, index)),
        // It has not been created yet, and its load will read these rows. If it was deleted, its run says so.
        IndexState::Building => Ok(()),
        _ => {
            tracing::warn!(index = index.name, "the index has been deleted, so it is retired");
            aliases::retire(&call.session().await?, index).await
        }
    }
}

/// Records the edits of `table` that the live index cannot take, because it is not built from that table, or no longer can be.
async fn count_skipped(call: &Call, index: &Index, batch: &Batch, table: Option<u32>) -> Result<()> {
    let Some(changes) = table.and_then(|table| batch.by_table.get(&table)) else { return Ok(()) };
    let sql = "INSERT INTO freshet.skipped_changes AS old (index_id, changes) VALUES ($1, $2)
               ON CONFLICT (index_id) DO UPDATE SET changes = old.changes + excluded.changes";
    call.session().await?.execute(sql, &[&index.id, &i64::try_from(changes.keys.len())?]).await.map(drop)
}

/// How many edits left the queue without reaching this index, while it was live.
pub async fn skipped_changes(session: &Session, index: &Index) -> Result<i64> {
    let sql = "SELECT coalesce(sum(changes), 0)::int8 FROM freshet.skipped_changes WHERE index_id = $1";
    session.value(sql, &[&index.id]).await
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
