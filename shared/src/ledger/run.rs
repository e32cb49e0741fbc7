//! A run's row.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::counts::Counts;
use crate::key::KeyRange;
use crate::message::RunKind;
use crate::postgres::{Json, Param, Session};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Running,
    /// A refresh whose index waits for `promote`.
    Held,
    Done,
    Failed,
    Cancelled,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Held => "held",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub counts: Counts,
    /// Lines for people, shown in the terminal and in Slack.
    pub notes: Vec<String>,
    /// The same for programs.
    pub details: Value,
    pub cause: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub id: i64,
    pub collection: String,
    pub kind: RunKind,
    pub state: State,
    pub phase: String,
    #[serde(skip_serializing)]
    pub params: Value,
    pub dry_run: bool,
    pub index_id: Option<i64>,
    pub report: Option<Report>,
    pub started_at: DateTime<Utc>,
    pub phase_started_at: DateTime<Utc>,
    pub ended_at: Option<DateTime<Utc>>,
}

impl Run {
    /// `rest` follows `WHERE`.
    pub async fn select(session: &Session, rest: &str, params: &[&dyn Param]) -> Result<Vec<Run>> {
        let runs = session.column(&format!("SELECT to_jsonb(runs) FROM freshet.runs WHERE {rest}"), params).await?;
        Ok(runs.into_iter().map(|Json(run)| run).collect())
    }

    pub async fn get(session: &Session, id: i64) -> Result<Option<Run>> {
        Ok(Self::select(session, "id = $1", &[&id]).await?.pop())
    }

    pub async fn active(session: &Session, collection: &str, kind: RunKind) -> Result<Option<Run>> {
        Ok(Self::select(session, "collection = $1 AND kind = $2 AND state = 'running'", &[&collection, &kind.name()])
            .await?
            .pop())
    }

    /// Locks the run, if it is still running.
    pub(super) async fn lock(session: &Session, id: i64) -> Result<Option<Run>> {
        Ok(Self::select(session, "id = $1 AND state = 'running' FOR NO KEY UPDATE", &[&id]).await?.pop())
    }

    pub async fn is_running(&self, session: &Session) -> Result<bool> {
        session.value("SELECT state = 'running' FROM freshet.runs WHERE id = $1", &[&self.id]).await
    }

    pub fn params<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(T::deserialize(&self.params)?)
    }

    pub async fn set_params(&self, session: &Session, params: impl Serialize) -> Result<()> {
        let params = serde_json::to_value(params)?;
        session.execute("UPDATE freshet.runs SET params = $2 WHERE id = $1", &[&self.id, &params]).await.map(drop)
    }

    /// The ranges of a phase, as they stand after any cuts.
    pub async fn ranges(&self, session: &Session, phase: &str) -> Result<Vec<KeyRange>> {
        let sql = "SELECT after, through FROM freshet.ranges WHERE run_id = $1 AND phase = $2 ORDER BY id";
        let rows = session.rows(sql, &[&self.id, &phase]).await?;
        Ok(rows.iter().map(|row| KeyRange { after: row.get(0), through: row.get(1) }).collect())
    }

    /// The counts of all its ranges, added up.
    pub async fn counts(&self, session: &Session) -> Result<Counts> {
        let sql = "SELECT key, sum(value::int8)::int8 FROM freshet.ranges, jsonb_each_text(counts) WHERE run_id = $1 GROUP BY key";
        Ok(Counts(session.rows(sql, &[&self.id]).await?.iter().map(|row| (row.get(0), row.get(1))).collect()))
    }

    pub fn title(&self) -> String {
        let dry = if self.dry_run { ", dry" } else { "" };
        format!("{} of {} (run {}{dry})", self.kind.name(), self.collection, self.id)
    }

    /// How it ended, for people.
    pub fn summary(&self, state: State, report: &Report) -> String {
        let seconds = (self.ended_at.unwrap_or_else(Utc::now) - self.started_at).as_seconds_f64().max(0.0);
        let duration = match seconds as u64 {
            0..120 => format!("{seconds:.1} s"),
            whole => format!("{} h {} min", whole / 3600, whole % 3600 / 60),
        };
        let details = [report.cause.clone(), Some(report.counts.to_string()).filter(|counts| !counts.is_empty())];
        let headline = format!("{}: {} after {duration}", self.title(), state.name());
        [headline]
            .into_iter()
            .chain(details.into_iter().flatten())
            .chain(report.notes.clone())
            .collect::<Vec<_>>()
            .join("\n  ")
    }
}
