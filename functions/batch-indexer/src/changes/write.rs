//! Writes a batch to one index, from that index's own table. It touches Postgres and the engine.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use freshet_shared::document::version::Version;
use freshet_shared::fault::Fault;
use freshet_shared::indices::compare::IndexComparer;
use freshet_shared::indices::ownership::{self, Presence};
use freshet_shared::indices::{
    Index, IndexClients, IndexState, IndexWriter, Readers, stamps, take_version,
};
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::{WriteMode, Written};
use freshet_shared::settings::{Collection, OnSchemaChange};
use freshet_shared::source::{Reader, Table};
use freshet_shared::store::changes::{Caches, ChangeBatch, ChangeQueue, Lane};
use freshet_shared::store::{skipped_changes, source_states};
use serde_json::json;

use super::stored::StoredModeration;

/// The indices that take changes, and the version under which to write them.
pub(super) struct Targets {
    pub indices: Vec<Index>,
    version: Version,
    /// The table that the settings name now.
    named_table: Option<u32>,
}

impl Targets {
    /// Call it after the batch has been claimed. The version must be older than all that is read
    /// with it.
    pub async fn read(session: &Session, collection: &Collection) -> Result<Self> {
        let version = take_version(session).await?;
        let indices = Index::targets(session, &collection.name).await?;
        let named_table = Table::find_oid(session, &collection.table).await?;
        Ok(Self {
            indices,
            version,
            named_table,
        })
    }

    /// Whether each of them that is still a target has the same state and rules.
    pub async fn are_unchanged(&self, session: &Session, collection: &Collection) -> Result<bool> {
        for now in Index::targets(session, &collection.name).await? {
            let before = self.indices.iter().find(|before| before.id == now.id);
            if before.is_some_and(|before| before.state != now.state || before.pin != now.pin) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether nothing that is searched, or about to be, is built from this table.
    pub fn is_staged(&self, table: u32) -> bool {
        let mut its_own = self
            .indices
            .iter()
            .filter(|index| index.table == Some(table));
        self.named_table != Some(table) && its_own.all(|index| index.state != IndexState::Live)
    }

    /// Whether the application has moved on from this index's table to one that has an index of its
    /// own.
    fn is_superseded(&self, index: &Index) -> bool {
        let named = self.named_table;
        let named_has_an_index =
            named.is_some() && self.indices.iter().any(|other| other.table == named);
        index.table != named && (index.state != IndexState::Live || named_has_an_index)
    }
}

pub(super) struct BatchWriter<'a> {
    clients: IndexClients<'a>,
    readers: Readers<'a>,
    collection: &'a Collection,
    targets: &'a Targets,
    index: &'a Index,
    mode: WriteMode,
}

impl<'a> BatchWriter<'a> {
    pub fn new(
        delivery: &'a Delivery,
        collection: &'a Collection,
        targets: &'a Targets,
        index: &'a Index,
        mode: WriteMode,
    ) -> Result<Self> {
        Ok(Self {
            clients: IndexClients::of(delivery)?,
            readers: Readers::of(delivery)?,
            collection,
            targets,
            index,
            mode,
        })
    }

    /// Returns the identifiers to purge that came only as keys.
    pub async fn write(self, batch: &ChangeBatch) -> Result<Vec<String>> {
        let index = self.index;
        if index.table != self.targets.named_table {
            self.count_skipped(batch, self.targets.named_table).await?;
        }
        let own_changes = index.table.and_then(|table| batch.by_table.get(&table));
        if own_changes.is_none() && batch.identifiers.is_empty() {
            return Ok(Vec::new());
        }
        let identifiers = Vec::from_iter(batch.identifiers.clone());
        let Some(mut reader) = self.open_reader().await? else {
            self.count_skipped(batch, index.table).await?;
            self.moderate_without_a_table(&identifiers).await?;
            return Ok(Vec::new());
        };

        let mut keys = self.keys_of(&reader, &identifiers).await?;
        let mut to_purge = Vec::new();
        if let Some(changes) = own_changes {
            keys.extend(changes.keys.iter().cloned());
            if index.state == IndexState::Live {
                to_purge = self
                    .identifiers_of(&reader, &Vec::from_iter(changes.keys_to_purge.clone()))
                    .await?;
            }
        }

        let keys = Vec::from_iter(keys);
        let written = match self.rewrite(&mut reader, &keys).await {
            Err(error) if Fault::of(&error).is_some() && self.can_be_retired(&reader).await => {
                tracing::warn!(
                    index = index.name,
                    "the former index no longer fits its table, so it is retired"
                );
                index.retire(&self.session().await?).await?;
                return Ok(Vec::new());
            }
            other => other?,
        };
        if written.index_is_gone {
            self.handle_missing_index().await?;
        }
        let session = self.session().await?;
        stamps::void(&session, index.id, &reader.source.key, &keys).await?;
        source_states::note_writer(&session, index.id, &reader.source.query_hash()).await?;
        Ok(to_purge)
    }

    async fn rewrite(&self, reader: &mut Reader, keys: &[String]) -> Result<Written> {
        self.check_key(reader).await?;
        let writer = IndexWriter::new(&self.clients, self.index);
        writer
            .rewrite_keys(reader, self.targets.version, keys, self.mode)
            .await
    }

    /// Under another key, each write would add a second document for its row.
    async fn check_key(&self, reader: &Reader) -> Result<()> {
        let session = self.session().await?;
        if source_states::has_another_key(&session, self.index.id, &reader.source.key).await? {
            return Err(refused!(
                "{} was built with another key; run `freshet refresh {}`",
                self.index.name,
                self.collection.name
            ));
        }
        Ok(())
    }

    /// After a migration, the former index may never take another write. Nobody could roll back to
    /// it either.
    async fn can_be_retired(&self, reader: &Reader) -> bool {
        if self.index.state != IndexState::Former
            || self.collection.on_schema_change != OnSchemaChange::Follow
        {
            return false;
        }
        let fits = async {
            self.check_key(reader).await?;
            IndexComparer::new(&self.clients.engine, self.index)
                .check_mapping(&reader.source)
                .await
        };
        fits.await.is_err_and(|error| Fault::of(&error).is_some())
    }

    async fn session(&self) -> Result<Session> {
        self.clients.postgres.session().await
    }

    /// `None` where the index has no table.
    async fn open_reader(&self) -> Result<Option<Reader>> {
        let opened = self
            .readers
            .try_with_pin(self.collection, self.index, self.index.pin.as_ref())
            .await;
        let is_wrong_usage = opened
            .as_ref()
            .is_err_and(|error| matches!(Fault::of(error), Some(Fault::Usage(_))));
        // An old table that no longer fits the settings counts as gone.
        if is_wrong_usage && self.targets.is_superseded(self.index) {
            Ok(None)
        } else {
            opened
        }
    }

    async fn moderate_without_a_table(&self, identifiers: &[String]) -> Result<()> {
        let moderation = StoredModeration::new(&self.clients, self.collection);
        match moderation
            .in_index_without_a_table(self.index, identifiers)
            .await?
        {
            Presence::Exists => Ok(()),
            Presence::Missing => self.handle_missing_index().await,
        }
    }

    async fn handle_missing_index(&self) -> Result<()> {
        match self.index.state {
            IndexState::Live => Err(ownership::deleted(self.collection, self.index)),
            // It has not been created yet, and its load will read these rows. If it was deleted,
            // its run says so.
            IndexState::Building => Ok(()),
            _ => {
                tracing::warn!(
                    index = self.index.name,
                    "the index has been deleted, so it is retired"
                );
                self.index.retire(&self.session().await?).await
            }
        }
    }

    /// Records that the index does not get the batch's edits of `table`, if it is live or a rollback could
    /// make it so.
    async fn count_skipped(&self, batch: &ChangeBatch, table: Option<u32>) -> Result<()> {
        match table.and_then(|table| batch.by_table.get(&table)) {
            Some(changes) if matches!(self.index.state, IndexState::Live | IndexState::Former) => {
                skipped_changes::add(&self.session().await?, self.index.id, changes.keys.len())
                    .await
            }
            _ => Ok(()),
        }
    }

    /// The table knows an identifier's key, unless the row has been deleted. Then only the index
    /// does.
    async fn keys_of(&self, reader: &Reader, identifiers: &[String]) -> Result<BTreeSet<String>> {
        if self.collection.identifier == self.collection.key {
            return Ok(identifiers.iter().cloned().collect());
        }
        let mut keys = BTreeSet::new();
        let mut without_row: BTreeSet<String> = identifiers.iter().cloned().collect();
        for row in reader.find_by_identifiers(identifiers).await? {
            without_row.remove(&row.identifier);
            keys.insert(row.key);
        }
        if without_row.is_empty() || !self.clients.engine.exists(&self.index.name).await? {
            return Ok(keys);
        }
        if self.mode == WriteMode::Urgent {
            // A busy engine takes seconds to refresh, so first try the index as the last drain left
            // it.
            keys.extend(self.take_keys_from_index(&mut without_row).await?);
        }
        if !without_row.is_empty() {
            self.clients.engine.refresh(&self.index.name).await?;
            keys.extend(self.take_keys_from_index(&mut without_row).await?);
        }
        Ok(keys)
    }

    /// Searches for the identifiers' documents, and removes those that it finds from the set.
    async fn take_keys_from_index(
        &self,
        identifiers: &mut BTreeSet<String>,
    ) -> Result<Vec<String>> {
        let field = self.collection.identifier_field();
        let search = json!({"query": {"terms": {field: identifiers}}, "_source": field});
        let mut keys = Vec::new();
        for hit in self
            .clients
            .engine
            .scroll(&self.index.name, search)
            .collect()
            .await?
        {
            if let Some(identifier) = self.collection.identifier_of(&hit.document()) {
                identifiers.remove(&identifier);
            }
            keys.push(hit.id);
        }
        Ok(keys)
    }

    /// Returns the identifiers of the keys that have a row, and queues those that only the stored
    /// documents still have.
    async fn identifiers_of(&self, reader: &Reader, keys: &[String]) -> Result<Vec<String>> {
        if self.collection.identifier == self.collection.key {
            return Ok(keys.to_vec());
        }
        let rows = reader.find_by_keys(keys).await?;
        let current = BTreeMap::from_iter(rows.iter().map(|row| (&row.key, &row.identifier)));
        let engine = &self.clients.engine;
        if !keys.is_empty() && engine.exists(&self.index.name).await? {
            let mut last_known = Vec::new();
            for hit in engine.get(&self.index.name, keys).await? {
                let stored = self.collection.identifier_of(&hit.document());
                last_known.extend(stored.filter(|stored| current.get(&hit.id) != Some(&stored)));
            }
            // Queued on their own, because once the documents are written a retry could not find
            // them.
            let queue = ChangeQueue::of(&self.collection.name);
            queue
                .add_identifiers(
                    &self.session().await?,
                    Lane::Edits,
                    Caches::Purge,
                    &last_known,
                )
                .await?;
        }
        Ok(rows.into_iter().map(|row| row.identifier).collect())
    }
}
