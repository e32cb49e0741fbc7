//! Writes documents to one index, and records those that are refused. It touches Postgres and the
//! search engine.

use std::collections::HashSet;

use anyhow::{Result, ensure};

use super::compare::IndexComparer;
use super::ownership::{self, Presence};
use super::vectors::VectorUses;
use super::{IndexClients, field_facts};
use crate::document::version::Version;
use crate::postgres::Session;
use crate::refusal::Refusal;
use crate::search::{Batch, WriteMode, Written};
use crate::source::{ReadCursor, Reader, SourceQuery};
use crate::store::indices::Index;
use crate::store::refusals;

/// Writes to one index. It leaves the stamps to its caller.
#[derive(Clone, Copy)]
pub struct IndexWriter<'a> {
    clients: &'a IndexClients<'a>,
    index: &'a Index,
}

impl<'a> IndexWriter<'a> {
    /// It touches nothing yet.
    pub fn new(clients: &'a IndexClients<'a>, index: &'a Index) -> Self {
        Self { clients, index }
    }

    /// Indexes each of `keys` that has a document, and deletes every other. `version` must have
    /// been taken before `reader` was opened.
    pub async fn rewrite_keys(
        self,
        reader: &mut Reader,
        version: Version,
        keys: &[String],
        mode: WriteMode,
    ) -> Result<Written> {
        let presence =
            ownership::prepare_for_writes(self.clients, &reader.source.collection, self.index)
                .await?;
        if presence == Presence::Missing {
            return Ok(Written {
                index_is_gone: true,
                ..Written::default()
            });
        }

        if reader.source.collection.access.is_some() {
            reader.gone_fields =
                field_facts::gone(&self.clients.engine, &reader.source, self.index).await?;
        }

        let mut without_document: HashSet<&str> = keys.iter().map(String::as_str).collect();
        let mut cursor = ReadCursor::keys(keys);
        let mut written = Written::default();
        let mut refused_rows = Vec::new();
        let mut uses = VectorUses::of(reader);
        while let Some(mut page) = reader.next(&mut cursor).await? {
            refused_rows.append(&mut page.refused);
            let mut batch = Batch::new(version);
            for entry in &page.entries {
                without_document.remove(entry.key.as_str());
                batch.index(&entry.key, page.document(entry));
            }
            uses.add_page(&page);
            drop(page);
            if cursor.is_exhausted {
                without_document.iter().for_each(|key| batch.delete(key));
            }
            written.add(self.send(batch, mode).await?);
        }

        self.check(&reader.source, &written).await?;
        let session = self.clients.postgres.session().await?;
        self.record_refusals(&session, keys, &written, refused_rows)
            .await?;
        without_document
            .iter()
            .for_each(|key| uses.add_deleted(key));
        uses.record(&session, self.index.id, version).await?;
        self.delete_refused(version, &written).await?;
        if mode == WriteMode::Urgent && !written.refused.is_empty() {
            self.clients.engine.refresh(&self.index.name).await?;
        }
        Ok(written)
    }

    /// One bulk write, through the index's write alias. The caller has checked the index's owner.
    pub async fn send(self, batch: Batch, mode: WriteMode) -> Result<Written> {
        let time_left = self.clients.postgres.deadline().time_left();
        self.clients
            .engine
            .write(&self.index.write_alias(), batch, mode, time_left)
            .await
    }

    /// Fails if what went wrong with a write is the index's fault, and no document's.
    pub async fn check(self, source: &SourceQuery, written: &Written) -> Result<()> {
        // The index was there a moment ago, so it may be only its write alias that went.
        ensure!(
            !written.index_is_gone,
            "{} or its write alias was removed just now",
            self.index.name
        );
        if written.refused.is_empty() {
            return Ok(());
        }
        // After a column has changed its type, the mapping is at fault.
        IndexComparer::new(&self.clients.engine, self.index)
            .check_mapping(source)
            .await
    }

    /// Forgets older refusals of `written_keys`, and records those of the engine and of the reader.
    pub async fn record_refusals(
        self,
        session: &Session,
        written_keys: &[String],
        written: &Written,
        refused_rows: Vec<Refusal>,
    ) -> Result<()> {
        let mut refused = refused_rows;
        refused.extend(
            written
                .refused
                .iter()
                .map(|(key, reason)| Refusal::by_engine(key, reason)),
        );
        refusals::replace(session, self.index.id, written_keys, &refused).await?;
        if let Some(first) = refused.first() {
            tracing::warn!(
                index = self.index.name,
                rows = refused.len(),
                "{}; see `freshet status`",
                first.headline()
            );
        }
        Ok(())
    }

    /// Deletes the older copy of each refused document, since that is stale.
    pub async fn delete_refused(self, version: Version, written: &Written) -> Result<()> {
        let mut batch = Batch::new(version);
        for (key, _reason) in &written.refused {
            batch.delete(key);
        }
        self.send(batch, WriteMode::Change).await?;
        Ok(())
    }
}
