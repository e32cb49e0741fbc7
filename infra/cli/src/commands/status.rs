//! `freshet status`. It touches Postgres, and asks the search engine only which indices it has.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use batch_indexer::internal::HealthReport;
use batch_indexer::orphans::{self, Orphan};

use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::capture::{ChangeLog, SlotState};
use freshet_shared::internal::source::unfollowed_tables;
use freshet_shared::internal::store::overdue_invalidations;
use freshet_shared::ledger::Run;
use freshet_shared::ledger::status::Status;
use freshet_shared::postgres::{Session, migrate};
use freshet_shared::refused;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::source::SourceQuery;
use freshet_shared::store::changes::{Backlog, ChangeQueue};
use freshet_shared::store::schema_changes::{self, SchemaChange};
use freshet_shared::store::{outbox, refusals, skipped_changes};
use indicatif::HumanBytes;
use serde::Serialize;
use serde_json::json;
use tokio::time::timeout;

use super::follow;
use super::unrecorded::unrecorded_indices;
use super::vectors::VectorStatus;
use crate::app::App;
use crate::output;

#[derive(Serialize)]
struct Overview {
    indices: Vec<Index>,
    /// The latest of each kind.
    runs: Vec<Status>,
    backlog: Backlog,
    /// The first few of each index; `freshet.refusals` has them all.
    refusals: Vec<Refusal>,
    /// Edits that the live index could not take, because it has no table.
    skipped_changes: i64,
    /// The latest few, the newest first.
    schema_changes: Vec<SchemaChange>,
    problems: Vec<String>,
    /// Tables that an expression reads, and whose changes reach no document.
    unfollowed_tables: Vec<String>,
    /// Only where texts are sent to a model.
    #[serde(skip_serializing_if = "Option::is_none")]
    vectors: Option<VectorStatus>,
}

#[derive(Serialize)]
struct Refusal {
    index: String,
    key: String,
    field: Option<String>,
    reason: String,
}

const LISTED_REFUSALS: i64 = 10;
const LISTED_SCHEMA_CHANGES: i64 = 3;

/// The status is shown without the search engine too.
const ENGINE_PATIENCE: Duration = Duration::from_secs(2);

/// It fails while a cache may hold what it should not.
pub async fn status(app: &App, watch: bool) -> Result<()> {
    let unrecorded = timeout(ENGINE_PATIENCE, unrecorded_indices(&app.delivery())).await;
    let unrecorded = unrecorded.ok().and_then(Result::ok).unwrap_or_default();
    loop {
        let mut status = read(app).await?;
        status.unrecorded_indices.clone_from(&unrecorded);
        if watch {
            output::write(separator(app))?;
        }
        app.output.lines(json!(status), status.lines(), "")?;
        if !watch && status.owes_invalidations {
            return Err(refused!(
                "a cache may show rows that have changed or gone; `freshet sync` sends the \
                 invalidations again"
            ));
        }
        if !watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

#[derive(Serialize)]
pub struct Installation {
    collections: BTreeMap<String, Overview>,
    orphans: Vec<Orphan>,
    /// The number of messages in the outbox.
    outbox: i64,
    /// One of them has failed, or is overdue.
    owes_invalidations: bool,
    unrecorded_indices: Vec<String>,
    /// Only where some collection is captured from the log.
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<SlotState>,
    #[serde(skip)]
    schema_problem: Option<String>,
}

impl Installation {
    fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (name, overview) in &self.collections {
            lines.extend(describe(name, overview));
        }
        lines.extend(self.slot.iter().map(describe_slot));
        lines.extend(self.orphans.iter().map(super::collections::describe));
        if self.outbox > 0 {
            lines.push(format!(
                "{} invalidations wait for `freshet sync`; `freshet dlq list` says why",
                self.outbox
            ));
        }
        lines.extend(self.unrecorded_indices.iter().map(|index| {
            format!(
                "the index {index} is this installation's, but this database has no record of it; \
                 delete it in the search engine once no alias and no copy of the database uses it"
            )
        }));
        lines.extend(self.schema_problem.clone());
        lines
    }
}

/// Between an upgrade and its `migrate`, it leaves out what the newer tables would tell.
pub async fn read(app: &App) -> Result<Installation> {
    let settings = &app.services.settings;
    let session = app.delivery().session().await?;
    let is_up_to_date = migrate::check_usable(&session).await.is_ok();
    let has_overdue = is_up_to_date && !overdue_invalidations(&session).await?.is_empty();
    let mut collections = BTreeMap::new();
    for collection in settings.collections.values() {
        // Before the backlog, since a key stops being owed only when it is queued.
        let vectors = VectorStatus::read(&session, collection).await?;
        let mut overview = overview(&session, &collection.name).await?;
        if is_up_to_date {
            overview.vectors = vectors;
            add_problems(&session, settings, collection, &mut overview).await?;
        }
        collections.insert(collection.name.clone(), overview);
    }
    let orphans = if is_up_to_date {
        orphans::list(&session, settings).await?
    } else {
        Vec::new()
    };
    let outbox = outbox::summary(&session).await?;
    let schema_problem = migrate::check(&session).await.err();
    Ok(Installation {
        collections,
        orphans,
        outbox: outbox.waiting,
        owes_invalidations: outbox.failed > 0 || has_overdue,
        unrecorded_indices: Vec::new(),
        slot: ChangeLog::slot(&session).await?,
        schema_problem: schema_problem.map(|error| format!("{error:#}")),
    })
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

/// What stands between two showings of `--watch`.
fn separator(app: &App) -> &'static [u8] {
    const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";
    match std::io::stdout().is_terminal() {
        _ if app.output.json => b"",
        true => CLEAR_SCREEN,
        false => b"\n",
    }
}

async fn overview(session: &Session, name: &str) -> Result<Overview> {
    let mut runs = Vec::new();
    for run in Run::latest_of_each_kind(session, name).await? {
        runs.push(Status::of(session, run).await?);
    }
    let indices = Index::targets(session, name).await?;
    let mut refused = Vec::new();
    for index in indices
        .iter()
        .rev()
        .filter(|index| index.state != IndexState::Former)
    {
        let listed = refusals::first(session, index.id, LISTED_REFUSALS)
            .await?
            .into_iter();
        refused.extend(listed.map(|each| Refusal {
            index: index.name.clone(),
            key: each.key,
            field: each.field,
            reason: each.reason,
        }));
    }
    let backlog = ChangeQueue::of(name).backlog(session).await?;
    Ok(Overview {
        indices,
        runs,
        backlog,
        refusals: refused,
        skipped_changes: 0,
        schema_changes: Vec::new(),
        problems: Vec::new(),
        unfollowed_tables: Vec::new(),
        vectors: None,
    })
}

/// What Postgres shows now, and what the last drains and the last check of the engine recorded.
async fn add_problems(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
    overview: &mut Overview,
) -> Result<()> {
    if let Some(live) = overview
        .indices
        .iter()
        .find(|index| index.state == IndexState::Live)
    {
        overview.skipped_changes = skipped_changes::count(session, live.id).await?;
    }
    overview.schema_changes =
        schema_changes::latest(session, &collection.name, LISTED_SCHEMA_CHANGES).await?;
    let report = HealthReport::read(session, settings, collection).await?;
    overview.problems = report.lines();
    // A source that cannot be read is among the problems.
    if let Ok(source) = SourceQuery::current(session, collection).await {
        let unfollowed = unfollowed_tables(session, &source).await;
        overview.unfollowed_tables = unfollowed.unwrap_or_default();
    }
    Ok(())
}

fn describe(name: &str, overview: &Overview) -> Vec<String> {
    let Backlog {
        changes,
        oldest_seconds,
    } = overview.backlog;
    let age = if changes > 0 {
        format!(", the oldest for {oldest_seconds} s")
    } else {
        String::new()
    };
    let mut lines = vec![format!("{name}: {changes} changes queued{age}")];
    lines.extend(overview.indices.iter().map(|index| {
        format!(
            "  {} index {}",
            format!("{:?}", index.state).to_lowercase(),
            index.name
        )
    }));
    let of_vectors = overview.vectors.iter().flat_map(VectorStatus::lines);
    lines.extend(of_vectors.map(|line| format!("  {line}")));
    for status in &overview.runs {
        let Status {
            run,
            ranges,
            ranges_done,
            ..
        } = status;
        lines.push(match (&status.failure, &run.report) {
            (Some(cause), _) => format!("  {}: failed, and can be resumed: {cause}", run.title()),
            (None, Some(report)) => {
                format!("  {}", run.summary(run.state, report).replace('\n', "\n  "))
            }
            (None, None) => {
                format!(
                    "  {}: {}, {ranges_done} of {ranges} ranges, {}",
                    run.title(),
                    run.phase,
                    follow::describe_speed(status)
                )
            }
        });
    }
    for Refusal {
        key, field, reason, ..
    } in &overview.refusals
    {
        let field = field
            .as_ref()
            .map(|field| format!(" (field {field})"))
            .unwrap_or_default();
        lines.push(format!("  refused {key}: {reason}{field}"));
    }
    for change in overview.schema_changes.iter().rev() {
        let time = change.noticed_at.format("%F %T UTC");
        lines.push(format!(
            "  noticed at {time}: {}; {}",
            change.noticed, change.action
        ));
    }
    let unfollowed = overview.unfollowed_tables.iter();
    lines.extend(unfollowed.map(|finding| format!("  {finding}")));
    if overview.skipped_changes > 0 {
        let count = overview.skipped_changes;
        lines.push(format!(
            "  {count} edits did not reach the live index, which is not built from their table"
        ));
    }
    lines.extend(
        overview
            .problems
            .iter()
            .map(|problem| format!("  PROBLEM: {problem}")),
    );
    lines
}
