//! Postgres, with no session state and no named statements, so that a transaction pooler can stand in between.

mod address;
mod connect;
mod error;
mod guard;
mod locks;
pub mod migrate;
mod params;
mod session;
mod transaction;

use std::sync::Arc;

use anyhow::Result;
pub use tokio_postgres::Row;
pub use tokio_postgres::types::Json;

pub use self::connect::Database;
pub(crate) use self::error::{code_of, is_out_of_date};
pub use self::error::{is_locked, is_wrong_statement, may_come_from_a_row};
use self::guard::RowSecurity;
pub use self::locks::LockRetry;
pub use self::params::Param;
pub use self::session::Session;
pub use self::transaction::Transaction;
use crate::runtime::{Call, Services};
use crate::settings::Collection;

pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// For statements that take no parameters, such as a trigger's definition.
pub fn quote_text(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

impl Services {
    pub fn database(&self) -> Result<Arc<Database>> {
        self.keep(|| Database::new(&self.variables, "DATABASE_URL"))
    }

    pub async fn session(&self) -> Result<Session> {
        self.database()?.session().await
    }
}

impl Call {
    /// A guarded session: see `Session::guarded`.
    pub async fn session(&self) -> Result<Session> {
        Ok(self.database()?.session().await?.guarded(self.time_left()))
    }

    /// A guarded session for a collection's own tables, under its `row_security` and this call's patience with locks.
    pub async fn source_session(&self, collection: &Collection) -> Result<Session> {
        self.source_session_on(&*self.database()?, collection).await
    }

    /// The same in another database.
    pub async fn source_session_on(&self, database: &Database, collection: &Collection) -> Result<Session> {
        let mut session = database.session().await?.guarded(self.time_left());
        let row_security = if collection.row_security { RowSecurity::Apply } else { RowSecurity::Refuse };
        session.set_source_options(row_security, self.lock_patience());
        Ok(session)
    }

    /// A transaction that may stay open, and wait for locks, until the call's deadline. No job uses it.
    pub async fn begin(&self) -> Result<Transaction> {
        self.database()?.session().await?.begin(self.time_left()).await
    }

    /// A transaction on freshet's own tables, which commits before anything else is waited for.
    pub async fn begin_short(&self) -> Result<Transaction> {
        let transaction = self.session().await?.into_transaction();
        transaction.start().await?;
        Ok(transaction)
    }

    /// A transaction on a collection's own tables. Run it inside `retry_while_locked`.
    pub async fn begin_on_source(&self, collection: &Collection) -> Result<Transaction> {
        self.source_session(collection).await?.begin_giving_way().await
    }

    /// Repeats `attempt`, which must be one whole transaction, while it meets a lock.
    pub async fn retry_while_locked<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        LockRetry::new(&*self.database()?, self.lock_patience()).run(attempt).await
    }
}
