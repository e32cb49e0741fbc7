//! What has changed since the live index was built, and the runs that could deal with it. It only
//! reads Postgres.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::capture::{ChangeCapture, UNSEEN_WRITES};
use freshet_shared::ledger::Run;
use freshet_shared::message::{RefreshOptions, RunKind};
use freshet_shared::postgres::Session;
use freshet_shared::settings::{Collection, OnSchemaChange};
use freshet_shared::source_state::{Remedy, SourceChange, SourceState};
use freshet_shared::store::source_states;

use super::REQUEST_PREFIX;
use super::comparison::SourceComparison;
use super::decide::{Fit, Progress, Refresh, Requester, Runs, Stage};

/// A notice names no more.
const NAMED_CHANGES: usize = 8;

/// A live index that no longer fits its source.
pub(super) struct Outdated {
    pub comparison: SourceComparison,
    changes: Vec<SourceChange>,
    pub remedy: Remedy,
    pub progress: Progress,
    /// All that it lacks is writes that the log did not show, such as those of a `TRUNCATE`.
    pub has_only_gap_in_log: bool,
}

impl Outdated {
    /// `None` if nothing has changed that a document shows.
    pub async fn of(session: &Session, comparison: SourceComparison) -> Result<Option<Self>> {
        let mut changes = comparison.then.changes_until(&comparison.now);
        let Some(remedy) = changes.iter().map(|change| change.remedy).max() else {
            return Ok(None);
        };
        let capture = ChangeCapture::of(&comparison.source.collection);
        let mut has_only_gap_in_log = false;
        if let Some(unseen) = changes
            .iter_mut()
            .find(|change| change.what == UNSEEN_WRITES)
            && let Some(cause) = capture.last_gap_in_log(session).await?
        {
            unseen.what = cause;
            has_only_gap_in_log = comparison.then.lacks_only_unseen_writes(&comparison.now);
        }
        let runs = read_runs(session, &comparison).await?;
        Ok(Some(Self {
            has_only_gap_in_log,
            progress: Progress::of(&runs, remedy),
            comparison,
            changes,
            remedy,
        }))
    }

    /// For when a reprocess turns out not to do.
    pub async fn require_refresh(&mut self, session: &Session) -> Result<()> {
        self.remedy = Remedy::Refresh;
        let runs = read_runs(session, &self.comparison).await?;
        self.progress = Progress::of(&runs, self.remedy);
        Ok(())
    }

    pub fn collection(&self) -> &Collection {
        &self.comparison.source.collection
    }

    /// Whether freshet takes the step by itself. A gap in the log is no change of the schema.
    pub fn is_followed(&self) -> bool {
        let is_only_a_gap = self.has_only_gap_in_log && self.changes.len() == 1;
        self.collection().on_schema_change == OnSchemaChange::Follow || is_only_a_gap
    }

    pub fn run_kind(&self) -> RunKind {
        if self.remedy == Remedy::Refresh {
            RunKind::Refresh
        } else {
            RunKind::Reprocess
        }
    }

    /// The changes, for people.
    pub fn noticed(&self) -> String {
        let named = self.changes.iter().take(NAMED_CHANGES);
        let listed = Vec::from_iter(named.map(|change| change.what.as_str())).join("; ");
        match self.changes.len().saturating_sub(NAMED_CHANGES) {
            0 => listed,
            more => format!("{listed}; and {more} more"),
        }
    }
}

async fn read_runs(session: &Session, comparison: &SourceComparison) -> Result<Runs> {
    let refresh = read_refresh(session, comparison).await?;
    let name = &comparison.source.collection.name;
    let reprocess = Run::active(session, name, RunKind::Reprocess).await?;
    Ok(Runs {
        refresh,
        reprocess: reprocess.filter(|run| !run.dry_run),
    })
}

async fn read_refresh(session: &Session, comparison: &SourceComparison) -> Result<Option<Refresh>> {
    let name = &comparison.source.collection.name;
    let (run, stage) = match Run::active(session, name, RunKind::Refresh).await? {
        Some(run) if run.params::<RefreshOptions>()?.hold => (run, Stage::RunningToBeHeld),
        Some(run) => (run, Stage::RunningToBePromoted),
        None => {
            let Some(held) = Index::in_state(session, name, IndexState::Held).await? else {
                return Ok(None);
            };
            let Some(run) = Run::refresh_of_index(session, held.id).await? else {
                return Ok(None);
            };
            (run, Stage::Held(held.name))
        }
    };
    let requester = if run.was_requested_as(session, REQUEST_PREFIX).await? {
        Requester::Freshet
    } else {
        Requester::User
    };
    let fit = read_fit(session, &run, &comparison.now).await?;
    Ok(Some(Refresh {
        run,
        requester,
        stage,
        fit,
    }))
}

async fn read_fit(session: &Session, refresh: &Run, now: &SourceState) -> Result<Fit> {
    let index_id = refresh.index_id.unwrap_or_default();
    let Some(stored) = source_states::find(session, index_id).await? else {
        // An older release began it, and stored only its table.
        return Ok(match Index::of_run(session, refresh).await {
            Ok(index) if index.table == Some(now.table()) => Fit::Fits,
            _ => Fit::Needs(Remedy::Refresh),
        });
    };
    let changes = stored.changes_until(now);
    let remedy = changes.iter().map(|change| change.remedy).max();
    Ok(remedy.map_or(Fit::Fits, Fit::Needs))
}
