//! A run's row, and how it reads to people. It reads only the clock.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::counts::Counts;
use crate::message::RunKind;

/// Whether a run goes on, or how it ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It has ranges or steps left.
    Running,
    /// A refresh whose index waits for `promote`.
    Held,
    /// It did all that was asked.
    Done,
    /// Something that no retry can fix ended it.
    Failed,
    /// A user ended it, or a newer run took its place.
    Cancelled,
}

impl State {
    /// As it is stored and printed.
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

/// What a run did. It is stored when the run ends.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The sums over its ranges, and what its last step added.
    pub counts: Counts,
    /// Lines for people, shown in the terminal and in Slack.
    pub notes: Vec<String>,
    /// The run's findings, for programs.
    pub details: Value,
    /// Why it failed or was cancelled.
    pub cause: Option<String>,
}

/// One row of `freshet.runs`, as it was when it was read. The field names are those of its columns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    /// What messages and ranges know it by.
    pub id: i64,
    /// The collection's name.
    pub collection: String,
    /// Which job carries it out.
    pub kind: RunKind,
    /// Whether it goes on.
    pub state: State,
    /// `plan`, or a name that its job chose.
    pub phase: String,
    /// What its job stored for itself.
    #[serde(skip_serializing)]
    pub params: Value,
    /// It only reports what it would do.
    pub dry_run: bool,
    /// The index that it builds or reads.
    pub index_id: Option<i64>,
    /// Set once it has ended.
    pub report: Option<Report>,
    /// By the database's clock, as the next two are.
    pub started_at: DateTime<Utc>,
    /// It also tells one attempt at a phase from the next.
    pub phase_started_at: DateTime<Utc>,
    /// Set once it has ended.
    pub ended_at: Option<DateTime<Utc>>,
}

impl Run {
    /// `params` as the type that the job stored.
    pub fn params<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(T::deserialize(&self.params)?)
    }

    /// Such as "refresh of products (run 7)".
    pub fn title(&self) -> String {
        let dry = if self.dry_run { ", dry" } else { "" };
        format!(
            "{} of {} (run {}{dry})",
            self.kind.name(),
            self.collection,
            self.id
        )
    }

    /// How it ended, for people.
    pub fn summary(&self, state: State, report: &Report) -> String {
        let mut lines = vec![format!(
            "{}: {} after {}",
            self.title(),
            state.name(),
            self.duration()
        )];
        lines.extend(report.cause.clone());
        if !report.counts.0.is_empty() {
            lines.push(report.counts.to_string());
        }
        lines.extend(report.notes.iter().cloned());
        lines.join("\n  ")
    }

    fn duration(&self) -> String {
        let ended_at = self.ended_at.unwrap_or_else(Utc::now);
        let seconds = (ended_at - self.started_at).as_seconds_f64().max(0.0);
        match seconds as u64 {
            0..120 => format!("{seconds:.1} s"),
            whole => format!("{} h {} min", whole / 3600, whole % 3600 / 60),
        }
    }
}
