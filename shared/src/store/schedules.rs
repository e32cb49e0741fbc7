//! `freshet.schedules`: the latest time for which each scheduled job has been started.

use anyhow::Result;
use chrono::{DateTime, Utc};

use crate::postgres::Session;

/// `None` for a job that no process has had in its schedule yet.
pub async fn last_due(session: &Session, job: &str) -> Result<Option<DateTime<Utc>>> {
    let sql = "SELECT due_at FROM freshet.schedules WHERE job = $1";
    Ok(session.column(sql, &[&job]).await?.pop())
}

/// The time never goes back.
pub async fn record(session: &Session, job: &str, due_at: DateTime<Utc>) -> Result<()> {
    let sql = "
        INSERT INTO freshet.schedules AS old (job, due_at) VALUES ($1, $2)
        ON CONFLICT (job) DO UPDATE SET due_at = greatest(old.due_at, excluded.due_at)";
    session.run(sql, &[&job, &due_at]).await
}
