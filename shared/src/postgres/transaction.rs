//! Several statements that commit together. A job never waits for another service while one is
//! open. It touches only Postgres.

use std::ops::Deref;

use anyhow::Result;

use super::Session;
use super::guard::OnLock;

/// Dropping it rolls it back.
pub struct Transaction {
    session: Session,
}

impl Transaction {
    pub(super) fn new(session: Session) -> Self {
        Self { session }
    }

    /// Opens a transaction that was handed out unopened. From here to the commit, touch only
    /// freshet's own tables.
    pub async fn start(&self) -> Result<()> {
        if self.is_in_transaction() {
            Ok(())
        } else {
            self.begin_guarded(OnLock::Wait).await
        }
    }

    /// It does nothing for a transaction that was never opened.
    pub async fn commit(self) -> Result<()> {
        if self.is_in_transaction() {
            self.end_transaction().await
        } else {
            Ok(())
        }
    }

    /// Waits for a named lock, and holds it until the transaction ends.
    pub async fn lock(&self, name: &str) -> Result<()> {
        self.execute(
            "SELECT pg_advisory_xact_lock(hashtextextended('freshet ' || $1, 0))",
            &[&name],
        )
        .await
        .map(drop)
    }

    /// As `lock`, but returns false at once if another holds it.
    pub async fn try_lock(&self, name: &str) -> Result<bool> {
        self.value(
            "SELECT pg_try_advisory_xact_lock(hashtextextended('freshet ' || $1, 0))",
            &[&name],
        )
        .await
    }

    /// A role named freshet would otherwise create the application's tables in freshet's own
    /// schema.
    pub async fn use_host_schemas(&self) -> Result<()> {
        let sql = "SELECT set_config('search_path', coalesce(string_agg(quote_ident(schema), ','), ''), true)
                   FROM unnest(array_remove(current_schemas(false), 'freshet')) schema";
        self.execute(sql, &[]).await.map(drop)
    }
}
impl Deref for Transaction {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}
