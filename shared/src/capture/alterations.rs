//! Runs the statements that add and drop triggers, without holding the application up. It touches
//! only Postgres.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::catalog::{self, InstalledTrigger};
use super::triggers::{Event, TriggerSet};
use crate::postgres::{Postgres, Session, Transaction, quote_name};

/// The application's writes queue up behind each attempt. All of one attempt's waits together stay
/// under `deadlock_timeout`.
const WAIT_PER_ATTEMPT: Duration = Duration::from_millis(400);

/// How long a change that can be made later waits for its locks.
const BRIEF_WAIT: Duration = Duration::from_millis(50);

/// Changes to triggers, to be made in one transaction.
#[derive(Default)]
pub struct Alterations {
    of_tables: Vec<Alteration>,
    /// In place of `WAIT_PER_ATTEMPT`.
    wait: Option<Duration>,
}

/// Statements that lock one table.
struct Alteration {
    table: String,
    sql: String,
}

/// Held until the transaction ends by whoever changes any trigger of freshet's.
pub(super) async fn take_turn(transaction: &Transaction) -> Result<()> {
    transaction.lock("triggers").await
}

impl Alterations {
    /// Drops every trigger of the collection, which the settings need not name any more.
    ///
    /// Only this drops the functions that no trigger calls. A dump of the application's tables
    /// names those that were called when it was made, and could not be restored without them.
    pub async fn removing(session: &Session, collection: &str) -> Result<Self> {
        let mut alterations = Self::dropping(&catalog::installed(session, collection).await?);
        if let Some(last) = alterations.of_tables.last_mut() {
            last.sql += "; SELECT freshet.drop_unused_trigger_functions()";
        }
        Ok(alterations)
    }

    /// For a change that no write is missed without.
    pub(super) fn waiting_briefly(self) -> Self {
        Self {
            wait: Some(BRIEF_WAIT),
            ..self
        }
    }

    pub(super) fn dropping<'a>(triggers: impl IntoIterator<Item = &'a InstalledTrigger>) -> Self {
        let mut alterations = Self::default();
        for InstalledTrigger { name, table, .. } in triggers {
            alterations.add(
                table,
                format!("DROP TRIGGER IF EXISTS {} ON {table}", quote_name(name)),
            );
        }
        alterations
    }

    pub(super) fn creating<'a>(sets: impl IntoIterator<Item = &'a TriggerSet>) -> Self {
        let mut alterations = Self::default();
        let mut created = BTreeSet::new();
        for set in sets {
            let mut statements = Vec::new();
            for event in set.events() {
                let function = set
                    .own_function(event)
                    .filter(|own| created.insert(&own.name));
                statements.extend(function.map(|own| own.create_sql.clone()));
                statements.push(set.create_sql(event));
            }
            alterations.add(&set.table.name, statements.join(";\n"));
        }
        alterations
    }

    /// Keeps others from changing the tables' triggers, by replacing one of each set. `LOCK TABLE`
    /// would need the privilege to write them.
    pub(super) fn locking(sets: &[&TriggerSet]) -> Self {
        let mut alterations = Self::default();
        for set in sets {
            alterations.add(&set.table.name, set.create_sql(Event::Truncate));
        }
        alterations
    }

    /// A foreign table that was attached later takes no write through a parent whose triggers ask
    /// for the changed rows. Without those, the writes pass, and the triggers record them as
    /// missed.
    pub(super) async fn freeing_foreign_tables(
        session: &Session,
        collection: &str,
    ) -> Result<Self> {
        let mut alterations = Self::default();
        for redefinition in catalog::without_transition_tables(session, collection).await? {
            alterations.add(&redefinition.table, redefinition.create_sql);
        }
        Ok(alterations)
    }

    fn add(&mut self, table: &str, sql: String) {
        self.of_tables.push(Alteration {
            table: table.to_owned(),
            sql,
        });
    }

    /// Whether there is nothing to change.
    pub fn is_empty(&self) -> bool {
        self.of_tables.is_empty()
    }

    /// They run after those that it has.
    pub fn append(&mut self, more: Alterations) {
        self.of_tables.extend(more.of_tables);
    }

    /// Each once.
    pub(super) fn tables(&self) -> Vec<String> {
        let mut tables = Vec::new();
        for Alteration { table, .. } in &self.of_tables {
            if !tables.contains(table) {
                tables.push(table.clone());
            }
        }
        tables
    }

    /// All of them or none, tried again while the application holds a table.
    pub async fn apply(&self, postgres: &Postgres) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let attempt = || async move {
            let transaction = postgres.begin_giving_way().await?;
            self.run(&transaction).await?;
            transaction.commit().await
        };
        postgres.retry_while_locked(attempt).await
    }

    /// One attempt, in a transaction that gives way and that the caller commits at once.
    pub async fn run(&self, transaction: &Transaction) -> Result<()> {
        take_turn(transaction).await?;
        let began = Instant::now();
        for Alteration { table, sql } in &self.of_tables {
            let wait = self
                .wait
                .unwrap_or(WAIT_PER_ATTEMPT)
                .saturating_sub(began.elapsed())
                .as_millis()
                .max(10);
            let altered = transaction
                .script(&format!("SET LOCAL lock_timeout = {wait}; {sql}"))
                .await;
            altered.with_context(|| format!("cannot change the triggers of {table}"))?;
        }
        Ok(())
    }
}
