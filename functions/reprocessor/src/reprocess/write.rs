//! Writes the documents that differ, and has those whose visibility changed taken out of the
//! caches. It touches Postgres, the search engine and the queues.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::document::version::Version;
use freshet_shared::indices::compare::{CHUNK, Difference, IndexComparer};
use freshet_shared::indices::{Index, IndexClients, IndexWriter, ownership, stamps, take_version};
use freshet_shared::internal::stored_vectors::{VectorUses, differences_and_uses};
use freshet_shared::ledger::Run;
use freshet_shared::message::Urgency;
use freshet_shared::postgres::{Postgres, Session};
use freshet_shared::refusal::Refusal;
use freshet_shared::refused;
use freshet_shared::runtime::Queues;
use freshet_shared::search::{Batch, WriteMode};
use freshet_shared::source::{Reader, SourceQuery};
use freshet_shared::store::changes::{Caches, ChangeQueue, ChangedRows, Lane};
use freshet_shared::store::owed_invalidations::{self, Owed};
use freshet_shared::store::refusals;

use super::params::Purges;

/// By key, as the range's own read built them.
pub(super) type Digests = HashMap<String, u64>;

/// What a write does to the stamps of the ranges that it reaches.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OtherStamps {
    /// The write is part of making a stamp.
    Keep,
    Void,
}

pub(super) struct Writer<'a> {
    clients: &'a IndexClients<'a>,
    queues: &'a Queues,
    run: &'a Run,
    index: &'a Index,
    other_stamps: OtherStamps,
    purges: Purges,
    /// The ids of its owed invalidations.
    owed: Vec<i64>,
    pub counts: Counts,
    /// A row changed between two reads, so the checksum does not describe what the index holds.
    pub rows_changed: bool,
}

impl<'a> Writer<'a> {
    pub fn new(
        clients: &'a IndexClients<'a>,
        queues: &'a Queues,
        run: &'a Run,
        index: &'a Index,
        other_stamps: OtherStamps,
        purges: Purges,
    ) -> Self {
        Self {
            clients,
            queues,
            run,
            index,
            other_stamps,
            purges,
            owed: Vec::new(),
            counts: Counts::default(),
            rows_changed: false,
        }
    }

    /// Reads `keys` again under a version of their own, and writes those that differ.
    ///
    /// With `first_read`, a row that it lacks is left to its own range.
    pub async fn rewrite_differing(
        &mut self,
        reader: &mut Reader,
        keys: &[String],
        first_read: Option<&Digests>,
    ) -> Result<()> {
        for keys in keys.chunks(CHUNK) {
            let session = self.clients.postgres.session().await?;
            let version = take_version(&session).await?;
            if !self.run.is_running(&session).await? {
                return Err(refused!("the run has ended"));
            }
            let comparer = IndexComparer::new(&self.clients.engine, self.index);
            let mut uses = VectorUses::of(reader);
            let mut differences = differences_and_uses(comparer, reader, keys, &mut uses).await?;
            if let Some(digests) = first_read {
                differences.retain(|difference| {
                    difference.wanted.is_none() || digests.contains_key(&difference.key)
                });
                self.rows_changed |= !differences
                    .iter()
                    .all(|difference| is_as_first_read(difference, digests));
            }
            let deletes = differences
                .iter()
                .filter(|difference| difference.wanted.is_none())
                .count();
            self.counts.add("documents_deleted", deletes);
            self.counts
                .add("documents_written", differences.len() - deletes);
            if !self.run.dry_run && !differences.is_empty() {
                self.write(&session, &reader.source, version, &differences)
                    .await?;
                let written: HashSet<&str> =
                    differences.iter().map(|each| each.key.as_str()).collect();
                uses.retain(|key| written.contains(key));
                uses.record(&session, self.index.id, version).await?;
            }
        }
        Ok(())
    }

    /// Makes the writes searchable, then queues the invalidations that they owe.
    pub async fn flush_invalidations(&self) -> Result<()> {
        if self.owed.is_empty() {
            return Ok(());
        }
        self.clients.engine.refresh(&self.index.name).await?;
        let session = self.clients.postgres.session().await?;
        let identifiers = owed_invalidations::identifiers(&session, &self.owed).await?;
        self.queues
            .invalidate(&self.run.collection, &identifiers, Urgency::Ordinary)
            .await?;
        owed_invalidations::delete(&session, &self.owed).await
    }

    /// Counts and records the rows that the reader refused.
    pub async fn record_refused_rows(&mut self, refused: &[Refusal]) -> Result<()> {
        for refusal in refused {
            self.counts.add(
                if refusal.is_indexed {
                    "repeated_keys"
                } else {
                    "refused"
                },
                1,
            );
        }
        if self.run.dry_run {
            return Ok(());
        }
        refusals::replace(
            &self.clients.postgres.session().await?,
            self.index.id,
            &[],
            refused,
        )
        .await
    }

    async fn write(
        &mut self,
        session: &Session,
        source: &SourceQuery,
        version: Version,
        differences: &[Difference],
    ) -> Result<()> {
        let collection = &self.run.collection;
        ownership::require_writable(self.clients, &source.collection, self.index).await?;
        let purges_all = self.purges == Purges::AndEveryWrite;
        let to_purge = differences
            .iter()
            .filter(|difference| purges_all || difference.changes_visibility);
        let owed = Owed {
            table: source.table.oid,
            keys: differences
                .iter()
                .map(|difference| difference.key.clone())
                .collect(),
            identifiers: to_purge
                .filter_map(|difference| difference.identifier.clone())
                .collect(),
        };
        // Recorded before the write, so that a crash in between loses no invalidation.
        self.owed
            .push(owed_invalidations::add(session, collection, &owed).await?);

        let writer = IndexWriter::new(self.clients, self.index);
        let written = writer
            .send(batch_of(differences, version), WriteMode::Load)
            .await?;
        writer.check(source, &written).await?;
        writer
            .record_refusals(session, &owed.keys, &written, Vec::new())
            .await?;
        writer.delete_refused(version, &written).await?;
        if !written.refused.is_empty() {
            self.counts.add("refused", written.refused.len());
        }

        if self.other_stamps == OtherStamps::Void {
            stamps::void(session, self.index.id, &source.key, &owed.keys).await?;
        }
        if !self.run.is_running(session).await? {
            // A newer run, with newer rules, may have passed these rows before this write landed.
            ChangeQueue::of(collection)
                .add_keys(session, Lane::Edits, Caches::Purge, owed.table, &owed.keys)
                .await?;
        }
        Ok(())
    }
}

fn is_as_first_read(difference: &Difference, first_read: &Digests) -> bool {
    let digest_now = difference.wanted.as_ref().map(|(_document, digest)| digest);
    digest_now == first_read.get(&difference.key)
}

fn batch_of(differences: &[Difference], version: Version) -> Batch {
    let mut batch = Batch::new(version);
    for Difference { key, wanted, .. } in differences {
        match wanted {
            Some((document, _digest)) => batch.index(key, document),
            None => batch.delete(key),
        }
    }
    batch
}

/// Turns what killed workers left into queued changes, since their writes may or may not have
/// landed, or may land yet. Returns whether there was any.
pub(super) async fn queue_leftovers(postgres: &Postgres, collection: &str) -> Result<bool> {
    let transaction = postgres.begin_short().await?;
    let leftovers = owed_invalidations::take_all(&transaction, collection).await?;
    for Owed {
        table,
        keys,
        identifiers,
    } in &leftovers
    {
        let caches = if identifiers.is_empty() {
            Caches::Keep
        } else {
            Caches::Purge
        };
        let rows = ChangedRows {
            table: Some(*table),
            keys,
            identifiers,
        };
        ChangeQueue::of(collection)
            .add(&transaction, Lane::Edits, caches, rows)
            .await?;
    }
    transaction.commit().await?;
    Ok(!leftovers.is_empty())
}
