//! All that is wrong with one collection. `status`, `doctor`, `explain`, the console, `/metrics` and
//! the stack's alarm only show this. It changes nothing.
//!
//! A new kind of problem is a variant of `ProblemKind`, and an entry in `checked` or `recorded`.

use std::fmt;

use anyhow::Result;
use freshet_shared::indices::{Index, IndexClients};
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::internal::store::overdue_invalidations;
use freshet_shared::internal::stored_vectors::index_models::{self, ModelFailure};
use freshet_shared::postgres::Session;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::store::problems::{self, Subject};

use super::checks;
use crate::{changes, orphans};

/// What a problem is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProblemKind {
    /// Another collection's records look like this one's under an older name.
    PossibleRename,
    /// The database may be a copy, or the alias was changed.
    IndexOfOtherAlias,
    /// The source or the settings have changed since the live index was built.
    OutdatedIndex,
    /// Writes to some table go unseen.
    MissingTriggers,
    /// The replication slot is lost, or the log cannot be read.
    Log,
    /// A trigger could not queue a statement.
    MissedWrites,
    /// A decision has not reached the application's moderation table.
    UnsettledDecisions,
    /// The alias does not lead to the live index.
    Alias,
    /// The latest drain or promotion failed.
    FailedAttempt,
    /// Redis may still hold a response that is stale.
    OwedInvalidation,
    /// Vectors are owed, and cannot be fetched.
    Model,
}

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// What it is about.
    pub kind: ProblemKind,
    /// What is wrong.
    pub cause: String,
    /// What to do. `None` where the cause is an error's text, which ends in its own remedy.
    pub remedy: Option<String>,
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, cause: String, remedy: String) -> Self {
        Self {
            kind,
            cause,
            remedy: Some(remedy),
        }
    }

    pub(super) fn from_text(kind: ProblemKind, cause: String) -> Self {
        Self {
            kind,
            cause,
            remedy: None,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.remedy {
            Some(remedy) => write!(formatter, "{}; {remedy}", self.cause),
            None => formatter.write_str(&self.cause),
        }
    }
}

/// A collection's problems.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HealthReport {
    /// Empty if it is healthy.
    pub problems: Vec<Problem>,
}

impl HealthReport {
    /// All that Postgres can tell.
    pub async fn read(
        session: &Session,
        settings: &Settings,
        collection: &Collection,
    ) -> Result<Self> {
        let mut report = Self::checked(session, settings, collection).await?;
        let recorded = Self::recorded(session, collection).await?;
        report.problems.extend(recorded.problems);
        Ok(report)
    }

    /// The part that takes dozens of queries to find. A check that fails is a problem too.
    pub async fn checked(
        session: &Session,
        settings: &Settings,
        collection: &Collection,
    ) -> Result<Self> {
        use ProblemKind::*;
        let indices = Index::targets(session, &collection.name).await?;
        let mut report = Self::default();

        let rename = orphans::possible_rename(session, settings, collection).await;
        report.add(PossibleRename, rename);
        let aliases = indices
            .iter()
            .try_for_each(|index| index.require_alias_of(collection));
        report.add(IndexOfOtherAlias, aliases.map(|()| None));
        let outdated = checks::outdated_index(session, settings, collection).await;
        report.add(OutdatedIndex, outdated);
        let triggers = checks::missing_triggers(session, collection).await;
        report.add(MissingTriggers, triggers);
        let missed = checks::missed_writes(session, collection, &indices).await;
        report.add(MissedWrites, missed);
        let unsettled = changes::describe_unsettled(session, collection).await;
        report.add(UnsettledDecisions, unsettled);
        Ok(report)
    }

    /// The part that the background work has written down, which takes a few queries.
    pub async fn recorded(session: &Session, collection: &Collection) -> Result<Self> {
        let mut problems = Vec::new();
        for stored in problems::list(session, &collection.name).await? {
            let kind = if stored.subject == Subject::Alias.name() {
                ProblemKind::Alias
            } else {
                ProblemKind::FailedAttempt
            };
            problems.push(Problem::from_text(kind, stored.cause));
        }
        if let Some(cause) = overdue_invalidations(session).await?.get(&collection.name) {
            let cause = cause.as_deref().unwrap_or("no process has sent it");
            problems.push(Problem::new(
                ProblemKind::OwedInvalidation,
                format!("an invalidation is owed to Redis ({cause}), so searches skip the cache"),
                "`freshet sync` sends it again".into(),
            ));
        }
        let log_failure = ChangeCapture::of(collection).log_failure(session).await?;
        problems.extend(log_failure.map(|cause| Problem::from_text(ProblemKind::Log, cause)));
        let models = index_models::in_use(session, collection).await?;
        let mut failures = models.into_iter().filter_map(|model| model.failure);
        if let Some(failure) = failures.find(ModelFailure::is_a_problem) {
            let cause = format!("vectors stay owed: {}", failure.cause);
            problems.push(Problem::from_text(ProblemKind::Model, cause));
        }
        Ok(Self { problems })
    }

    /// Asks the search engine where the alias points now, in place of what was recorded.
    pub async fn check_alias(&mut self, clients: &IndexClients<'_>, collection: &Collection) {
        self.problems
            .retain(|problem| problem.kind != ProblemKind::Alias);
        let found = checks::alias_problem(clients, collection).await;
        let cause = found.unwrap_or_else(|error| Some(format!("{error:#}")));
        let problem = cause.map(|cause| Problem::from_text(ProblemKind::Alias, cause));
        self.problems.extend(problem);
    }

    /// The first problem of this kind.
    pub fn find(&self, kind: ProblemKind) -> Option<&Problem> {
        self.problems.iter().find(|problem| problem.kind == kind)
    }

    /// Each problem's cause and remedy, for people.
    pub fn lines(&self) -> Vec<String> {
        self.problems.iter().map(Problem::to_string).collect()
    }

    fn add(&mut self, kind: ProblemKind, found: Result<Option<Problem>>) {
        let problem = match found {
            Ok(None) => return,
            Ok(Some(problem)) => problem,
            Err(error) => Problem::from_text(kind, format!("{error:#}")),
        };
        // One cause can fail several checks.
        let text = problem.to_string();
        if !self.lines().iter().any(|earlier| earlier.contains(&text)) {
            self.problems.push(problem);
        }
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn a_failed_check_is_a_problem_and_one_cause_is_told_once() {
        use ProblemKind::{MissedWrites, MissingTriggers, OutdatedIndex, PossibleRename};
        let mut report = HealthReport::default();
        report.add(PossibleRename, Ok(None));
        report.add(OutdatedIndex, Err(anyhow!("c: t is gone; restore it")));
        report.add(MissingTriggers, Err(anyhow!("t is gone; restore it")));
        let missed = Problem::new(MissedWrites, "two were missed".into(), "sync".into());
        report.add(MissedWrites, Ok(Some(missed)));
        let expected = ["c: t is gone; restore it", "two were missed; sync"];
        assert_eq!(report.lines(), expected);
        assert!(report.find(OutdatedIndex).is_some() && report.find(MissingTriggers).is_none());
    }
}
