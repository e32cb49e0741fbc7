//! How the application's own writes get into the queue of changes. Today that is by triggers.
//!
//! This is the only module that changes the application's tables' definitions, and it only adds and
//! drops triggers. Each change gives way to the application's locks, and is tried again.

mod alterations;
mod catalog;
mod plan;
mod triggers;

use std::time::Duration;

use anyhow::Result;

pub use self::alterations::Alterations;
pub use self::catalog::owner_without_grants;
use self::triggers::{Relation, TriggerSet};
use crate::postgres::{Postgres, Session, Transaction, quote_text};
use crate::settings::Collection;
use crate::source::{SourceSchema, Table, TableKind};
use crate::store::missed_writes;
use crate::usage;

/// How long a command tries again while the application holds a table.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(20);

/// The capture of one collection's writes. Other code asks this, and never looks at a trigger.
#[derive(Clone, Copy)]
pub struct Capture<'a> {
    collection: &'a Collection,
}

impl<'a> Capture<'a> {
    /// It touches nothing yet.
    pub fn of(collection: &'a Collection) -> Self {
        Self { collection }
    }

    /// Installs every trigger or none. Returns the tables that have them now.
    pub async fn install(self, postgres: &Postgres) -> Result<Vec<String>> {
        let session = postgres.session().await?;
        let sets =
            plan::trigger_sets(&session, self.collection, &self.table(&session).await?).await?;
        let mut alterations = Alterations::creating(&sets);
        let tables = alterations.tables();
        alterations
            .append(Alterations::removing_unwanted(&session, &self.collection.name, &sets).await?);
        alterations
            .apply(&postgres.with_lock_patience(LOCK_PATIENCE))
            .await?;
        Ok(tables)
    }
    /// Returns the tables that had triggers.
    pub async fn remove(self, postgres: &Postgres) -> Result<Vec<String>> {
        let removals =
            Alterations::removing(&postgres.session().await?, &self.collection.name).await?;
        removals
            .apply(&postgres.with_lock_patience(LOCK_PATIENCE))
            .await?;
        Ok(removals.tables())
    }

    /// Where the collection has triggers, puts them also on a table that is about to be indexed.
    pub async fn extend_to(self, postgres: &Postgres, table: &Table) -> Result<()> {
        let session = postgres.session().await?;
        if !self.is_installed(&session).await? {
            return Ok(());
        }
        if table.kind == TableKind::View
            && Table::find_oid(&session, &self.collection.table).await? != Some(table.oid)
        {
            return Err(usage!(
                "triggers can follow only one view; set `table` to {}, and install them again",
                table.name
            ));
        }
        self.outstanding(&session, table)
            .await?
            .apply(&postgres.with_lock_patience(LOCK_PATIENCE))
            .await
    }

    /// Follows partitions and inheriting tables that came after the triggers. What was written to
    /// them meanwhile is recorded as missed.
    pub async fn renew(self, postgres: &Postgres) -> Result<()> {
        let session = postgres.session().await?;
        if !self.is_installed(&session).await? {
            return Ok(());
        }
        Alterations::freeing_foreign_tables(&session, &self.collection.name)
            .await?
            .apply(postgres)
            .await?;
        let sets =
            plan::trigger_sets(&session, self.collection, &self.table(&session).await?).await?;
        let missing = missing_among(&session, sets).await?;
        // Triggers that are gone from a table which the settings name may have been taken out on
        // purpose.
        if missing.is_empty() || missing.iter().any(|set| set.relation == Relation::Itself) {
            return Ok(());
        }
        postgres
            .retry_while_locked(|| self.add_late(postgres, &missing))
            .await
    }

    /// The tables whose writes go unseen. `None` where the collection has no triggers at all.
    pub async fn gaps(self, session: &Session) -> Result<Option<Vec<String>>> {
        if !self.is_installed(session).await? {
            return Ok(None);
        }
        let mut gaps = self.tables_lacking_triggers(session).await?;
        let table = self.table(session).await?;
        let sets = plan::trigger_sets(session, self.collection, &table).await?;
        let watched: Vec<u32> = sets.iter().map(|set| set.oid).collect();
        let mut views = vec![table.oid];
        if !self.collection.include.is_empty() {
            views.extend(
                SourceSchema::read(session, self.collection, table)
                    .await?
                    .included_views(),
            );
        }
        for view in views {
            gaps.extend(catalog::tables_read_by(session, view, &watched).await?);
        }
        Ok(Some(gaps))
    }

    /// Those of the gaps that `install` would close. Empty where the collection has no triggers.
    pub async fn tables_lacking_triggers(self, session: &Session) -> Result<Vec<String>> {
        if !self.is_installed(session).await? {
            return Ok(Vec::new());
        }
        Ok(self
            .outstanding(session, &self.table(session).await?)
            .await?
            .tables())
    }

    /// What `install` would run, for a caller that has a transaction of its own.
    pub async fn creations(self, session: &Session) -> Result<Alterations> {
        let table = self.table(session).await?;
        Ok(Alterations::creating(
            &plan::trigger_sets(session, self.collection, &table).await?,
        ))
    }

    /// Captures nothing of this transaction, which must then queue its own changes.
    pub async fn silence(self, transaction: &Transaction) -> Result<()> {
        silence(transaction, &self.collection.name).await
    }

    async fn table(self, session: &Session) -> Result<Table> {
        Table::require(session, &self.collection.table).await
    }

    async fn is_installed(self, session: &Session) -> Result<bool> {
        Ok(!catalog::installed(session, &self.collection.name)
            .await?
            .is_empty())
    }

    /// What is left to do until the triggers are as following `table` takes.
    async fn outstanding(self, session: &Session, table: &Table) -> Result<Alterations> {
        let sets = plan::trigger_sets(session, self.collection, table).await?;
        let removals =
            Alterations::removing_unwanted(session, &self.collection.name, &sets).await?;
        let mut alterations = Alterations::creating(&missing_among(session, sets).await?);
        alterations.append(removals);
        Ok(alterations)
    }
    async fn add_late(self, postgres: &Postgres, sets: &[TriggerSet]) -> Result<()> {
        let transaction = postgres.begin_giving_way().await?;
        for set in sets {
            missed_writes::record(
                &transaction,
                &self.collection.name,
                &set.table,
                "it had no triggers",
            )
            .await?;
        }
        Alterations::creating(sets).run(&transaction).await?;
        transaction.commit().await
    }
}

async fn missing_among(session: &Session, sets: Vec<TriggerSet>) -> Result<Vec<TriggerSet>> {
    let mut missing = Vec::new();
    for set in sets {
        if !catalog::has_working_triggers(session, &set).await? {
            missing.push(set);
        }
    }
    Ok(missing)
}

pub(crate) async fn silence(transaction: &Transaction, collection: &str) -> Result<()> {
    transaction
        .script(&format!(
            "SET LOCAL {} = {}",
            triggers::SILENCING_SETTING,
            quote_text(collection)
        ))
        .await
}
