//! `freshet.leases`: the sole right to a piece of work, held without an open transaction.
//!
//! A lease only saves work. A holder that stalls can lose it unawares, so whatever must count once
//! is checked again in the transaction that records it.

use std::time::Duration;

use anyhow::{Result, ensure};
use chrono::{DateTime, Utc};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::ranges::TABLE as RANGES;
use crate::postgres::{Database, Postgres, Session};
use crate::waiting::{Wait, backoff};

/// How long the work of a killed process stays taken.
const LIFETIME: &str = "interval '4 seconds'";
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const STATEMENT_LIMIT: Duration = Duration::from_secs(10);

/// A query for the ids of the queued changes that a drain has in hand.
pub(super) const CLAIMED_CHANGES: &str =
    "SELECT unnest(changes) FROM freshet.leases WHERE expires_at > statement_timestamp()";

/// It is renewed in the background until it is released or dropped.
pub struct Lease {
    row: LeaseRow,
    /// `None` once it has been released.
    renewal: Option<JoinHandle<()>>,
}

#[derive(Clone)]
struct LeaseRow {
    database: Database,
    name: String,
    holder: String,
}

impl Lease {
    /// `None` if another holds it.
    pub async fn try_take(postgres: &Postgres, name: &str) -> Result<Option<Lease>> {
        let row = LeaseRow::new(postgres, name);
        let is_taken = row.insert(&postgres.session().await?, &[]).await?;
        Ok(is_taken.then(|| Self::keep_renewed(row)))
    }

    /// Waits until it is free.
    pub async fn take(postgres: &Postgres, name: &str) -> Result<Lease> {
        let mut wait = Wait::begin();
        loop {
            if let Some(lease) = Self::try_take(postgres, name).await? {
                return Ok(lease);
            }
            pause(postgres, name, &mut wait).await?;
        }
    }

    /// `None` once another holder has shown that it is alive, by renewing the lease. A dead one's
    /// is waited out.
    pub(crate) async fn take_unless_in_use(
        postgres: &Postgres,
        name: &str,
    ) -> Result<Option<Lease>> {
        let mut wait = Wait::begin();
        let mut first_expiry = None;
        loop {
            if let Some(lease) = Self::try_take(postgres, name).await? {
                return Ok(Some(lease));
            }
            let sql = "SELECT expires_at FROM freshet.leases WHERE name = $1";
            let expiry = postgres
                .session()
                .await?
                .column::<DateTime<Utc>>(sql, &[&name])
                .await?
                .pop();
            if expiry.is_some_and(|expiry| *first_expiry.get_or_insert(expiry) != expiry) {
                return Ok(None);
            }
            pause(postgres, name, &mut wait).await?;
        }
    }

    /// Takes rows of `freshet.changes`. The caller's `transaction` must keep other drains from
    /// choosing the same ones.
    pub(super) async fn claim_changes(
        postgres: &Postgres,
        transaction: &Session,
        changes: &[i64],
    ) -> Result<Lease> {
        let row = LeaseRow::new(postgres, &format!("changes {}", uuid::Uuid::new_v4()));
        let clear = "DELETE FROM freshet.leases WHERE name IN (
                         SELECT name FROM freshet.leases WHERE expires_at < clock_timestamp() FOR UPDATE SKIP LOCKED)";
        transaction.execute(clear, &[]).await?;
        row.insert(transaction, changes).await?;
        Ok(Self::keep_renewed(row))
    }

    /// Awaits `work`, then releases the lease whatever the result.
    pub fn hold_during<T>(self, work: impl Future<Output = T>) -> impl Future<Output = T> {
        // Boxed, so that the callers' own futures stay small enough for a thread's stack.
        let work = Box::pin(work);
        async move {
            let result = work.await;
            self.release().await;
            result
        }
    }

    pub(crate) async fn release(mut self) {
        // If this fails, dropping it tries again.
        if self.row.delete().await.is_ok()
            && let Some(renewal) = self.renewal.take()
        {
            renewal.abort();
        }
    }

    fn keep_renewed(row: LeaseRow) -> Self {
        let renewed = row.clone();
        let renewal = tokio::spawn(async move {
            loop {
                sleep(RENEWAL_INTERVAL).await;
                if let Err(error) = renewed.renew().await {
                    tracing::debug!(error = format!("{error:#}"), "a lease could not be renewed");
                }
            }
        });
        Self {
            row,
            renewal: Some(renewal),
        }
    }
}

impl Drop for Lease {
    /// Frees the work sooner than its expiry would, where the process lives on.
    fn drop(&mut self) {
        let Some(renewal) = self.renewal.take() else {
            return;
        };
        renewal.abort();
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let row = self.row.clone();
        runtime.spawn(async move {
            for pause in backoff(Duration::from_secs(2)) {
                if row.delete().await.is_ok() {
                    return;
                }
                sleep(pause).await;
            }
        });
    }
}

/// Whether a living worker has a range of the run in hand, or its next step.
pub async fn is_any_held_for_run(session: &Session, run: i64) -> Result<bool> {
    let sql = format!(
        "SELECT EXISTS (
            SELECT FROM freshet.leases WHERE expires_at > clock_timestamp() AND (
                name = 'run ' || $1 OR EXISTS (
                    SELECT FROM {RANGES}
                    WHERE run_id = $1 AND id = substring(name FROM '^range (\\d+)$')::int8)))"
    );
    session.value(&sql, &[&run]).await
}

async fn pause(postgres: &Postgres, name: &str, wait: &mut Wait) -> Result<()> {
    ensure!(
        !postgres.deadline().time_left().is_zero(),
        "another freshet process still holds the lease {name:?}"
    );
    wait.report(format_args!(
        "another freshet process, which holds the lease {name:?}"
    ));
    sleep((wait.elapsed() / 10).clamp(POLL_INTERVAL, RENEWAL_INTERVAL)).await;
    Ok(())
}

impl LeaseRow {
    fn new(postgres: &Postgres, name: &str) -> Self {
        Self {
            database: postgres.database().clone(),
            name: name.to_owned(),
            holder: uuid::Uuid::new_v4().to_string(),
        }
    }
    async fn session(&self) -> Result<Session> {
        Ok(self.database.session().await?.guarded(STATEMENT_LIMIT))
    }

    async fn insert(&self, session: &Session, changes: &[i64]) -> Result<bool> {
        let sql = format!(
            "INSERT INTO freshet.leases AS old (name, holder, expires_at, changes) VALUES ($1, $2, clock_timestamp() + {LIFETIME}, $3)
             ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
             WHERE old.expires_at <= clock_timestamp()"
        );
        Ok(session
            .execute(&sql, &[&self.name, &self.holder, &changes])
            .await?
            > 0)
    }

    async fn renew(&self) -> Result<()> {
        let sql = format!(
            "UPDATE freshet.leases SET expires_at = clock_timestamp() + {LIFETIME} WHERE name = $1 \
             AND holder = $2"
        );
        self.session()
            .await?
            .execute(&sql, &[&self.name, &self.holder])
            .await
            .map(drop)
    }

    async fn delete(&self) -> Result<()> {
        let sql = "DELETE FROM freshet.leases WHERE name = $1 AND holder = $2";
        self.session()
            .await?
            .execute(sql, &[&self.name, &self.holder])
            .await
            .map(drop)
    }
}
