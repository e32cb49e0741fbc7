//! `freshet status`.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use batch_indexer::{health, orphans};
use freshet_shared::changes::{self, Backlog};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::ledger::Run;
use freshet_shared::ledger::status::Status;
use freshet_shared::postgres::{Session, migrate};
use freshet_shared::settings::Collection;
use freshet_shared::store::{problems, refusals};
use serde::Serialize;
use serde_json::json;

use super::follow;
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
    problems: Vec<String>,
}

#[derive(Serialize)]
struct Refusal {
    index: String,
    key: String,
    field: Option<String>,
    reason: String,
}

const LISTED_REFUSALS: i64 = 10;

pub async fn status(app: &App, watch: bool) -> Result<()> {
    loop {
        let (session, mut collections) = (app.services.session().await?, BTreeMap::new());
        let is_up_to_date = migrate::check_usable(&session).await.is_ok();
        for name in app.services.settings.collections.keys() {
            let mut overview = overview(&session, name).await?;
            if is_up_to_date {
                add_problems(app, &session, app.collection(name)?, &mut overview).await?;
            }
            collections.insert(name, overview);
        }
        let waiting: i64 = session.value("SELECT count(*) FROM freshet.outbox", &[]).await?;
        let outbox = (waiting > 0)
            .then(|| format!("{waiting} invalidations wait for `freshet sync`; `freshet dlq list` says why"));
        let upgrade = (!is_up_to_date).then(|| "schema freshet is out of date; run `freshet migrate`".to_owned());
        let orphans = if is_up_to_date { orphans::list(&app.call()).await? } else { Vec::new() };
        let others = orphans.iter().map(super::collections::describe).chain(outbox).chain(upgrade);
        let lines = collections.iter().flat_map(|(name, overview)| describe(name, overview)).chain(others);
        if watch {
            let is_screen = std::io::stdout().is_terminal() && !app.output.json;
            output::write(if is_screen {
                b"\x1b[H\x1b[2J"
            } else if app.output.json {
                b""
            } else {
                b"\n"
            })?;
        }
        app.output.lines(json!({"collections": collections, "outbox": waiting, "orphans": orphans}), lines, "")?;
        if !watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn overview(session: &Session, name: &str) -> Result<Overview> {
    let latest = "id IN (SELECT DISTINCT ON (kind) id FROM freshet.runs WHERE collection = $1 ORDER BY kind, state <> 'running', id DESC) ORDER BY id";
    let mut runs = Vec::new();
    for run in Run::select(session, latest, &[&name]).await? {
        runs.push(Status::of(session, run).await?);
    }
    let indices = Index::targets(session, name).await?;
    let mut refused = Vec::new();
    for index in indices.iter().rev().filter(|index| index.state != IndexState::Former) {
        let listed = refusals::first(session, index.id, LISTED_REFUSALS).await?.into_iter();
        refused.extend(listed.map(|each| Refusal {
            index: index.name.clone(),
            key: each.key,
            field: each.field,
            reason: each.reason,
        }));
    }
    let backlog = changes::backlog(session, name).await?;
    Ok(Overview { indices, runs, backlog, refusals: refused, skipped_changes: 0, problems: Vec::new() })
}

/// What Postgres shows now, and what the last drains and the last check of the engine recorded.
async fn add_problems(app: &App, session: &Session, collection: &Collection, overview: &mut Overview) -> Result<()> {
    if let Some(live) = overview.indices.iter().find(|index| index.state == IndexState::Live) {
        overview.skipped_changes = batch_indexer::changes::skipped_changes(session, live).await?;
    }
    overview.problems = health::problems_in_postgres(&app.call(), collection).await?;
    overview.problems.extend(problems::list(session, &collection.name).await?.into_iter().map(|problem| problem.cause));
    Ok(())
}

fn describe(name: &str, overview: &Overview) -> Vec<String> {
    let Backlog { changes, oldest_seconds } = overview.backlog;
    let age = if changes > 0 { format!(", the oldest for {oldest_seconds} s") } else { String::new() };
    let mut lines = vec![format!("{name}: {changes} changes queued{age}")];
    lines.extend(
        overview
            .indices
            .iter()
            .map(|index| format!("  {} index {}", format!("{:?}", index.state).to_lowercase(), index.name)),
    );
    for status in &overview.runs {
        let Status { run, ranges, ranges_done, .. } = status;
        lines.push(match (&status.failure, &run.report) {
            (Some(cause), _) => format!("  {}: failed, and can be resumed: {cause}", run.title()),
            (None, Some(report)) => format!("  {}", run.summary(run.state, report).replace('\n', "\n  ")),
            (None, None) => {
                format!("  {}: {}, {ranges_done} of {ranges} ranges, {}", run.title(), run.phase, follow::pace(status))
            }
        });
    }
    for Refusal { key, field, reason, .. } in &overview.refusals {
        let field = field.as_ref().map(|field| format!(" (field {field})")).unwrap_or_default();
        lines.push(format!("  refused {key}: {reason}{field}"));
    }
    if overview.skipped_changes > 0 {
        let count = overview.skipped_changes;
        lines.push(format!("  {count} edits did not reach the live index, which is not built from their table"));
    }
    lines.extend(overview.problems.iter().map(|problem| format!("  PROBLEM: {problem}")));
    lines
}
