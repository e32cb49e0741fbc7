//! Makes one of the engine's indices show the decisions that Postgres holds. It touches Postgres
//! and the search engine.
//!
//! A stored document is deleted, or written again whole with other flags. Then it is looked up
//! again, so that a write which had no effect is an error.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use freshet_shared::document::version::Version;
use freshet_shared::indices::ownership::{self, Presence};
use freshet_shared::indices::{Index, IndexClients, take_version, write_alias};
use freshet_shared::search::{Batch, Placement, Versioning, WriteMode};
use freshet_shared::settings::Collection;

use super::find;
use super::flags::{self, ModerationFlags, Scope};
use crate::store::{self, StoredDocument};

/// Somebody else's index remembers a delete for only 60 seconds by default.
const FOREIGN_READ_LIFETIME: Duration = Duration::from_secs(30);
const MAX_WRITES: usize = 3;

/// An index that freshet did not make may consist of several.
pub(super) struct Part<'a> {
    pub clients: &'a IndexClients<'a>,
    pub collection: &'a Collection,
    pub index: &'a Index,
    pub name: &'a str,
    pub scope: Scope,
}

/// What Postgres and the index hold, read under one version.
struct Reading {
    version: Version,
    /// By identifier, and only those within the scope.
    flags: HashMap<String, ModerationFlags>,
    /// Only those that have an entry in `flags`.
    documents: Vec<StoredDocument>,
    earlier_writes: usize,
}

impl Part<'_> {
    /// Returns the identifiers whose decision it now shows, or `None` if the index does not exist.
    pub async fn moderate(&self, identifiers: &[String]) -> Result<Option<BTreeSet<String>>> {
        if ownership::prepare_part(self.clients, self.collection, self.index, self.name).await?
            == Presence::Missing
        {
            return Ok(None);
        }
        if self.index.foreign_aliases.is_some() {
            find::check_findable(&self.clients.engine, self.collection, self.name).await?;
        }
        let mut writes = 0;
        loop {
            let reading = self.read(identifiers, writes).await?;
            let due = reading.due(self.collection);
            let Some(example) = due.first() else {
                return Ok(Some(reading.shown()));
            };
            if writes == MAX_WRITES {
                bail!(
                    "{} does not show the decision on {:?}, though it took the write",
                    self.name,
                    example.identifier
                );
            }
            self.write(&reading, &due).await?;
            writes += 1;
        }
    }

    async fn read(&self, identifiers: &[String], earlier_writes: usize) -> Result<Reading> {
        let IndexClients {
            postgres, engine, ..
        } = self.clients;
        let number = take_version(&postgres.session().await?).await?.number;
        let version = Version::new(number, SystemTime::now() + FOREIGN_READ_LIFETIME);
        let mut flags = flags::read(
            postgres,
            self.clients.settings,
            self.collection,
            identifiers,
            self.scope,
        )
        .await?;
        flags.retain(|_, flags| self.scope.covers(flags));

        engine.refresh(self.name).await?;
        let mut documents =
            find::by_identifier(engine, self.collection, self.name, identifiers).await?;
        if self.scope == Scope::Everything {
            let present: BTreeSet<String> = documents
                .iter()
                .map(|document| document.id.clone())
                .collect();
            let parked = store::find_parked(
                &postgres.session().await?,
                self.index.id,
                self.name,
                identifiers,
            )
            .await?;
            documents.extend(
                parked
                    .into_iter()
                    .filter(|document| !present.contains(&document.id)),
            );
        }
        documents.retain(|document| flags.contains_key(&document.identifier));
        Ok(Reading {
            version,
            flags,
            documents,
            earlier_writes,
        })
    }

    async fn write(&self, reading: &Reading, documents: &[&StoredDocument]) -> Result<()> {
        let IndexClients {
            postgres, engine, ..
        } = self.clients;
        let mut batch = Batch::new(reading.version);
        for document in documents {
            let placement = Placement {
                routing: document.routing.as_deref(),
                versioning: self.versioning(reading, document),
            };
            let flags = reading.flags[&document.identifier];
            let has_source = document.source.is_object();
            if flags.is_deindexed {
                if self.scope == Scope::Everything && has_source {
                    store::park(
                        &postgres.session().await?,
                        self.index.id,
                        self.name,
                        document,
                    )
                    .await?;
                }
                batch.place(&document.id, None, &placement);
            } else {
                ensure!(
                    has_source,
                    "{} does not store its documents, so none can be marked",
                    self.name
                );
                let flagged = flags.applied_to(&document.source, self.collection);
                batch.place(
                    &document.id,
                    Some(flagged.to_string().as_bytes()),
                    &placement,
                );
            }
        }
        let time_left = postgres.deadline().time_left();
        let written = engine
            .write(&write_alias(self.name), batch, WriteMode::Change, time_left)
            .await?;
        ensure!(
            written.refused.is_empty(),
            "{} refused {} of its own documents",
            self.name,
            written.refused.len()
        );
        Ok(())
    }

    /// If an earlier write to somebody else's index had no effect, its owner uses higher versions.
    fn versioning(&self, reading: &Reading, document: &StoredDocument) -> Versioning {
        if reading.earlier_writes == 0 || self.index.foreign_aliases.is_none() {
            return Versioning::OfTheRead;
        }
        match document.version {
            Some(stored) if stored < reading.version.number => Versioning::OfTheRead,
            Some(stored) => Versioning::Above(stored),
            None => Versioning::Unversioned,
        }
    }
}

impl Reading {
    /// The first write covers every stored document, so that no older write still under way can
    /// land on one.
    fn due(&self, collection: &Collection) -> Vec<&StoredDocument> {
        let is_due = |document: &&StoredDocument| {
            let is_unwritten = self.earlier_writes == 0 && document.version.is_some();
            is_unwritten || !self.flags[&document.identifier].are_shown_by(document, collection)
        };
        self.documents.iter().filter(is_due).collect()
    }

    /// For when nothing is due. A row that should have a document, and has none, is not shown.
    fn shown(&self) -> BTreeSet<String> {
        let deindexed = self
            .flags
            .iter()
            .filter(|(_, flags)| flags.is_deindexed)
            .map(|(identifier, _)| identifier);
        let found = self.documents.iter().map(|document| &document.identifier);
        deindexed.chain(found).cloned().collect()
    }
}
