//! All that keeps the installation or a collection from being called healthy. Pure.
//!
//! Each problem of the health report is bad. The warnings are the rest of what `status` prints, where
//! a person should look at it.

use batch_indexer::internal::ProblemKind;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::store::MOST_COUNTED_ROWS;
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{Run, State};
use freshet_shared::message::RunKind;
use freshet_shared::settings::Collection;
use serde::Serialize;

use super::services::ServiceReport;
use crate::commands::collections;
use crate::commands::status::{Installation, OWED_INVALIDATIONS, Overview, describe_slot};

const BEHIND_SECONDS: i64 = 30;
/// As the stack's alarm has it, unless that is set.
const MUCH_LOG_BYTES: i64 = 5_000_000_000;
const MANY_INVALIDATIONS: i64 = 100;

/// From the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Good,
    Checking,
    Warning,
    Bad,
}

#[derive(Serialize)]
pub struct Finding {
    level: Health,
    /// The cause, and then the remedy.
    text: String,
    /// The key of the overview that has the rows which it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<&'static str>,
}

impl Health {
    pub fn of<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> Self {
        findings
            .into_iter()
            .map(|finding| finding.level)
            .max()
            .unwrap_or(Self::Good)
    }
}

impl Finding {
    pub fn is_bad(&self) -> bool {
        self.level == Health::Bad
    }

    fn about(self, rows: &'static str) -> Self {
        Self {
            rows: Some(rows),
            ..self
        }
    }
}

fn bad(text: String) -> Finding {
    Finding {
        level: Health::Bad,
        text,
        rows: None,
    }
}

fn warning(text: String) -> Finding {
    Finding {
        level: Health::Warning,
        text,
        rows: None,
    }
}

/// The bad ones hold for every collection.
pub fn of_installation(status: &Installation, services: &ServiceReport) -> Vec<Finding> {
    let mut findings = Vec::from_iter(services.engine_failure.clone().map(bad));
    findings.extend(services.settings_failure.as_ref().map(|cause| {
        bad(format!(
            "{cause}; the settings stay as they were until the file is corrected"
        ))
    }));
    findings.extend(status.schema_problem.clone().map(bad));
    if status.owes_invalidations {
        findings.push(bad(OWED_INVALIDATIONS.into()));
    } else if status.outbox > MANY_INVALIDATIONS {
        findings.push(warning(format!(
            "{} invalidations wait for a cache",
            status.outbox
        )));
    }
    findings.extend(services.redis_failure.as_ref().map(|cause| {
        warning(format!("Redis does not answer ({cause}), so searches go without it; start it, or correct REDIS_URL"))
    }));
    if let Some(slot) = status
        .slot
        .as_ref()
        .filter(|slot| slot.held_bytes > MUCH_LOG_BYTES)
    {
        findings.push(warning(format!(
            "{}; see \"Slot\" in docs/runbook.md",
            describe_slot(slot)
        )));
    }
    for orphan in status.orphans.iter().filter(|orphan| !orphan.is_kept) {
        findings.push(warning(format!(
            "{}; {}",
            collections::describe(orphan),
            orphan.choices("NEW")
        )));
    }
    findings
}

pub fn of_collection(
    collection: &Collection,
    overview: &Overview,
    services: &ServiceReport,
) -> Vec<Finding> {
    let mut findings = problems(collection, overview, services);
    findings.extend(about_the_index(&collection.name, overview));
    findings.extend(about_rows(&collection.name, overview));
    findings.extend(about_waits(overview));
    let runs = Vec::from_iter(overview.runs.iter().map(|run| &run.status));
    findings.extend(
        runs.iter()
            .filter_map(|run| failure_that_counts(run, &runs)),
    );
    findings.extend(overview.unfollowed_tables.iter().cloned().map(warning));
    findings
}

/// What the background work last recorded of the alias gives way to what the engine says now.
fn problems(
    collection: &Collection,
    overview: &Overview,
    services: &ServiceReport,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    for problem in &overview.report.problems {
        match problem.kind {
            ProblemKind::Alias => {}
            ProblemKind::FailedAttempt => {
                findings.push(bad(format!("at the last attempt, {problem}")))
            }
            _ => findings.push(bad(problem.to_string())),
        }
    }
    let of_alias = match services.searched.get(&collection.name) {
        None => None,
        Some(Ok(searched)) => alias_problem(collection, overview, &searched.indices),
        Some(Err(cause)) => Some(format!(
            "the index behind {} does not answer ({cause}); `freshet doctor` checks it",
            collection.alias
        )),
    };
    findings.extend(of_alias.map(bad));
    findings
}

fn alias_problem(
    collection: &Collection,
    overview: &Overview,
    searched: &[String],
) -> Option<String> {
    let Collection { name, alias, .. } = collection;
    let is_searched = |index: &Index| {
        index
            .parts()
            .into_iter()
            .any(|part| searched.iter().any(|each| each == part))
    };
    let live = overview
        .index(IndexState::Live)
        .filter(|index| index.is_for_alias_of(collection))?;
    let is_refreshing = overview
        .runs
        .iter()
        .any(|each| is_running_refresh(&each.status.run));
    // A promotion moves the alias just before it records that.
    if is_refreshing && overview.indices.iter().any(is_searched) {
        return None;
    }
    if is_searched(live) {
        let parts = live.parts();
        let other = searched
            .iter()
            .find(|each| !parts.contains(&each.as_str()))?;
        return Some(format!(
            "the alias {alias} also points at {other}, so searches mix two indices; take the alias off that one"
        ));
    }
    if let Some(recorded) = overview.report.find(ProblemKind::Alias) {
        return Some(recorded.to_string());
    }
    let target = if searched.is_empty() {
        "nothing".into()
    } else {
        searched.join(", ")
    };
    Some(format!(
        "the alias {alias} points at {target}, so no search sees the live index; \
         `freshet rollback {name} --to {}` puts it back, and `freshet refresh {name}` builds another",
        live.name
    ))
}

fn is_running_refresh(run: &Run) -> bool {
    run.kind == RunKind::Refresh && run.state == State::Running
}

fn about_the_index(name: &str, overview: &Overview) -> Option<Finding> {
    let remedy = match overview.index(IndexState::Held) {
        Some(_) => format!("`freshet promote {name}` puts the held index behind the alias"),
        None => format!("`freshet refresh {name}` builds one that follows the table"),
    };
    let cause = match (
        overview.index(IndexState::Live),
        overview.describe_skipped_changes(),
    ) {
        (None, _) => "there is no live index yet".into(),
        (Some(_), Some(skipped)) => format!("{skipped}, so searches show old and deleted rows"),
        (Some(live), None) if live.foreign_aliases.is_some() => {
            "freshet did not make the live index, so no edit reaches it".into()
        }
        (Some(_), None) => return None,
    };
    Some(warning(format!("{cause}; {remedy}")))
}

fn about_rows(name: &str, overview: &Overview) -> Vec<Finding> {
    let differences = overview.describe_differences(name);
    let mut findings = Vec::from_iter(differences.map(|text| warning(text).about("differences")));
    let refused = overview.refused_rows.total;
    if refused > 0 {
        let or_more = if refused >= MOST_COUNTED_ROWS {
            " or more"
        } else {
            ""
        };
        let rows = if refused == 1 { "row was" } else { "rows were" };
        let text =
            format!("{refused}{or_more} {rows} refused; each is tried again once it is corrected");
        findings.push(warning(text).about("refused_rows"));
    }
    if let Some(vectors) = overview
        .vectors
        .as_ref()
        .filter(|each| each.lacking.refused > 0)
    {
        let text = format!(
            "the model refused the text of {} rows, which are found only by their words",
            vectors.lacking.refused
        );
        findings.push(warning(text).about("vectors"));
    }
    findings
}

fn about_waits(overview: &Overview) -> Vec<Finding> {
    let mut findings = Vec::new();
    if overview.backlog.oldest_seconds > BEHIND_SECONDS {
        findings.push(warning(format!(
            "searches are behind: a change has waited for over {BEHIND_SECONDS} s"
        )));
    }
    let vectors = overview.vectors.as_ref();
    let owed_for_long = vectors.filter(|each| each.lacking.oldest_seconds > BEHIND_SECONDS);
    if let Some(owed) = owed_for_long.and_then(|each| each.describe_owed()) {
        findings.push(warning(format!(
            "{owed}; those rows are found only by their words meanwhile"
        )));
    }
    findings
}

/// A later refresh has done all that a failed reprocess or verify was for.
fn failure_that_counts(status: &Status, runs: &[&Status]) -> Option<Finding> {
    let run = &status.run;
    let is_later_refresh = |other: &&Status| {
        other.run.kind == RunKind::Refresh
            && other.run.state == State::Done
            && other.run.id > run.id
    };
    let is_over = matches!(run.kind, RunKind::Reprocess | RunKind::Verify)
        && runs.iter().any(is_later_refresh);
    if run.state != State::Failed || run.dry_run || (is_over && status.failure.is_none()) {
        return None;
    }
    let reported = run.report.as_ref().and_then(|report| report.cause.as_ref());
    let cause = status.failure.as_ref().or(reported)?;
    Some(warning(format!(
        "the last {} failed: {cause}",
        run.kind.name()
    )))
}
