//! Collections that this database knows and the settings do not name: renamed, removed, or run from another file.

use anyhow::Result;
use freshet_shared::changes::{self, Lane};
use freshet_shared::indices::Index;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;
use freshet_shared::{not_found, refused, usage};
use serde::Serialize;

use crate::aliases;
use crate::changes::triggers::{self, Alteration};

/// What follows a collection through a rename.
const RENAMED_TABLES: [&str; 11] = [
    "changes",
    "decisions",
    "unsettled_decisions",
    "missed_writes",
    "owed_invalidations",
    "fingerprint_rules",
    "tasks",
    "barren_works",
    "reviews",
    "runs",
    "indices",
];

/// What does not.
const DISCARDED_TABLES: [&str; 3] = ["requests", "problems", "kept_collections"];

#[derive(Debug, Serialize)]
pub struct Orphan {
    pub name: String,
    /// The user has said that another settings file runs it.
    pub is_kept: bool,
    pub tables_with_triggers: Vec<String>,
    pub indices: Vec<String>,
    pub queued_changes: i64,
    pub has_decisions: bool,
    /// The tables that it was built from or watches, and that still exist.
    #[serde(skip)]
    tables: Vec<u32>,
}

/// What `forget` does with an orphan's indices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IndexFate {
    Leave,
    Delete,
}

impl Orphan {
    /// The three things that can be said of it. `new_name` is the collection that it may have become.
    pub fn choices(&self, new_name: &str) -> String {
        let name = &self.name;
        format!(
            "if it was renamed, run `freshet collections rename {name} {new_name}`; if it is no longer used, \
             `freshet collections forget {name}`; if another settings file runs it, `freshet collections keep {name}`"
        )
    }
}

pub async fn list(call: &Call) -> Result<Vec<Orphan>> {
    // `decided` steps through the index from one collection to the next, and reads no more.
    let sql = "WITH RECURSIVE decided (name) AS (
                   SELECT min(collection) FROM freshet.decisions
                   UNION ALL SELECT (SELECT min(collection) FROM freshet.decisions WHERE collection > name) FROM decided WHERE name IS NOT NULL),
               watched AS (SELECT DISTINCT split_part(tgname::text, ':', 2) COLLATE \"default\" AS name, tgrelid FROM pg_trigger
                           WHERE starts_with(tgname::text, 'freshet:')),
               built AS (SELECT collection AS name, name AS index, source::oid FROM freshet.indices WHERE state <> 'gone'),
               known AS (SELECT name FROM decided UNION SELECT name FROM watched UNION SELECT name FROM built)
               SELECT name, name IN (SELECT collection FROM freshet.kept_collections) AS is_kept,
                      EXISTS (SELECT FROM decided WHERE name = known.name) AS has_decisions,
                      ARRAY(SELECT tgrelid::regclass::text FROM watched WHERE name = known.name ORDER BY 1) AS tables_with_triggers,
                      ARRAY(SELECT index FROM built WHERE name = known.name ORDER BY 1) AS indices,
                      ARRAY(SELECT oid FROM pg_class WHERE oid IN (
                          SELECT source FROM built WHERE name = known.name UNION SELECT tgrelid FROM watched WHERE name = known.name)) AS tables
               FROM known WHERE name IS NOT NULL AND name <> ALL ($1) ORDER BY name";
    let session = call.session().await?;
    let configured: Vec<&str> = call.settings.collections.keys().map(String::as_str).collect();
    let mut orphans = Vec::new();
    for row in session.rows(sql, &[&configured]).await? {
        orphans.push(Orphan {
            queued_changes: changes::backlog(&session, row.get("name")).await?.changes,
            name: row.get("name"),
            is_kept: row.get("is_kept"),
            tables_with_triggers: row.get("tables_with_triggers"),
            indices: row.get("indices"),
            has_decisions: row.get("has_decisions"),
            tables: row.get("tables"),
        });
    }
    Ok(orphans)
}

/// Refuses to treat a collection that has no index as new while it may be an orphan under another name,
/// since the works that the orphan had deindexed would come back.
pub(crate) async fn refuse_possible_rename(call: &Call, collection: &Collection) -> Result<()> {
    let session = call.session().await?;
    let Some(table) = Table::find_oid(&session, &collection.table).await? else { return Ok(()) };
    if Index::targets(&session, &collection.name).await?.iter().any(|index| index.pin.is_some()) {
        return Ok(());
    }
    let may_be_it =
        |orphan: &Orphan| orphan.tables.contains(&table) || (orphan.tables.is_empty() && orphan.has_decisions);
    let Some(orphan) = list(call).await?.into_iter().find(|orphan| !orphan.is_kept && may_be_it(orphan)) else {
        return Ok(());
    };
    let (old, new) = (&orphan.name, &collection.name);
    Err(refused!(
        "the collection {old} is no longer in the settings, and {new} may be its new name; {}",
        orphan.choices(new)
    ))
}

/// Records that another settings file runs it.
pub async fn keep(call: &Call, name: &str) -> Result<()> {
    require(call, name).await?;
    let sql = "INSERT INTO freshet.kept_collections (collection) VALUES ($1) ON CONFLICT DO NOTHING";
    call.session().await?.execute(sql, &[&name]).await.map(drop)
}

/// Gives all that is stored for `old` to `collection`, and replaces the triggers, in one transaction.
/// Returns the indices that get no more changes, because they belong to another alias or `collection` has its own.
pub async fn rename(call: &Call, old: &str, collection: &Collection) -> Result<Vec<String>> {
    require(call, old).await?;
    let session = call.session().await?;
    let has_own_indices = !Index::targets(&session, &collection.name).await?.is_empty();
    let mut left_behind = Vec::new();
    for index in indices_of(&session, old).await? {
        if has_own_indices || !index.is_for_alias_of(collection) {
            aliases::delete_records(&session, &index).await?;
            left_behind.push(index.name);
        } else if index.foreign_aliases.is_none() {
            hand_over(call, &index, old, collection).await?;
        }
    }
    let mut alterations = triggers::removals(&session, old).await?;
    if !alterations.is_empty() {
        alterations.extend(triggers::creations(&session, collection).await?);
    }
    let call = &call.with_lock_patience(triggers::LOCK_PATIENCE);
    call.retry_while_locked(|| move_records(call, old, &collection.name, &alterations, has_own_indices)).await?;
    Ok(left_behind)
}

/// Removes its triggers and all that is stored for it. Returns the indices that it had.
pub async fn forget(call: &Call, name: &str, index_fate: IndexFate) -> Result<Vec<String>> {
    let orphan = require(call, name).await?;
    let session = call.session().await?;
    let removals = &triggers::removals(&session, name).await?;
    let call = &call.with_lock_patience(triggers::LOCK_PATIENCE);
    let remove_triggers = || async move {
        let transaction = call.session().await?.begin_giving_way().await?;
        triggers::run_alterations(&transaction, removals).await?;
        transaction.commit().await
    };
    call.retry_while_locked(remove_triggers).await?;

    let cancel = "UPDATE freshet.runs SET state = 'cancelled', ended_at = now() WHERE collection = $1 AND state IN ('running', 'held')";
    session.execute(cancel, &[&name]).await?;
    // The indices go last, so that a collection which is half forgotten is still listed.
    let tables = DISCARDED_TABLES.iter().chain(&RENAMED_TABLES).filter(|table| !["runs", "indices"].contains(table));
    for table in tables {
        session.execute(&format!("DELETE FROM freshet.{table} WHERE collection = $1"), &[&name]).await?;
    }
    for index in indices_of(&session, name).await? {
        match index_fate {
            IndexFate::Delete => aliases::delete_with_its_records(call, name, &index).await?,
            IndexFate::Leave => aliases::delete_records(&session, &index).await?,
        }
    }
    Ok(orphan.indices)
}

async fn require(call: &Call, name: &str) -> Result<Orphan> {
    if call.settings.collections.contains_key(name) {
        return Err(usage!("the settings still have the collection {name}; rename it or take it out there first"));
    }
    let orphan = list(call).await?.into_iter().find(|orphan| orphan.name == name);
    orphan
        .ok_or_else(|| not_found!("this database knows no collection {name:?}; `freshet collections list` shows them"))
}

async fn indices_of(session: &Session, collection: &str) -> Result<Vec<Index>> {
    Index::select(session, "collection = $1 AND state <> 'gone' ORDER BY id", &[&collection]).await
}

/// Writes the new name into the index's mark. One that has it already, from an attempt that was cut short, is left.
async fn hand_over(call: &Call, index: &Index, old: &str, collection: &Collection) -> Result<()> {
    let old_owner = Owner::of_collection(&call.session().await?, old).await?;
    let new_owner = Owner { collection: collection.name.clone(), ..old_owner.clone() };
    match call.engine()?.describe(&[&index.name]).await?.get(&index.name) {
        Some(info) if ownership::check_owner(index, &index.name, info, &old_owner).is_ok() => {
            new_owner.mark(call, &index.name, info).await
        }
        _ => Ok(()),
    }
}

/// With `needs_replay`, the new name has an index that was built without the old one's decisions.
async fn move_records(call: &Call, old: &str, new: &str, alterations: &[Alteration], needs_replay: bool) -> Result<()> {
    let transaction = call.session().await?.begin_giving_way().await?;
    if needs_replay {
        let decided = "SELECT DISTINCT identifier FROM freshet.decisions WHERE collection = $1";
        let works: Vec<String> = transaction.column(decided, &[&old]).await?;
        changes::Change { collection: new, lane: Lane::Urgent, purge: true }
            .queue_identifiers(&transaction, &works)
            .await?;
    }
    let outbox = "UPDATE freshet.outbox SET body = jsonb_set(body::jsonb, '{collection}', to_jsonb($2))::text
                  WHERE body::jsonb ->> 'collection' = $1";
    transaction.execute(outbox, &[&old, &new]).await?;
    for table in DISCARDED_TABLES {
        transaction.execute(&format!("DELETE FROM freshet.{table} WHERE collection = $1"), &[&old]).await?;
    }
    rename_rows(&transaction, old, new).await?;
    // The application's tables are locked last, and then only what its triggers added meanwhile is left to move.
    triggers::run_alterations(&transaction, alterations).await?;
    rename_rows(&transaction, old, new).await?;
    transaction.commit().await
}

async fn rename_rows(session: &Session, old: &str, new: &str) -> Result<()> {
    for table in RENAMED_TABLES {
        session
            .execute(&format!("UPDATE freshet.{table} SET collection = $2 WHERE collection = $1"), &[&old, &new])
            .await?;
    }
    Ok(())
}
