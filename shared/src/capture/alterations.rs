//! Runs the statements that add and drop triggers, without holding the application up. It touches
//! only Postgres.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::catalog::{self, InstalledTrigger};
use super::triggers::{RELATED_MARK, TriggerSet, name_prefix};
use crate::postgres::{Postgres, Session, Transaction, quote_name};

/// The application's writes queue up behind each attempt. All of one attempt's waits together stay
/// under `deadlock_timeout`.
const WAIT_PER_ATTEMPT: Duration = Duration::from_millis(400);

/// Changes to triggers, to be made in one transaction.
pub struct Alterations(Vec<Alteration>);

/// Statements that lock one table.
struct Alteration {
    table: String,
    sql: String,
}

impl Alterations {
    /// Drops every trigger of the collection, which the settings need not name any more.
    pub async fn removing(session: &Session, collection: &str) -> Result<Self> {
        Ok(Self::dropping(
            catalog::installed(session, collection).await?,
        ))
    }

    /// Drops the triggers on related tables that are not among `wanted`.
    pub(super) async fn removing_unwanted(
        session: &Session,
        collection: &str,
        wanted: &[TriggerSet],
    ) -> Result<Self> {
        let related_prefix = name_prefix(collection) + RELATED_MARK;
        let wanted_names: Vec<String> = wanted.iter().flat_map(TriggerSet::names).collect();
        let mut installed = catalog::installed(session, collection).await?;
        installed.retain(|trigger| {
            trigger.name.starts_with(&related_prefix) && !wanted_names.contains(&trigger.name)
        });
        Ok(Self::dropping(installed))
    }

    fn dropping(triggers: Vec<InstalledTrigger>) -> Self {
        let removals = triggers.into_iter().map(|trigger| Alteration {
            sql: format!(
                "DROP TRIGGER IF EXISTS {} ON {}",
                quote_name(&trigger.name),
                trigger.table
            ),
            table: trigger.table,
        });
        Self(removals.collect())
    }

    pub(super) fn creating(sets: &[TriggerSet]) -> Self {
        Self(
            sets.iter()
                .map(|set| Alteration {
                    table: set.table.clone(),
                    sql: set.create_sql(),
                })
                .collect(),
        )
    }

    /// A foreign table that was attached later takes no write through a parent whose triggers ask
    /// for the changed rows. Without those, the writes pass, and the triggers record them as
    /// missed.
    pub(super) async fn freeing_foreign_tables(
        session: &Session,
        collection: &str,
    ) -> Result<Self> {
        let redefined = catalog::without_transition_tables(session, collection).await?;
        Ok(Self(
            redefined
                .into_iter()
                .map(|each| Alteration {
                    table: each.table,
                    sql: each.create_sql,
                })
                .collect(),
        ))
    }

    /// Whether there is nothing to change.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// They run after those that it has.
    pub fn append(&mut self, more: Alterations) {
        self.0.extend(more.0);
    }

    /// Each once.
    pub(super) fn tables(&self) -> Vec<String> {
        let mut tables = Vec::new();
        for Alteration { table, .. } in &self.0 {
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
        let began = Instant::now();
        for Alteration { table, sql } in &self.0 {
            let wait = WAIT_PER_ATTEMPT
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
