//! Opens sessions and transactions that keep to one delivery's deadline. It touches only Postgres.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::guard::RowSecurity;
use super::{Database, LockRetry, Session, Transaction};
use crate::deadline::Deadline;
use crate::settings::Collection;

/// A database, as one delivery uses it. Cloning it is cheap.
#[derive(Clone)]
pub struct Postgres {
    database: Arc<Database>,
    deadline: Deadline,
    lock_patience: Duration,
}

impl Postgres {
    pub(crate) fn new(
        database: Arc<Database>,
        deadline: Deadline,
        lock_patience: Duration,
    ) -> Self {
        Self {
            database,
            deadline,
            lock_patience,
        }
    }

    /// A client that gives up on a lock of the application's after `patience`.
    pub fn with_lock_patience(&self, patience: Duration) -> Self {
        Self {
            lock_patience: patience,
            ..self.clone()
        }
    }

    /// A session for freshet's own tables and the catalog. Each statement commits by itself.
    pub async fn session(&self) -> Result<Session> {
        Ok(self
            .database
            .session()
            .await?
            .guarded(self.deadline.time_left()))
    }

    /// A session for a collection's tables, under its `row_security` and the patience with locks.
    pub async fn source_session(&self, collection: &Collection) -> Result<Session> {
        let mut session = self.session().await?;
        let row_security = if collection.row_security {
            RowSecurity::Apply
        } else {
            RowSecurity::Refuse
        };
        session.set_source_options(row_security, self.lock_patience());
        Ok(session)
    }

    /// A transaction on freshet's own tables. Commit it before waiting for any other service.
    pub async fn begin_short(&self) -> Result<Transaction> {
        let transaction = self.session().await?.into_transaction();
        transaction.start().await?;
        Ok(transaction)
    }

    /// A transaction that fails at once on a lock. Run it inside `retry_while_locked`.
    pub async fn begin_giving_way(&self) -> Result<Transaction> {
        self.session().await?.begin_giving_way().await
    }

    /// One transaction for many reads, each of which gives up on a lock after the client's patience.
    pub(crate) async fn begin_reading(&self) -> Result<Transaction> {
        let mut session = self.session().await?;
        session.set_source_options(RowSecurity::Refuse, self.lock_patience());
        session.begin_reading().await
    }

    /// A transaction on a collection's tables, under its `row_security`.
    pub async fn begin_on_source(&self, collection: &Collection) -> Result<Transaction> {
        self.source_session(collection)
            .await?
            .begin_giving_way()
            .await
    }

    /// Repeats `attempt` while it meets a lock. An attempt must hold no lock once it has failed.
    pub async fn retry_while_locked<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        LockRetry::new(&self.database, self.lock_patience())
            .run(attempt)
            .await
    }

    pub(crate) fn database(&self) -> &Database {
        &self.database
    }

    /// That of the delivery.
    pub fn deadline(&self) -> Deadline {
        self.deadline
    }

    /// It leaves time to say which lock it was.
    fn lock_patience(&self) -> Duration {
        self.lock_patience
            .min(self.deadline.time_left().mul_f32(0.9))
    }
}
