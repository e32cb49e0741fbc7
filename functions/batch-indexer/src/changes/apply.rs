//! Writes a batch to the index that is searched, queues its invalidation, and then writes it to the others.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use freshet_shared::changes::Lane;
use freshet_shared::document::version::Version;
use freshet_shared::indices::{Index, IndexState, take_version};
use freshet_shared::runtime::Call;
use freshet_shared::search::Pace;
use freshet_shared::settings::Collection;

use super::claim::{self, Batch};
use super::drain::Urgency;
use super::write::{self, Tables};
use crate::aliases::{self, Standing};
use crate::orphans;

/// How long the next decision waits for an index that serves no searches. After that, this one is deferred.
const URGENT_PATIENCE: Duration = Duration::from_secs(3);

pub(super) enum Applied {
    Everywhere,
    /// An index that serves no searches failed with this error.
    OnlyWhereSearched(anyhow::Error),
}

pub(super) async fn apply(call: &Call, collection: &Collection, batch: &Batch, urgency: Urgency) -> Result<Applied> {
    let going_live = check_the_alias(call, collection, batch).await?;
    loop {
        let session = call.session().await?;
        let version = take_version(&session).await?;
        let tables = Tables::read(&session, collection).await?;
        let is_searched = |index: &&Index| index.state == IndexState::Live || Some(index.id) == going_live;
        let (searched, others): (Vec<&Index>, Vec<&Index>) = tables.indices.iter().partition(is_searched);
        let round = Round { call, collection, batch, urgency, version, tables: &tables };

        let to_purge = round.write_searched(&searched).await?;
        call.invalidate(&collection.name, &Vec::from_iter(to_purge), urgency == Urgency::Urgent).await?;
        let mut applied = Applied::Everywhere;
        for index in others {
            if let Err(error) = round.write_unsearched(index).await {
                applied = Applied::OnlyWhereSearched(error);
            }
        }

        // An index that went live meanwhile, or whose rules a reprocess changed, needs it all again.
        let now = Index::targets(&session, &collection.name).await?;
        let is_as_before =
            |old: &Index, new: &Index| old.id != new.id || (old.state, &old.pin) == (new.state, &new.pin);
        if now.iter().all(|new| tables.indices.iter().all(|old| is_as_before(old, new))) {
            return Ok(applied);
        }
    }
}

/// Fails where the changes would reach no index that is searched. Returns an index that is going live just now.
async fn check_the_alias(call: &Call, collection: &Collection, batch: &Batch) -> Result<Option<i64>> {
    let indices = Index::targets(&call.session().await?, &collection.name).await?;
    indices.iter().try_for_each(|index| index.require_alias_of(collection))?;
    if indices.is_empty() {
        orphans::refuse_possible_rename(call, collection).await?;
    }
    // Until a first index is live, only a decision concerns whatever is behind the alias.
    if indices.iter().all(|index| index.state != IndexState::Live) && batch.identifiers_to_purge.is_empty() {
        return Ok(None);
    }
    match aliases::follow_without_waiting(call, collection).await? {
        Standing::MovedTo(index) => Ok(Some(index.id)),
        other => other.require_ours().map(|()| None),
    }
}

/// One batch under one version.
struct Round<'a> {
    call: &'a Call,
    collection: &'a Collection,
    batch: &'a Batch,
    urgency: Urgency,
    version: Version,
    tables: &'a Tables,
}

impl Round<'_> {
    /// Searches show the changes on return. Returns the works to purge.
    async fn write_searched(&self, indices: &[&Index]) -> Result<BTreeSet<String>> {
        // Edits to a staging table are in no cache yet.
        let served = self.batch.by_table.iter().filter(|(table, _)| !self.tables.is_staged(**table));
        let mut to_purge = self.batch.identifiers_to_purge.clone();
        to_purge.extend(served.flat_map(|(_, changes)| changes.identifiers_to_purge.iter().cloned()));
        let pace = if self.urgency == Urgency::Urgent { Pace::Urgent } else { Pace::Change };
        for index in indices {
            to_purge.extend(self.write(index, pace).await?);
            if pace != Pace::Urgent && !(to_purge.is_empty() && self.does_a_later_batch_refresh().await?) {
                self.call.engine()?.refresh(&index.name).await?;
            }
        }
        Ok(to_purge)
    }

    async fn write_unsearched(&self, index: &Index) -> Result<()> {
        let writing = async {
            self.write(index, Pace::Change).await?;
            // A held index may be promoted at any moment.
            if index.state == IndexState::Held && !self.does_a_later_batch_refresh().await? {
                self.call.engine()?.refresh(&index.name).await?;
            }
            anyhow::Ok(())
        };
        let patience = if self.urgency == Urgency::Urgent { URGENT_PATIENCE } else { self.call.time_left() };
        let written = tokio::time::timeout(patience, writing).await.unwrap_or_else(|_| Err(anyhow!("it is too slow")));
        written.with_context(|| format!("cannot write to {}", index.name))
    }

    async fn write(&self, index: &Index, pace: Pace) -> Result<Vec<String>> {
        write::write(self.call, self.collection, index, self.tables, self.version, self.batch, pace).await
    }

    /// A refresh for each batch of a backlog would leave the engine many small segments to merge.
    /// Whoever claims the rows that are free now does so after this write, and asks the same.
    async fn does_a_later_batch_refresh(&self) -> Result<bool> {
        if !self.batch.has_only_bulk {
            return Ok(false);
        }
        claim::has_free_rows(&self.call.session().await?, &self.collection.name, Lane::Bulk, i64::MAX).await
    }
}
