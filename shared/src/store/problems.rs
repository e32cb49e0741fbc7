//! `freshet.problems`: what last went wrong in the background, kept for `status` and `doctor` until
//! it goes right.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::changes::{Lane, TABLE as CHANGES};
use super::runs::TABLE as RUNS;
use crate::message::Urgency;
use crate::postgres::Session;

pub(super) const TABLE: &str = "freshet.problems";

/// The part of a collection's upkeep that has the problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    /// Draining the urgent lane.
    Moderation,
    /// Draining the other lanes.
    Changes,
    /// Where the alias points, as the last `sync` or tick found it.
    Alias,
    /// The wait for replicas.
    Promotion,
}

impl Subject {
    /// The one under which a drain's failure is recorded.
    pub fn of_drain(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Urgent => Self::Moderation,
            Urgency::Ordinary => Self::Changes,
        }
    }
    /// As it is stored.
    pub fn name(self) -> &'static str {
        match self {
            Self::Moderation => "moderation",
            Self::Changes => "changes",
            Self::Alias => "alias",
            Self::Promotion => "promotion",
        }
    }
}

/// What is wrong with one part of a collection's upkeep.
#[derive(Debug, Serialize)]
pub struct Problem {
    /// The `name` of a `Subject`.
    pub subject: String,
    /// The latest error, with its remedy.
    pub cause: String,
    /// When the first of the failures in a row happened.
    pub since: DateTime<Utc>,
}

/// Replaces the subject's cause, and keeps the time of its first failure.
pub async fn record(
    session: &Session,
    collection: &str,
    subject: Subject,
    cause: &str,
) -> Result<()> {
    let sql = "INSERT INTO freshet.problems AS old (collection, subject, cause) VALUES ($1, $2, $3)
               ON CONFLICT (collection, subject) DO UPDATE SET cause = excluded.cause WHERE old.cause <> excluded.cause";
    session
        .execute(sql, &[&collection, &subject.name(), &cause])
        .await
        .map(drop)
}

/// For when the subject has gone right.
pub async fn clear(session: &Session, collection: &str, subject: Subject) -> Result<()> {
    let sql = "DELETE FROM freshet.problems WHERE collection = $1 AND subject = $2";
    session
        .execute(sql, &[&collection, &subject.name()])
        .await
        .map(drop)
}

/// A drain's problem counts only while its lanes hold changes, and a promotion's only while a
/// refresh runs.
pub async fn list(session: &Session, collection: &str) -> Result<Vec<Problem>> {
    let urgent = Lane::Urgent as i16;
    let sql = format!(
        "SELECT subject, cause, since FROM freshet.problems
         WHERE collection = $1 AND CASE subject
            WHEN 'moderation' THEN EXISTS (
                SELECT FROM {CHANGES} WHERE collection = $1 AND lane = {urgent})
            WHEN 'changes' THEN EXISTS (
                SELECT FROM {CHANGES} WHERE collection = $1 AND lane > {urgent})
            WHEN 'promotion' THEN EXISTS (
                SELECT FROM {RUNS} WHERE collection = $1 AND kind = 'refresh' AND state = 'running')
            ELSE true END
         ORDER BY subject"
    );
    let rows = session.rows(&sql, &[&collection]).await?;
    Ok(rows
        .iter()
        .map(|row| Problem {
            subject: row.get("subject"),
            cause: row.get("cause"),
            since: row.get("since"),
        })
        .collect())
}
