//! What a pass has found and not yet queued. It writes what the triggers would, and touches only
//! Postgres.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::Result;
use chrono::{DateTime, Utc};

use super::effect::{self, Difference, Effect};
use super::gaps;
use super::line::RowWrite;
use super::watch::{LogWatch, Target};
use crate::postgres::{Postgres, Session};
use crate::store::changes::{Caches, ChangeQueue, Lane};
use crate::store::decisions::{self, Aspect, Decision};
use crate::store::limits::MAX_IDENTIFIER_BYTES;
use crate::store::pool::tasks;

/// It bounds the memory that a transaction of any size takes.
const MOST_HELD_VALUES: usize = 20_000;
/// Of the decisions that wait for their commit's time. It is about 150,000 UUIDs.
const MOST_UNCOMMITTED_BYTES: usize = 16 << 20;
const BYTES_PER_ENTRY: usize = 64;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct KeyGroup<'a> {
    collection: &'a str,
    source: u32,
    difference: Difference,
}

/// A collection, with the id of a watch or the name of an aspect.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Group<'a> {
    collection: &'a str,
    name: &'a str,
}

/// Whether each identifier is in the moderation table afterwards.
type Decided<'a> = BTreeMap<Group<'a>, BTreeMap<String, bool>>;

/// The decisions of one transaction.
struct Committed<'a> {
    decided: Decided<'a>,
    /// `None` for a part of a transaction that is too large to hold until its end.
    at: Option<DateTime<Utc>>,
}

#[derive(Default)]
pub(super) struct Found<'a> {
    /// Each key with its identifier, where the log has that.
    keys: BTreeMap<KeyGroup<'a>, BTreeMap<String, Option<String>>>,
    join_values: BTreeMap<Group<'a>, BTreeSet<String>>,
    /// The time of a decision is that of its commit, which comes last.
    uncommitted: Decided<'a>,
    uncommitted_bytes: usize,
    committed: Vec<Committed<'a>>,
    /// The cause, by collection.
    gaps: BTreeMap<&'a str, String>,
    held_values: usize,
}

impl<'a> Found<'a> {
    pub fn add(
        &mut self,
        collection: &'a str,
        watch: &'a LogWatch,
        write: &RowWrite,
        effect: Effect,
    ) {
        let Effect {
            old,
            new,
            difference,
        } = effect;
        let is_same_decision = matches!(watch.target, Target::Decisions { .. }) && old == new;
        if difference == Difference::Nothing || is_same_decision {
            return;
        }
        self.held_values += 1;
        match &watch.target {
            Target::Keys {
                source, identifier, ..
            } => {
                let group = KeyGroup {
                    collection,
                    source: *source,
                    difference,
                };
                let keys = self.keys.entry(group).or_default();
                for key in old.into_iter().chain(new) {
                    keys.insert(key, effect::identifier_of(write, identifier));
                }
            }
            Target::JoinValues { watch: name } => {
                let values = self.join_values.entry(Group { collection, name });
                values.or_default().extend(old.into_iter().chain(new));
            }
            Target::Decisions { aspect: name } => {
                let identifiers = old.iter().chain(&new);
                let sizes = identifiers.map(|identifier| identifier.len() + BYTES_PER_ENTRY);
                self.uncommitted_bytes += sizes.sum::<usize>();
                let decided = self
                    .uncommitted
                    .entry(Group { collection, name })
                    .or_default();
                decided.extend(old.map(|identifier| (identifier, false)));
                decided.extend(new.map(|identifier| (identifier, true)));
            }
        }
    }

    pub fn add_gap(&mut self, collection: &'a str, cause: impl FnOnce() -> String) {
        self.gaps.entry(collection).or_insert_with(cause);
    }

    pub fn end_transaction(&mut self, at: Option<DateTime<Utc>>) {
        if !self.uncommitted.is_empty() {
            let decided = std::mem::take(&mut self.uncommitted);
            self.committed.push(Committed { decided, at });
            self.uncommitted_bytes = 0;
        }
    }

    /// All that can be queued in the middle of a transaction. Its decisions stay until its commit.
    pub fn take_ready(&mut self) -> Self {
        let mut ready = std::mem::take(self);
        if ready.uncommitted_bytes <= MOST_UNCOMMITTED_BYTES {
            self.uncommitted = std::mem::take(&mut ready.uncommitted);
            self.uncommitted_bytes = ready.uncommitted_bytes;
        }
        ready
    }

    pub fn is_full(&self) -> bool {
        self.held_values >= MOST_HELD_VALUES
    }

    pub fn is_empty(&self) -> bool {
        self.held_values == 0 && self.committed.is_empty() && self.gaps.is_empty()
    }

    /// In one transaction, which is on disk when this returns.
    pub async fn queue(mut self, postgres: &Postgres) -> Result<()> {
        self.end_transaction(None);
        let transaction = gaps::begin_durable(postgres).await?;
        for (collection, cause) in &self.gaps {
            gaps::record(&transaction, collection, cause).await?;
        }
        for Committed { decided, at } in self.committed {
            for (group, identifiers) in decided {
                queue_decisions(&transaction, group, identifiers, at).await?;
            }
        }
        for (group, keys) in self.keys {
            queue_keys(&transaction, group, keys).await?;
        }
        for (group, values) in self.join_values {
            let values = Vec::from_iter(values);
            let queue = ChangeQueue::of(group.collection);
            queue.add_related(&transaction, group.name, &values).await?;
        }
        transaction.commit().await
    }
}

/// The drain finds the identifiers to purge, since the log seldom has the old ones.
async fn queue_keys(
    session: &Session,
    group: KeyGroup<'_>,
    mut keys: BTreeMap<String, Option<String>>,
) -> Result<()> {
    let queue = ChangeQueue::of(group.collection);
    if group.difference == Difference::Shown {
        let urgent = take_keys_with_tasks(session, group.collection, &mut keys).await?;
        queue
            .add_keys(session, Lane::Urgent, Caches::Purge, group.source, &urgent)
            .await?;
    }
    let (lane, caches) = match group.difference {
        Difference::Shown => (Lane::Edits, Caches::Purge),
        Difference::Added => (Lane::Edits, Caches::Keep),
        Difference::Quiet | Difference::Nothing => (Lane::Bulk, Caches::Keep),
    };
    let keys = Vec::from_iter(keys.into_keys());
    queue
        .add_keys(session, lane, caches, group.source, &keys)
        .await
}

/// An edit may end a task of the recommendation pool, so it takes the moderation lane.
async fn take_keys_with_tasks(
    session: &Session,
    collection: &str,
    keys: &mut BTreeMap<String, Option<String>>,
) -> Result<Vec<String>> {
    let identifiers = Vec::from_iter(keys.values().flatten().map(String::as_str));
    let with_tasks = tasks::existing_among(session, collection, &identifiers).await?;
    let with_tasks: HashSet<String> = HashSet::from_iter(with_tasks);
    let taken = keys.extract_if(.., |_, identifier| {
        identifier
            .as_ref()
            .is_some_and(|known| with_tasks.contains(known))
    });
    Ok(Vec::from_iter(taken.map(|(key, _)| key)))
}

async fn queue_decisions(
    session: &Session,
    group: Group<'_>,
    decided: BTreeMap<String, bool>,
    decided_at: Option<DateTime<Utc>>,
) -> Result<()> {
    for active in [false, true] {
        let mut identifiers = Vec::new();
        for (identifier, is_listed) in &decided {
            // The application's table hides a longer one's row all the same.
            if *is_listed == active && identifier.len() <= MAX_IDENTIFIER_BYTES {
                identifiers.push(identifier.clone());
            }
        }
        let decision = Decision {
            collection: group.collection,
            aspect: Aspect::named(group.name),
            active,
            identifiers: &identifiers,
            decided_at,
        };
        decisions::record(session, &decision).await?;
    }
    let identifiers = Vec::from_iter(decided.into_keys());
    let queue = ChangeQueue::of(group.collection);
    queue
        .add_identifiers(session, Lane::Urgent, Caches::Purge, &identifiers)
        .await
}
