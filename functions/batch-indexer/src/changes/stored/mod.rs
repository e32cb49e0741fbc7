//! Moderation of an index's stored documents, for when no row can be read: its table is gone, is out of reach just now,
//! or was never ours.
//!
//! The stored document is deleted, or written again whole with the flags that Postgres holds. Then it is looked up again,
//! so that a write which had no effect is an error.

mod find;
mod flags;
mod parked;

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use freshet_shared::document::version::Version;
use freshet_shared::indices::ownership::{self, Presence};
use freshet_shared::indices::{Index, IndexState, take_version, write_alias};
use freshet_shared::runtime::Call;
use freshet_shared::search::{Batch, Pace, Placement, Versioning};
use freshet_shared::settings::Collection;

use self::find::StoredDocument;
use self::flags::Flags;
use crate::aliases;

/// Somebody else's index remembers a delete for only 60 seconds by default.
const FOREIGN_READ_LIFETIME: Duration = Duration::from_secs(30);

const MAX_WRITES: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    /// The index has no table, so a deindexed document is parked, for a restore to put back.
    Everything,
    OnlyDeindexing,
    OnlyFlags,
}

/// One of the engine's indices. An index that freshet did not make may be made of several.
struct Part<'a> {
    call: &'a Call,
    collection: &'a Collection,
    index: &'a Index,
    name: &'a str,
}

/// For an index that has no table.
pub(super) async fn moderate(
    call: &Call,
    collection: &Collection,
    index: &Index,
    identifiers: &[String],
) -> Result<Presence> {
    let mut presence = Presence::Exists;
    for part in parts(call, collection, index).filter(|_| !identifiers.is_empty()) {
        if part.moderate(identifiers, Scope::Everything).await?.is_none() && part.name == index.name {
            presence = Presence::Missing;
        }
    }
    Ok(presence)
}

/// For the live index, while its rows cannot be read. Returns the works whose decision searches now show.
pub(super) async fn moderate_live(call: &Call, collection: &Collection, identifiers: &[String]) -> Result<Vec<String>> {
    aliases::look(call, collection).await?.require_ours()?;
    let live = Index::in_state(&call.session().await?, &collection.name, IndexState::Live).await?;
    let Some(index) = live.filter(|index| index.pin.is_some() && !identifiers.is_empty()) else {
        return Ok(Vec::new());
    };
    let part = Part { call, collection, index: &index, name: &index.name };
    let mut shown = part.moderate(identifiers, Scope::OnlyDeindexing).await?.unwrap_or_default();
    let rest: Vec<String> = identifiers.iter().filter(|identifier| !shown.contains(*identifier)).cloned().collect();
    if !rest.is_empty() {
        // An index can refuse documents and still take deletes.
        match part.moderate(&rest, Scope::OnlyFlags).await {
            Ok(flagged) => shown.extend(flagged.unwrap_or_default()),
            Err(error) => tracing::debug!(error = format!("{error:#}"), "the stored flags could not be changed"),
        }
    }
    Ok(Vec::from_iter(shown))
}

/// Fails unless a decision could find its work in whatever somebody else has put behind `alias`.
pub async fn check_adoptable(call: &Call, collection: &Collection, alias: &str) -> Result<()> {
    aliases::look(call, collection).await?.require_ours()?;
    find::check_findable(call, collection, alias).await
}

fn parts<'a>(call: &'a Call, collection: &'a Collection, index: &'a Index) -> impl Iterator<Item = Part<'a>> {
    let foreign = index.foreign_aliases.iter().flatten().map(|link| link.index.as_str());
    let names: BTreeSet<&str> = foreign.chain([index.name.as_str()]).collect();
    let parts: Vec<_> = names.into_iter().map(|name| Part { call, collection, index, name }).collect();
    parts.into_iter()
}

impl Part<'_> {
    /// Returns the works that it now shows rightly, or `None` if it does not exist.
    async fn moderate(&self, identifiers: &[String], scope: Scope) -> Result<Option<BTreeSet<String>>> {
        self.index.require_alias_of(self.collection)?;
        if ownership::prepare_part(self.call, self.collection, self.index, self.name).await? == Presence::Missing {
            return Ok(None);
        }
        if self.index.foreign_aliases.is_some() {
            find::check_findable(self.call, self.collection, self.name).await?;
        }
        let engine = self.call.engine()?;
        for writes in 0..=MAX_WRITES {
            let number = take_version(&self.call.session().await?).await?.number;
            let version = Version::new(number, SystemTime::now() + FOREIGN_READ_LIFETIME);
            let flags = flags::read(self.call, self.collection, identifiers, scope).await?;
            engine.refresh(self.name).await?;
            let documents = self.documents(identifiers, scope).await?;

            // The first write covers every document, so that no older write still under way can land on one.
            let is_due = |document: &&StoredDocument| {
                let Some(flags) = flags.get(&document.identifier).filter(|flags| scope.covers(flags)) else {
                    return false;
                };
                (writes == 0 && document.version.is_some()) || !flags.are_shown_by(document, self.collection)
            };
            let due: Vec<&StoredDocument> = documents.iter().filter(is_due).collect();
            let Some(example) = due.first() else {
                let found: BTreeSet<&String> = documents.iter().map(|document| &document.identifier).collect();
                let is_shown = |(identifier, flags): &(&String, &Flags)| {
                    scope.covers(flags) && (flags.is_deindexed || found.contains(identifier))
                };
                return Ok(Some(flags.iter().filter(is_shown).map(|(identifier, _)| identifier.clone()).collect()));
            };
            if writes == MAX_WRITES {
                bail!("{} does not show the decision on {:?}, though it took the write", self.name, example.identifier);
            }
            self.write(&due, &flags, version, writes > 0, scope).await?;
        }
        unreachable!("the last turn returns")
    }

    async fn documents(&self, identifiers: &[String], scope: Scope) -> Result<Vec<StoredDocument>> {
        let mut documents = find::by_identifier(self.call, self.collection, self.name, identifiers).await?;
        if scope == Scope::Everything {
            let present: BTreeSet<String> = documents.iter().map(|document| document.id.clone()).collect();
            let parked = parked::find(&self.call.session().await?, self.index, self.name, identifiers).await?;
            documents.extend(parked.into_iter().filter(|document| !present.contains(&document.id)));
        }
        Ok(documents)
    }

    /// `is_repeat` means that an earlier write lost to a higher version, which the index's owner must have set.
    async fn write(
        &self,
        documents: &[&StoredDocument],
        flags: &HashMap<String, Flags>,
        version: Version,
        is_repeat: bool,
        scope: Scope,
    ) -> Result<()> {
        let mut batch = Batch::new(version);
        for document in documents {
            let versioning = match document.version {
                _ if !is_repeat || self.index.foreign_aliases.is_none() => Versioning::OfTheRead,
                Some(stored) if stored < version.number => Versioning::OfTheRead,
                Some(stored) => Versioning::Above(stored),
                None => Versioning::Unversioned,
            };
            let placement = Placement { routing: document.routing.as_deref(), versioning };
            let flags = flags[&document.identifier];
            if flags.is_deindexed {
                if scope == Scope::Everything && document.source.is_object() {
                    parked::add(&self.call.session().await?, self.index, self.name, document).await?;
                }
                batch.place(&document.id, None, &placement);
            } else {
                ensure!(
                    document.source.is_object(),
                    "{} does not store its documents, so none can be marked",
                    self.name
                );
                let flagged = flags.applied_to(&document.source, self.collection);
                batch.place(&document.id, Some(flagged.to_string().as_bytes()), &placement);
            }
        }
        let written =
            self.call.engine()?.write(&write_alias(self.name), batch, Pace::Change, self.call.time_left()).await?;
        ensure!(written.refused.is_empty(), "{} refused {} of its own documents", self.name, written.refused.len());
        Ok(())
    }
}

impl Scope {
    fn covers(self, flags: &Flags) -> bool {
        match self {
            Self::Everything => true,
            Self::OnlyDeindexing => flags.is_deindexed,
            Self::OnlyFlags => !flags.is_deindexed,
        }
    }
}
