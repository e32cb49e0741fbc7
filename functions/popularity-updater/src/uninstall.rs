//! Finds and removes the scoring triggers of `popularity --setup`. It touches only Postgres.
//!
//! The score column, the metrics table and the scoring function stay, since the application may
//! have had them before, or have come to use them.

use anyhow::Result;
use freshet_shared::postgres::{Postgres, Session};

use crate::setup::TRIGGER;

/// One table's trigger, with its function.
pub struct ScoringTrigger {
    /// As SQL.
    pub table: String,
    function: String,
}

impl ScoringTrigger {
    /// All that the database has.
    pub async fn all(session: &Session) -> Result<Vec<Self>> {
        let sql = "
            SELECT tgrelid::regclass::text AS on_table, tgfoid::regprocedure::text AS function
            FROM pg_trigger WHERE tgname = $1 AND tgparentid = 0 ORDER BY 1";
        let rows = session.rows(sql, &[&TRIGGER]).await?;
        let triggers = rows.iter().map(|row| Self {
            table: row.get("on_table"),
            function: row.get("function"),
        });
        Ok(triggers.collect())
    }

    /// It gives way to the application's locks.
    pub async fn remove(&self, postgres: &Postgres) -> Result<()> {
        let Self { table, function } = self;
        let attempt = || async move {
            let transaction = postgres.begin_giving_way().await?;
            let sql = format!(
                "SET LOCAL lock_timeout = '300ms'; DROP TRIGGER IF EXISTS {TRIGGER} ON {table}"
            );
            transaction.script(&sql).await?;
            let others = Self::all(&transaction).await?;
            if others.iter().all(|other| other.function != *function) {
                transaction
                    .script(&format!("DROP FUNCTION IF EXISTS {function}"))
                    .await?;
            }
            transaction.commit().await
        };
        postgres.retry_while_locked(attempt).await
    }
}
