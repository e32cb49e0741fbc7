//! Writes a batch to the index that is searched, queues its invalidation, and then writes it to the
//! other indices. In any other order a cache could refill with the old answer. It touches Postgres,
//! the search engine and the queues.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::message::Urgency;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::WriteMode;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{ChangeBatch, ChangeQueue, Lane};

use super::write::{BatchWriter, Targets};
use crate::aliases::{AliasState, Aliases};
use crate::orphans;

/// How long the next decision waits for an index that serves no searches. After that, this one is
/// deferred.
const URGENT_PATIENCE: Duration = Duration::from_secs(3);

pub(super) enum Applied {
    Everywhere,
    /// An index that serves no searches failed with this error.
    OnlyWhereSearched(anyhow::Error),
}

pub(super) async fn apply(
    delivery: &Delivery,
    collection: &Collection,
    batch: &ChangeBatch,
    urgency: Urgency,
) -> Result<Applied> {
    let going_live = check_the_alias(delivery, collection, batch).await?;
    loop {
        let session = delivery.session().await?;
        let targets = Targets::read(&session, collection).await?;
        let round = Round {
            delivery,
            collection,
            batch,
            urgency,
            targets: &targets,
        };
        let applied = round.write_everywhere(going_live).await?;
        // An index that went live meanwhile, or whose rules a reprocess changed, needs it all
        // again.
        if targets.are_unchanged(&session, collection).await? {
            return Ok(applied);
        }
    }
}

/// Fails where the changes would reach no index that is searched. Returns the id of an index that
/// is going live just now.
async fn check_the_alias(
    delivery: &Delivery,
    collection: &Collection,
    batch: &ChangeBatch,
) -> Result<Option<i64>> {
    let indices = Index::targets(&delivery.session().await?, &collection.name).await?;
    indices
        .iter()
        .try_for_each(|index| index.require_alias_of(collection))?;
    if indices.is_empty() {
        orphans::refuse_possible_rename(&delivery.session().await?, &delivery.settings, collection)
            .await?;
    }
    // Until a first index is live, only a decision concerns whatever is behind the alias.
    let has_live_index = indices.iter().any(|index| index.state == IndexState::Live);
    if !has_live_index && batch.identifiers_to_purge.is_empty() {
        return Ok(None);
    }
    let state = Aliases::of(delivery, collection)?
        .follow_without_waiting()
        .await?;
    state.require_ours()?;
    Ok(if let AliasState::MovedTo(index) = state {
        Some(index.id)
    } else {
        None
    })
}

/// One batch under one version.
struct Round<'a> {
    delivery: &'a Delivery,
    collection: &'a Collection,
    batch: &'a ChangeBatch,
    urgency: Urgency,
    targets: &'a Targets,
}

impl Round<'_> {
    async fn write_everywhere(&self, going_live: Option<i64>) -> Result<Applied> {
        let is_searched =
            |index: &&Index| index.state == IndexState::Live || Some(index.id) == going_live;
        let (searched, others): (Vec<&Index>, Vec<&Index>) =
            self.targets.indices.iter().partition(is_searched);

        let mut to_purge = self.known_purges();
        for index in searched {
            self.write_searched(index, &mut to_purge).await?;
        }
        let to_purge = Vec::from_iter(to_purge);
        self.delivery
            .queues()
            .invalidate(&self.collection.name, &to_purge, self.urgency)
            .await?;

        let mut applied = Applied::Everywhere;
        for index in others {
            if let Err(error) = self.write_unsearched(index).await {
                applied = Applied::OnlyWhereSearched(error);
            }
        }
        Ok(applied)
    }

    /// The identifiers to purge that the batch itself names. Edits to a staged table are in no
    /// cache yet.
    fn known_purges(&self) -> BTreeSet<String> {
        let mut to_purge = self.batch.identifiers_to_purge.clone();
        for (table, changes) in &self.batch.by_table {
            if !self.targets.is_staged(*table) {
                to_purge.extend(changes.identifiers_to_purge.iter().cloned());
            }
        }
        to_purge
    }

    /// Adds to `to_purge`. On return, searches show the changes of all that is in there.
    async fn write_searched(&self, index: &Index, to_purge: &mut BTreeSet<String>) -> Result<()> {
        if self.urgency == Urgency::Urgent {
            to_purge.extend(self.write(index, WriteMode::Urgent).await?);
            return Ok(());
        }
        to_purge.extend(self.write(index, WriteMode::Change).await?);
        if !to_purge.is_empty() || !self.does_a_later_batch_refresh().await? {
            self.delivery.engine()?.refresh(&index.name).await?;
        }
        Ok(())
    }

    async fn write_unsearched(&self, index: &Index) -> Result<()> {
        let writing = async {
            self.write(index, WriteMode::Change).await?;
            // A held index may be promoted at any moment.
            if index.state == IndexState::Held && !self.does_a_later_batch_refresh().await? {
                self.delivery.engine()?.refresh(&index.name).await?;
            }
            anyhow::Ok(())
        };
        let patience = match self.urgency {
            Urgency::Urgent => URGENT_PATIENCE,
            Urgency::Ordinary => self.delivery.time_left(),
        };
        let written = tokio::time::timeout(patience, writing)
            .await
            .unwrap_or_else(|_| Err(anyhow!("it is too slow")));
        written.with_context(|| format!("cannot write to {}", index.name))
    }

    async fn write(&self, index: &Index, mode: WriteMode) -> Result<Vec<String>> {
        BatchWriter::new(self.delivery, self.collection, self.targets, index, mode)?
            .write(self.batch)
            .await
    }

    /// A refresh for each batch of a backlog would leave the engine many small segments to merge.
    /// Whoever claims the rows that are free now does so after this write, and asks the same.
    async fn does_a_later_batch_refresh(&self) -> Result<bool> {
        if !self.batch.has_only_bulk {
            return Ok(false);
        }
        let session = self.delivery.session().await?;
        ChangeQueue::of(&self.collection.name)
            .has_unclaimed(&session, Lane::Bulk, i64::MAX)
            .await
    }
}
