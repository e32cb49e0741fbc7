//! Brings a collection's triggers in line with a plan, and records in the same transaction whether
//! writes went unseen until then. It touches only Postgres.

use anyhow::Result;

use super::alterations::{self, Alterations};
use super::catalog::{self, InstalledTrigger};
use super::installed::{Condition, Installed};
use super::triggers::{Event, Role, TriggerSet};
use crate::postgres::{Postgres, Transaction};
use crate::refused;
use crate::settings::{Collection, OnSchemaChange};
use crate::store::captures::{self, CaptureRecord};

/// Who asks for a renewal, and so what it covers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// `triggers install`: every set, whatever its condition.
    Everything,
    /// The broken sets, if the user wants triggers.
    OnlyBroken,
    /// The outdated sets, and only if none is broken.
    OnlyOutdated,
    /// The broken ones among some of the sets. The triggers of the others stay.
    OnlyTheseTables,
}

/// What became of the writes to a table before it was followed in this way.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum EarlierWrites {
    /// The other way queued them, or the user chooses how to make up for them.
    AccountedFor,
    Unseen,
}

impl EarlierWrites {
    pub fn by_setting(collection: &Collection) -> Self {
        match collection.on_schema_change {
            OnSchemaChange::Follow => Self::Unseen,
            OnSchemaChange::Stop => Self::AccountedFor,
        }
    }
}

/// Which broken sets leave an index outdated.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CountedGaps {
    All,
    /// No index has been built from the indexed table yet.
    OfOtherTables,
    None,
}

pub(super) struct Renewal<'a> {
    pub collection: &'a str,
    pub sets: &'a [TriggerSet],
    pub scope: Scope,
    pub counted_gaps: CountedGaps,
}

impl Renewal<'_> {
    /// Returns the tables whose writes had gone unseen.
    pub async fn apply(&self, postgres: &Postgres, installed: &Installed) -> Result<Vec<String>> {
        let sets = self.sets_to_create(installed);
        // Postgres would take the lock before it refuses.
        if let Some(set) = sets.iter().find(|set| !set.table.may_add_triggers) {
            let table = &set.table.name;
            return Err(refused!(
                "cannot change the triggers of {table}; grant TRIGGER on it to this role"
            ));
        }
        let has_work = !sets.is_empty()
            || !self.triggers_to_drop(installed).is_empty()
            || installed.has_unrecorded();
        if !has_work {
            return Ok(Vec::new());
        }
        postgres.retry_while_locked(|| self.attempt(postgres)).await
    }

    fn sets_to_create(&self, installed: &Installed) -> Vec<&TriggerSet> {
        let broken = installed.sets_that_are(Condition::Broken, self.sets);
        match self.scope {
            Scope::Everything => self.sets.iter().collect(),
            Scope::OnlyBroken | Scope::OnlyTheseTables => broken,
            Scope::OnlyOutdated if broken.is_empty() => {
                installed.sets_that_are(Condition::Outdated, self.sets)
            }
            Scope::OnlyOutdated => Vec::new(),
        }
    }

    async fn run(&self, transaction: &Transaction, alterations: Alterations) -> Result<()> {
        match self.scope {
            Scope::OnlyOutdated => alterations.waiting_briefly().run(transaction).await,
            _ => alterations.run(transaction).await,
        }
    }

    fn triggers_to_drop<'a>(&self, installed: &'a Installed) -> Vec<&'a InstalledTrigger> {
        match self.scope {
            Scope::OnlyOutdated | Scope::OnlyTheseTables => Vec::new(),
            Scope::Everything | Scope::OnlyBroken => installed.of_unknown_watches(self.sets),
        }
    }

    async fn attempt(&self, postgres: &Postgres) -> Result<Vec<String>> {
        let transaction = postgres.begin_giving_way().await?;
        alterations::take_turn(&transaction).await?;
        let before = Installed::read(&transaction, self.collection).await?;
        if self.scope != Scope::Everything && !before.are_wanted() {
            transaction.commit().await?;
            return Ok(Vec::new());
        }

        let sets = self.sets_to_create(&before);
        let broken = self
            .lock_and_find_broken(&transaction, &before, &sets)
            .await?;
        let mut alterations = Alterations::creating(sets.iter().copied());
        alterations.append(Alterations::dropping(self.triggers_to_drop(&before)));
        self.run(&transaction, alterations).await?;

        let mut record = self.new_record(&transaction, &before.record, &sets).await?;
        if broken.iter().any(|set| self.counts_as_a_gap(set)) {
            record.gaps += 1;
        }
        captures::save(&transaction, self.collection, &record).await?;
        transaction.commit().await?;
        Ok(Alterations::creating(broken).tables())
    }

    /// A migration that disables a trigger and enables it again may commit while the lock is waited
    /// for. Replacing the trigger would hide that, so the versions are read once more in between.
    async fn lock_and_find_broken<'a>(
        &self,
        transaction: &Transaction,
        before: &Installed,
        sets: &[&'a TriggerSet],
    ) -> Result<Vec<&'a TriggerSet>> {
        self.run(transaction, Alterations::locking(sets)).await?;
        let under_lock = catalog::installed(transaction, self.collection).await?;
        let is_broken = |set: &&TriggerSet| {
            let replaced = set.name(Event::Truncate);
            let mut others = before
                .of_set(set)
                .filter(|trigger| trigger.name != replaced);
            before.condition(set) == Condition::Broken
                || !others.all(|trigger| under_lock.contains(trigger))
        };
        Ok(sets.iter().copied().filter(is_broken).collect())
    }

    fn counts_as_a_gap(&self, broken: &TriggerSet) -> bool {
        match self.counted_gaps {
            CountedGaps::All => true,
            CountedGaps::OfOtherTables => broken.role != Role::Indexed,
            CountedGaps::None => false,
        }
    }

    /// A trigger that was not created just now keeps its recorded version, so that a change by
    /// somebody else still shows.
    async fn new_record(
        &self,
        transaction: &Transaction,
        old: &CaptureRecord,
        created: &[&TriggerSet],
    ) -> Result<CaptureRecord> {
        let mut record = CaptureRecord {
            is_wanted: Some(true),
            gaps: old.gaps,
            ..CaptureRecord::default()
        };
        for trigger in catalog::installed(transaction, self.collection).await? {
            let is_new = created.iter().any(|set| trigger.belongs_to(set));
            let kept = old.versions.get(&trigger.id()).filter(|_| !is_new);
            record
                .versions
                .insert(trigger.id(), kept.cloned().unwrap_or(trigger.version));
        }
        Ok(record)
    }
}
