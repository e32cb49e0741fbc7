//! Gives way to the application's locks: waits for them between transactions, and lets go when it
//! needs ours. It touches only Postgres.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;
use tokio_postgres::types::Type;

use super::{Database, Session, error};
use crate::waiting::Wait;

const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How often a slow statement looks for a process that waits for one of its tables.
const WATCH_INTERVAL: Duration = Duration::from_millis(400);

/// The pauses between attempts at something that met a lock.
pub struct LockRetry<'a> {
    database: &'a Database,
    patience: Duration,
    wait: Wait,
}

impl<'a> LockRetry<'a> {
    pub fn new(database: &'a Database, patience: Duration) -> Self {
        Self {
            database,
            patience,
            wait: Wait::begin(),
        }
    }

    /// Returns when it is time for another attempt. Gives `error` back if it is no lock, or the
    /// patience has run out.
    pub async fn pause_after(&mut self, error: anyhow::Error) -> Result<()> {
        if !error::is_locked(&error) {
            return Err(error);
        }
        if self.wait.elapsed() >= self.patience {
            return Err(error.context(format!(
                "gave up waiting for {}",
                Box::pin(describe_locks(self.database)).await
            )));
        }
        if self.wait.is_report_due() {
            let locks = Box::pin(describe_locks(self.database)).await;
            self.wait.report(locks);
        }
        sleep((self.wait.elapsed() / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        Ok(())
    }

    /// Repeats `attempt`, which must be one whole transaction, while it meets a lock.
    pub async fn run<T, F>(mut self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        loop {
            match Box::pin(attempt()).await {
                Ok(value) => return Ok(value),
                Err(error) => self.pause_after(error).await?,
            }
        }
    }
}

/// The strongest and oldest locks on the database's tables. The statement that met one has already
/// let go.
async fn describe_locks(database: &Database) -> String {
    let sql = "SELECT format('%s on %s by process %s', mode, relation::regclass, pid) AS lock
               FROM pg_locks LEFT JOIN pg_stat_activity USING (pid) JOIN pg_class ON pg_class.oid = relation
               WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
               AND pid <> pg_backend_pid() AND relkind IN ('r', 'p', 'v', 'm', 'f')
               ORDER BY mode <> 'AccessExclusiveLock', mode = 'AccessShareLock', xact_start LIMIT 3";
    let rows = async {
        anyhow::Ok(
            database
                .session()
                .await?
                .client()
                .query_typed(sql, &[])
                .await?,
        )
    };
    let locks: Vec<String> = rows
        .await
        .unwrap_or_default()
        .iter()
        .map(|row| row.get("lock"))
        .collect();
    if locks.is_empty() {
        "a lock in Postgres".into()
    } else {
        format!("a lock in Postgres ({})", locks.join(", "))
    }
}

/// Runs beside one statement. Returns only after cancelling it, because another process waits for
/// one of its tables.
pub(super) async fn watch(session: &Session) {
    let mut wait = Wait::begin();
    loop {
        sleep(WATCH_INTERVAL).await;
        let process = session.server_process();
        wait.report("a statement in Postgres");
        if process != 0
            && holds_up_another(session.database(), process)
                .await
                .unwrap_or(false)
            && session.database().cancel(session.client()).await.is_ok()
        {
            return;
        }
    }
}

async fn holds_up_another(database: &Database, process: i32) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM (SELECT pid FROM pg_locks WHERE locktype = 'relation' AND NOT granted OFFSET 0) waiting
                              WHERE $1 = ANY (pg_blocking_pids(pid))) AS is_blocking";
    let session = database.session().await?;
    let row = session
        .client()
        .query_typed_one(sql, &[(&process, Type::INT4)])
        .await?;
    Ok(row.try_get("is_blocking")?)
}
