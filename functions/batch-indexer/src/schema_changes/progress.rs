//! Whether a run already deals with what has changed. It only reads Postgres.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::ledger::{Run, State};
use freshet_shared::message::{RefreshOptions, RunKind};
use freshet_shared::postgres::Session;
use freshet_shared::settings::Collection;
use freshet_shared::source_state::{Remedy, SourceChange};
use freshet_shared::store::source_states;

use super::REQUEST_PREFIX;
use super::comparison::SourceComparison;

/// A notice names no more.
const NAMED_CHANGES: usize = 8;

/// A live index that no longer fits its source.
pub(super) struct Outdated {
    pub comparison: SourceComparison,
    changes: Vec<SourceChange>,
    pub remedy: Remedy,
    pub progress: Progress,
}

/// What has been done about it.
pub(super) enum Progress {
    Nothing,
    /// This run makes it right, or is a reprocess that has to end first.
    UnderWay(Run),
    /// The user has built an index that fits, and holds it.
    AwaitsPromotion,
    /// This refresh built an index that fits, and did not promote it.
    NotPromoted(Run),
    /// freshet began this refresh, and the source has changed again.
    OwnRefreshIsObsolete(Run),
    /// The user's refresh will not make it right, and only one can run.
    BehindAnotherRefresh(Run),
    /// A refresh would discard the user's held index, which has this name.
    BehindHeldIndex(String),
}

impl Outdated {
    /// `None` if nothing has changed that a document shows.
    pub async fn of(session: &Session, comparison: SourceComparison) -> Result<Option<Self>> {
        let changes = comparison.then.changes_until(&comparison.now);
        let Some(remedy) = changes.iter().map(|change| change.remedy).max() else {
            return Ok(None);
        };
        let mut outdated = Self {
            comparison,
            changes,
            remedy,
            progress: Progress::Nothing,
        };
        outdated.progress = outdated.find_progress(session).await?;
        Ok(Some(outdated))
    }

    /// For when a reprocess turns out not to do.
    pub async fn require_refresh(&mut self, session: &Session) -> Result<()> {
        self.remedy = Remedy::Refresh;
        self.progress = self.find_progress(session).await?;
        Ok(())
    }

    pub fn collection(&self) -> &Collection {
        &self.comparison.source.collection
    }

    pub fn run_kind(&self) -> RunKind {
        if self.remedy == Remedy::Refresh {
            RunKind::Refresh
        } else {
            RunKind::Reprocess
        }
    }

    pub fn needs_a_step(&self) -> bool {
        matches!(
            self.progress,
            Progress::Nothing | Progress::OwnRefreshIsObsolete(_)
        )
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

    async fn find_progress(&self, session: &Session) -> Result<Progress> {
        let name = &self.collection().name;
        let of_a_refresh = match Run::active(session, name, RunKind::Refresh).await? {
            Some(run) => self.progress_of_running(session, run).await?,
            None => self.progress_of_held(session).await?,
        };
        if self.remedy == Remedy::Refresh || !matches!(of_a_refresh, Progress::Nothing) {
            return Ok(of_a_refresh);
        }
        let reprocess = Run::active(session, name, RunKind::Reprocess).await?;
        Ok(reprocess
            .filter(|run| !run.dry_run)
            .map_or(Progress::Nothing, Progress::UnderWay))
    }

    async fn progress_of_running(&self, session: &Session, run: Run) -> Result<Progress> {
        let needs_refresh = self.remedy == Remedy::Refresh;
        let will_be_promoted = !run.params::<RefreshOptions>()?.hold;
        if self.is_made_right_by(session, &run).await? && (needs_refresh || will_be_promoted) {
            Ok(Progress::UnderWay(run))
        } else if !needs_refresh {
            Ok(Progress::Nothing)
        } else if run.was_requested_as(session, REQUEST_PREFIX).await? {
            Ok(Progress::OwnRefreshIsObsolete(run))
        } else {
            Ok(Progress::BehindAnotherRefresh(run))
        }
    }

    async fn progress_of_held(&self, session: &Session) -> Result<Progress> {
        let Some(held) =
            Index::in_state(session, &self.collection().name, IndexState::Held).await?
        else {
            return Ok(Progress::Nothing);
        };
        let Some(run) = Run::refresh_of_index(session, held.id).await? else {
            return Ok(Progress::Nothing);
        };
        let is_own = run.was_requested_as(session, REQUEST_PREFIX).await?;
        if self.remedy != Remedy::Refresh && !is_own {
            return Ok(Progress::Nothing);
        }
        Ok(match self.is_made_right_by(session, &run).await? {
            true if run.state == State::Failed => Progress::NotPromoted(run),
            true => Progress::AwaitsPromotion,
            false if is_own => Progress::Nothing,
            false => Progress::BehindHeldIndex(held.name),
        })
    }

    /// Where a refresh is needed, an index will do that needs no more than a reprocess afterwards.
    async fn is_made_right_by(&self, session: &Session, refresh: &Run) -> Result<bool> {
        let now = &self.comparison.now;
        let Some(stored) =
            source_states::find(session, refresh.index_id.unwrap_or_default()).await?
        else {
            // An older release began it.
            let index = Index::of_run(session, refresh).await;
            return Ok(index.is_ok_and(|index| index.table == Some(now.table())));
        };
        let left = stored
            .changes_until(now)
            .iter()
            .map(|change| change.remedy)
            .max();
        Ok(match left {
            None => true,
            // Its rows were counted before that change, so its size says nothing now.
            Some(_) if refresh.state == State::Failed => false,
            Some(left) => left < Remedy::Refresh && self.remedy == Remedy::Refresh,
        })
    }
}
