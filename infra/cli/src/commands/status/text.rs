//! The status as lines for people. Pure.

use freshet_shared::internal::capture::SlotState;
use freshet_shared::ledger::status::Status;
use freshet_shared::store::changes::Backlog;
use indicatif::HumanBytes;

use super::reading::{Installation, Overview, Refusal};
use crate::commands::vectors::VectorStatus;
use crate::commands::{collections, follow};

pub const OWED_INVALIDATIONS: &str =
    "a cache may show rows that have changed or gone; `freshet sync` sends the invalidations again";

pub fn lines(status: &Installation) -> Vec<String> {
    let mut lines = Vec::new();
    for (name, overview) in &status.collections {
        lines.push(describe_backlog(name, &overview.backlog));
        lines.extend(
            details(name, overview)
                .iter()
                .map(|line| format!("  {line}")),
        );
    }
    lines.extend(status.slot.iter().map(describe_slot));
    lines.extend(status.orphans.iter().map(collections::describe));
    if status.outbox > 0 {
        lines.push(format!(
            "{} invalidations wait for `freshet sync`; `freshet dlq list` says why",
            status.outbox
        ));
    }
    lines.extend(status.unrecorded_indices.iter().map(|index| {
        format!(
            "the index {index} is this installation's, but this database has no record of it; \
             delete it in the search engine once no alias and no copy of the database uses it"
        )
    }));
    lines.extend(status.schema_problem.clone());
    lines
}

pub fn describe_slot(slot: &SlotState) -> String {
    let size = |bytes: i64| HumanBytes(bytes.unsigned_abs());
    slot.loss().unwrap_or_else(|| {
        format!(
            "the replication slot {} holds {} of log, of which {} is unread",
            slot.name,
            size(slot.held_bytes),
            size(slot.unread_bytes)
        )
    })
}

fn describe_backlog(name: &str, backlog: &Backlog) -> String {
    let Backlog {
        changes,
        oldest_seconds,
    } = *backlog;
    let age = if changes > 0 {
        format!(", the oldest for {oldest_seconds} s")
    } else {
        String::new()
    };
    format!("{name}: {changes} changes queued{age}")
}

fn details(name: &str, overview: &Overview) -> Vec<String> {
    let mut lines = Vec::new();
    for index in &overview.indices {
        let state = format!("{:?}", index.state).to_lowercase();
        lines.push(format!("{state} index {}", index.name));
    }
    lines.extend(overview.vectors.iter().flat_map(VectorStatus::lines));
    lines.extend(overview.runs.iter().map(|run| describe_run(&run.status)));
    for Refusal {
        key, field, reason, ..
    } in &overview.refusals
    {
        let field = field.as_ref().map(|field| format!(" (field {field})"));
        let line = format!("refused {key}: {reason}{}", field.unwrap_or_default());
        // A held index refuses what the live one does.
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    for change in overview.schema_changes.iter().rev() {
        let time = change.noticed_at.format("%F %T UTC");
        lines.push(format!(
            "noticed at {time}: {}; {}",
            change.noticed, change.action
        ));
    }
    lines.extend(overview.unfollowed_tables.iter().cloned());
    lines.extend(overview.describe_differences(name));
    lines.extend(overview.describe_skipped_changes());
    let problems = overview.report.lines();
    lines.extend(problems.iter().map(|problem| format!("PROBLEM: {problem}")));
    lines
}

fn describe_run(status: &Status) -> String {
    let Status {
        run,
        ranges,
        ranges_done,
        ..
    } = status;
    match (&status.failure, &run.report) {
        (Some(cause), _) => format!("{}: failed, and can be resumed: {cause}", run.title()),
        (None, Some(report)) => run.summary(run.state, report).replace('\n', "\n  "),
        (None, None) => format!(
            "{}: {}, {ranges_done} of {ranges} ranges, {}",
            run.title(),
            run.phase,
            follow::describe_speed(status)
        ),
    }
}

/// What the console says too.
impl Overview {
    pub fn describe_differences(&self, name: &str) -> Option<String> {
        let documents = self.differences.as_ref()?.documents;
        let (differ, them) = match documents {
            1 => ("document differs", "it"),
            _ => ("documents differ", "them"),
        };
        Some(format!(
            "the last verify found that {documents} {differ} from Postgres; \
             `freshet verify {name} --repair` writes {them} again"
        ))
    }

    pub fn describe_skipped_changes(&self) -> Option<String> {
        let count = self.skipped_changes;
        (count > 0).then(|| {
            format!(
                "{count} edits did not reach the live index, which is not built from their table"
            )
        })
    }
}
