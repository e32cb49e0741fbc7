//! Whether the triggers that are installed are those that a collection needs. It reads the catalog
//! and `freshet.captures`.

use anyhow::Result;

use super::catalog::{self, InstalledTrigger};
use super::triggers::{Event, Firing, RELATED_MARK, TriggerSet, name_prefix};
use crate::postgres::Session;
use crate::store::captures::{self, CaptureRecord};

/// How one table's triggers stand.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Condition {
    Current,
    /// They have queued every write, and this role could make them cheaper or more exact.
    Outdated,
    /// Writes go unseen, or may have.
    Broken,
    /// Replicated writes go unseen, and only the table's owner can change that.
    NeedsTheOwner,
}

/// One collection's triggers, at one moment.
pub(super) struct Installed {
    collection: String,
    pub triggers: Vec<InstalledTrigger>,
    pub record: CaptureRecord,
}

impl Installed {
    pub async fn read(session: &Session, collection: &str) -> Result<Self> {
        loop {
            let record = captures::find(session, collection).await?;
            let triggers = catalog::installed(session, collection).await?;
            // Another process may have renewed them between the two reads.
            if record == captures::find(session, collection).await? {
                return Ok(Self {
                    collection: collection.to_owned(),
                    triggers,
                    record,
                });
            }
        }
    }

    /// Whether the user has asked for triggers. They may all be gone, with the table that had them.
    pub fn are_wanted(&self) -> bool {
        self.record.is_wanted == Some(true) || !self.triggers.is_empty()
    }

    pub fn condition(&self, set: &TriggerSet) -> Condition {
        let is_working = Event::OF_STATEMENTS
            .into_iter()
            .all(|event| self.is_working(set, event));
        if !is_working
            || self
                .of_set(set)
                .any(|trigger| self.was_changed_by_another(trigger))
        {
            return Condition::Broken;
        }
        if set.table.is_subscribed && self.misses_replicated_writes(set) {
            return if set.table.is_owned {
                Condition::Broken
            } else {
                Condition::NeedsTheOwner
            };
        }
        let is_current = set
            .events()
            .into_iter()
            .all(|event| self.is_current(set, event));
        if is_current || !set.table.may_add_triggers {
            Condition::Current
        } else {
            Condition::Outdated
        }
    }

    pub fn misses_replicated_writes(&self, set: &TriggerSet) -> bool {
        set.holds_rows() && !self.is_working(set, Event::ReplicatedRow)
    }

    /// Those of `sets` that are in this condition.
    pub fn sets_that_are<'a>(
        &self,
        condition: Condition,
        sets: &'a [TriggerSet],
    ) -> Vec<&'a TriggerSet> {
        sets.iter()
            .filter(|set| self.condition(set) == condition)
            .collect()
    }

    pub fn of_set<'a>(&'a self, set: &'a TriggerSet) -> impl Iterator<Item = &'a InstalledTrigger> {
        self.triggers
            .iter()
            .filter(|trigger| trigger.belongs_to(set))
    }

    /// Triggers on related tables that were made for other settings. No route takes what they
    /// queue.
    pub fn of_unknown_watches(&self, sets: &[TriggerSet]) -> Vec<&InstalledTrigger> {
        let related_prefix = name_prefix(&self.collection) + RELATED_MARK;
        let is_unknown = |trigger: &&InstalledTrigger| {
            trigger.name.starts_with(&related_prefix)
                && !sets.iter().any(|set| set.has_name(&trigger.name))
        };
        self.triggers.iter().filter(is_unknown).collect()
    }

    /// Whether the record lacks a trigger or the server's version, as after an upgrade or a restore.
    pub fn has_unrecorded(&self) -> bool {
        let versions = &self.record.versions;
        let has_server = versions.contains_key(captures::SERVER_ENTRY);
        self.triggers
            .iter()
            .any(|trigger| !has_server || !versions.contains_key(&trigger.id()))
    }

    fn was_changed_by_another(&self, trigger: &InstalledTrigger) -> bool {
        let recorded = self.record.versions.get(&trigger.id());
        recorded.is_some_and(|version| *version != trigger.version)
    }

    fn find(&self, set: &TriggerSet, event: Event) -> Option<&InstalledTrigger> {
        let name = set.name(event);
        self.triggers
            .iter()
            .find(|trigger| trigger.table_oid == set.table.oid && trigger.name == name)
    }

    fn is_working(&self, set: &TriggerSet, event: Event) -> bool {
        let Some(trigger) = self.find(set, event) else {
            return false;
        };
        let needs_written_rows = matches!(event, Event::Insert | Event::Update | Event::Delete);
        let sessions = if event == Event::ReplicatedRow {
            Firing::Replica
        } else {
            Firing::Ordinary
        };
        [sessions, Firing::Always].contains(&trigger.firing)
            && (trigger.has_transition_tables || !needs_written_rows)
            && set.is_served_by(&trigger.arguments)
    }

    /// A role that can do less than the one which installed it leaves the rest as it is.
    fn is_current(&self, set: &TriggerSet, event: Event) -> bool {
        let Some(trigger) = self.find(set, event) else {
            return false;
        };
        trigger.arguments == set.arguments()
            && set
                .own_function(event)
                .is_none_or(|own| own.name == trigger.function)
            && (!set.table.is_owned || trigger.firing == set.firing(event))
    }
}
