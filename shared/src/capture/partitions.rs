//! Follows a new partition by queuing its rows, and not by a run over the whole table. It touches
//! only Postgres.
//!
//! Until a partition has triggers, a statement that names it goes unseen. A row that is there
//! afterwards is queued with the rest. One that is gone can have a document only if a drain wrote it
//! meanwhile, so drains note their keys for that time, and those are queued again.
//!
//! The indices' states change last. After a crash before that, a reprocess follows.

use std::collections::BTreeSet;

use anyhow::Result;

use super::installed::Installed;
use super::renewal::{CountedGaps, Renewal, Scope};
use super::triggers::{KeysOf, Queues, Relation, Role, TriggerSet};
use super::{Capture, plan};
use crate::message::RunKind;
use crate::postgres::source_session::SourceSession;
use crate::postgres::{Postgres, Session, migrate};
use crate::settings::{Collection, OnSchemaChange};
use crate::source::Table;
use crate::source::partitions::{self, Growth};
use crate::store::changes::{Caches, ChangeBatch, ChangeQueue};
use crate::store::indices::{Index, IndexState};
use crate::store::runs::Run;
use crate::store::{owed_invalidations, source_states};

/// Whether a table with triggers of collection `$1` has a child that could have them, and has none.
/// The pattern leaves out the triggers of ancestors, whose other children are not followed.
const HAS_UNWATCHED_CHILD: &str = "
    EXISTS (
        SELECT FROM pg_inherits JOIN pg_trigger above ON above.tgrelid = inhparent
        WHERE starts_with(above.tgname::text, 'freshet:' || $1 || ':')
            AND above.tgname ~ ':([0-9]+|r[0-9a-f]{8}):delete$'
            AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = inhrelid AND tgname = above.tgname)
            AND EXISTS (
                SELECT FROM pg_class WHERE oid = inhrelid AND relkind <> 'f' AND relpersistence <> 't'))";

pub(super) async fn note_unwatched_keys(
    session: &Session,
    collection: &Collection,
    batch: &ChangeBatch,
) -> Result<()> {
    if collection.on_schema_change == OnSchemaChange::Stop {
        return Ok(());
    }
    let name = &collection.name;
    owed_invalidations::add_changes_if(session, name, &batch.row_ids, HAS_UNWATCHED_CHILD).await
}

/// Gives triggers to the partitions that were added since the live index was last right, and queues
/// their rows. Returns their names. It does nothing if a partition has also gone.
pub(super) async fn adopt_new_partitions(
    postgres: &Postgres,
    collection: &Collection,
) -> Result<Vec<String>> {
    let name = &collection.name;
    let session = SourceSession::open(postgres, collection).await?;
    let installed = Installed::read(&session, name).await?;
    if collection.on_schema_change == OnSchemaChange::Stop || !installed.are_wanted() {
        return Ok(Vec::new());
    }
    let table = Capture::of(collection).table(&session).await?;
    let mut sets = plan::trigger_sets(&session, collection, &table).await?;
    sets.retain(|set| {
        let has_triggers = installed.of_set(set).next().is_some();
        let is_moderation = matches!(set.role, Role::Moderation(_));
        set.table.relation == Relation::Descendant && !has_triggers && !is_moderation
    });
    let Some(adoption) = Adoption::plan(&session, name, sets).await? else {
        return Ok(Vec::new());
    };
    let renewal = Renewal {
        collection: name,
        sets: &adoption.sets,
        scope: Scope::OnlyTheseTables,
        counted_gaps: CountedGaps::None,
    };
    renewal.apply(postgres, &installed).await?;
    adoption.queue_rows(&session, &table).await
}

/// New partitions that are all by which the tables differ from the live index's state.
pub(super) struct Adoption<'a> {
    collection: &'a str,
    sets: Vec<TriggerSet>,
    growth: Vec<Growth>,
}

impl<'a> Adoption<'a> {
    /// `None` where there are none, or only a reprocess will do.
    pub async fn plan(
        session: &Session,
        collection: &'a str,
        sets: Vec<TriggerSet>,
    ) -> Result<Option<Self>> {
        if sets.is_empty() {
            return Ok(None);
        }
        let added = Vec::from_iter(sets.iter().map(|set| set.table.oid));
        let growth = growth_of_live_index(session, collection, &added).await?;
        Ok(growth.map(|growth| Self {
            collection,
            sets,
            growth,
        }))
    }

    pub fn added(&self) -> Vec<u32> {
        Vec::from_iter(self.sets.iter().map(|set| set.table.oid))
    }

    /// Call it once their writes are captured. Returns their names.
    pub async fn queue_rows(self, session: &SourceSession, indexed: &Table) -> Result<Vec<String>> {
        let added = self.added();
        let are_empty = partitions::have_no_pages(session, &added).await?;
        for set in self
            .sets
            .iter()
            .filter(|set| set.holds_rows() && !are_empty)
        {
            queue_rows(session, set, indexed).await?;
        }
        owed_invalidations::queue_all(session, self.collection).await?;

        for index in Index::targets(session, self.collection).await? {
            // A run notes no keys, and may have read a row that was deleted before the triggers came.
            if are_empty || !Run::may_have_read_children(session, index.id, &added).await? {
                record_growth(session, index.id, &self.growth).await?;
            }
        }
        let names = BTreeSet::from_iter(self.sets.into_iter().map(|set| set.table.name));
        Ok(Vec::from_iter(names))
    }
}

/// `None` unless `added` is all by which the families differ from the live index's state.
async fn growth_of_live_index(
    session: &Session,
    collection: &str,
    added: &[u32],
) -> Result<Option<Vec<Growth>>> {
    let Some(live) = Index::in_state(session, collection, IndexState::Live).await? else {
        return Ok(None);
    };
    let Some(stored) = source_states::find(session, live.id).await? else {
        return Ok(None);
    };
    // A reprocess sets the state that it began with.
    let reprocess = Run::active(session, collection, RunKind::Reprocess).await?;
    if reprocess.is_some() || migrate::is_being_restored(session).await? {
        return Ok(None);
    }
    let growth = partitions::growth(session, &stored.state, added).await?;
    let is_all = !growth.is_empty() && partitions::grown(&stored.state, &growth).is_some();
    Ok(is_all.then_some(growth))
}

async fn record_growth(session: &Session, index: i64, growth: &[Growth]) -> Result<()> {
    let Some(stored) = source_states::find(session, index).await? else {
        return Ok(());
    };
    match partitions::grown(&stored.state, growth) {
        Some(state) => source_states::replace(session, index, &stored.state, &state).await,
        None => Ok(()),
    }
}

/// As if each had been inserted just now.
async fn queue_rows(session: &SourceSession, set: &TriggerSet, indexed: &Table) -> Result<()> {
    let queue = ChangeQueue::of(&set.collection);
    match &set.queues {
        Queues::Rows(rows) => {
            let keys = values_sql(session, set, &rows.key_column).await?;
            // Under a view, a new row can change a document that is cached.
            let caches = match rows.keys_of {
                KeysOf::Named(_) => Caches::Purge,
                _ => Caches::Keep,
            };
            let keys = format!("SELECT {keys}");
            queue
                .add_selected(session, caches, indexed.oid, &keys)
                .await
        }
        Queues::Related(related) => {
            let values = values_sql(session, set, &related.join_columns).await?;
            let values = format!("SELECT DISTINCT {values}");
            queue
                .add_selected_related(session, &related.watch, &values)
                .await
        }
        Queues::Decisions { .. } => Ok(()),
    }
}

/// What follows `SELECT` in a query for these columns of each row, as a trigger spells them.
async fn values_sql(session: &Session, set: &TriggerSet, columns: &str) -> Result<String> {
    let sql = "SELECT freshet.key_sql('t', $2, freshet.stored_columns($1::regclass))";
    let value: String = session.value(sql, &[&set.table.oid, &columns]).await?;
    let table = &set.table.name;
    Ok(format!("{value}::text COLLATE \"C\" FROM ONLY {table} t"))
}
