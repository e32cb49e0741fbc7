//! Collections that this database knows and the settings do not name: renamed, removed, or run from
//! another file. Only `rename` and `forget` change anything, in Postgres and in the search engine.

use anyhow::Result;
use freshet_shared::capture;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients};
use freshet_shared::internal::capture::{CaptureRenaming, ChangeCapture};
use freshet_shared::ledger::Run;
use freshet_shared::postgres::{Postgres, Session};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::source::Table;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::{collections, decisions, outbox};
use freshet_shared::{not_found, refused, usage};
use serde::Serialize;

use crate::aliases;
use crate::health::report::{Problem, ProblemKind};

/// A collection that the settings do not name.
#[derive(Debug, Serialize)]
pub struct Orphan {
    /// As the settings once named it.
    pub name: String,
    /// The user has said that another settings file runs it.
    pub is_kept: bool,
    /// They still queue its changes.
    pub tables_with_triggers: Vec<String>,
    /// Their names in the search engine.
    pub indices: Vec<String>,
    /// No drain with these settings takes them.
    pub queued_changes: i64,
    /// Whether any row of it has been moderated.
    pub has_decisions: bool,
    /// The tables that it was built from or has triggers on, and that still exist.
    #[serde(skip)]
    tables: Vec<u32>,
}

/// What `forget` does with an orphan's indices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IndexFate {
    /// They stay in the search engine, and get no more changes.
    Leave,
    /// Those that the collection owns are deleted.
    Delete,
}

impl Orphan {
    /// The three commands that say what became of it. `new_name` is what it may have become.
    pub fn choices(&self, new_name: &str) -> String {
        let name = &self.name;
        format!(
            "if it was renamed, run `freshet collections rename {name} {new_name}`; \
             if it is no longer used, `freshet collections forget {name}`; \
             if another settings file runs it, `freshet collections keep {name}`"
        )
    }

    fn may_have_indexed(&self, table: u32) -> bool {
        self.tables.contains(&table) || (self.tables.is_empty() && self.has_decisions)
    }
}

/// By name.
pub async fn list(session: &Session, settings: &Settings) -> Result<Vec<Orphan>> {
    let configured = settings.collection_names();
    let mut orphans = Vec::new();
    for known in collections::known_except(session, &configured).await? {
        orphans.push(Orphan {
            queued_changes: ChangeQueue::of(&known.name).backlog(session).await?.changes,
            name: known.name,
            is_kept: known.is_kept,
            tables_with_triggers: known.tables_with_triggers,
            indices: known.indices,
            has_decisions: known.has_decisions,
            tables: known.tables,
        });
    }
    Ok(orphans)
}

/// Refuses to treat a collection that has no index as new while it may be an orphan under another
/// name, since the rows that the orphan had deindexed would come back.
pub(crate) async fn refuse_possible_rename(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
) -> Result<()> {
    match possible_rename(session, settings, collection).await? {
        Some(problem) => Err(refused!("{problem}")),
        None => Ok(()),
    }
}

pub(crate) async fn possible_rename(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
) -> Result<Option<Problem>> {
    let Some(table) = Table::find_oid(session, &collection.table).await? else {
        return Ok(None);
    };
    if Index::targets(session, &collection.name)
        .await?
        .iter()
        .any(|index| index.pin.is_some())
    {
        return Ok(None);
    }
    let orphans = list(session, settings).await?;
    let Some(orphan) = orphans
        .iter()
        .find(|orphan| !orphan.is_kept && orphan.may_have_indexed(table))
    else {
        return Ok(None);
    };
    let old = &orphan.name;
    let new = &collection.name;
    let cause =
        format!("the collection {old} is no longer in the settings, and {new} may be its new name");
    let remedy = orphan.choices(new);
    Ok(Some(Problem::new(
        ProblemKind::PossibleRename,
        cause,
        remedy,
    )))
}

/// Records that another settings file runs it.
pub async fn keep(session: &Session, settings: &Settings, name: &str) -> Result<()> {
    require(session, settings, name).await?;
    collections::keep(session, name).await
}

/// Gives all that is stored for `old` to `collection`, and replaces the triggers, in one
/// transaction.
///
/// Returns the indices that get no more changes, because they belong to another alias or
/// `collection` has its own.
pub async fn rename(
    delivery: &Delivery,
    old: &str,
    collection: &Collection,
) -> Result<Vec<String>> {
    let postgres = delivery
        .postgres()?
        .with_lock_patience(capture::LOCK_PATIENCE);
    let session = postgres.session().await?;
    require(&session, &delivery.settings, old).await?;

    let has_own_indices = !Index::targets(&session, &collection.name).await?.is_empty();
    let mut left_behind = Vec::new();
    for index in Index::all(&session, old).await? {
        if has_own_indices || !index.is_for_alias_of(collection) {
            aliases::delete_records(&postgres, &index).await?;
            left_behind.push(index.name);
        } else if index.foreign_aliases.is_none() {
            hand_over(&IndexClients::of(delivery)?, &index, old, collection).await?;
        }
    }

    let capture = ChangeCapture::of(collection);
    let renaming = Renaming {
        old,
        new: &collection.name,
        capture: capture.take_over(&session, old).await?,
        needs_replay: has_own_indices,
    };
    postgres
        .retry_while_locked(|| renaming.move_records(&postgres))
        .await?;
    Ok(left_behind)
}

/// Removes its triggers and all that is stored for it. Returns the indices that it had.
pub async fn forget(delivery: &Delivery, name: &str, index_fate: IndexFate) -> Result<Vec<String>> {
    let postgres = delivery
        .postgres()?
        .with_lock_patience(capture::LOCK_PATIENCE);
    let session = postgres.session().await?;
    let orphan = require(&session, &delivery.settings, name).await?;
    ChangeCapture::disable(&postgres, name).await?;
    Run::cancel_all(&session, name).await?;
    collections::forget(&session, name).await?;
    // The indices go last, so that a collection which is half forgotten is still listed.
    for index in Index::all(&session, name).await? {
        match index_fate {
            IndexFate::Delete => {
                aliases::delete_index(&IndexClients::of(delivery)?, name, &index).await?
            }
            IndexFate::Leave => aliases::delete_records(&postgres, &index).await?,
        }
    }
    Ok(orphan.indices)
}

async fn require(session: &Session, settings: &Settings, name: &str) -> Result<Orphan> {
    if settings.collections.contains_key(name) {
        return Err(usage!(
            "the settings still have the collection {name}; rename it or take it out there first"
        ));
    }
    let orphan = list(session, settings)
        .await?
        .into_iter()
        .find(|orphan| orphan.name == name);
    orphan.ok_or_else(|| {
        not_found!(
            "this database knows no collection {name:?}; `freshet collections list` shows them"
        )
    })
}

/// Writes the new name into the index's mark, unless an attempt that was cut short has done so.
async fn hand_over(
    clients: &IndexClients<'_>,
    index: &Index,
    old: &str,
    collection: &Collection,
) -> Result<()> {
    let old_owner = Owner::of_collection(&clients.postgres.session().await?, old).await?;
    let new_owner = Owner {
        collection: collection.name.clone(),
        ..old_owner.clone()
    };
    match clients
        .engine
        .describe(&[&index.name])
        .await?
        .get(&index.name)
    {
        Some(info) if ownership::check_owner(index, &index.name, info, &old_owner).is_ok() => {
            new_owner.mark(&clients.engine, &index.name, info).await
        }
        _ => Ok(()),
    }
}

struct Renaming<'a> {
    old: &'a str,
    new: &'a str,
    capture: CaptureRenaming,
    /// The new name has an index that was built without the old one's decisions.
    needs_replay: bool,
}

impl Renaming<'_> {
    async fn move_records(&self, postgres: &Postgres) -> Result<()> {
        let Self { old, new, .. } = *self;
        let transaction = postgres.begin_giving_way().await?;
        self.capture.begin(&transaction).await?;
        if self.needs_replay {
            let decided = decisions::identifiers(&transaction, old).await?;
            ChangeQueue::of(new)
                .add_identifiers(&transaction, Lane::Urgent, Caches::Purge, &decided)
                .await?;
        }
        outbox::rename_collection(&transaction, old, new).await?;
        collections::rename(&transaction, old, new).await?;
        // The application's tables are locked last, and then only what its triggers added meanwhile
        // is left to move.
        self.capture.run(&transaction).await?;
        collections::rename(&transaction, old, new).await?;
        transaction.commit().await
    }
}
