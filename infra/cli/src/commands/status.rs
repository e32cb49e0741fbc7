//! `freshet status`.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::changes::{self, Backlog};
use freshet_shared::indices::Index;
use freshet_shared::ledger::Run;
use freshet_shared::ledger::status::Status;
use freshet_shared::postgres::Session;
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
    /// The first few; `freshet.refusals` has them all.
    refusals: Vec<Refusal>,
}

#[derive(Serialize)]
struct Refusal {
    index: String,
    key: String,
    reason: String,
}

pub async fn status(app: &App, watch: bool) -> Result<()> {
    loop {
        let (session, mut collections) = (app.services.session().await?, BTreeMap::new());
        for name in app.services.settings.collections.keys() {
            collections.insert(name, overview(&session, name).await?);
        }
        let waiting: i64 = session.value("SELECT count(*) FROM freshet.outbox", &[]).await?;
        let outbox = (waiting > 0).then(|| format!("{waiting} invalidations wait for `freshet sync`"));
        let lines = collections.iter().flat_map(|(name, overview)| describe(name, overview)).chain(outbox);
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
        app.output.lines(json!({"collections": collections, "outbox": waiting}), lines, "")?;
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
    let sql = "SELECT name, key, reason FROM freshet.refusals JOIN freshet.indices ON id = index_id
               WHERE collection = $1 AND state IN ('building', 'held', 'live') ORDER BY id DESC, key LIMIT 10";
    let refusals = session.rows(sql, &[&name]).await?;
    let refusals =
        refusals.iter().map(|row| Refusal { index: row.get(0), key: row.get(1), reason: row.get(2) }).collect();
    Ok(Overview {
        indices: Index::targets(session, name).await?,
        runs,
        backlog: changes::backlog(session, name).await?,
        refusals,
    })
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
    lines.extend(overview.refusals.iter().map(|refusal| format!("  refused {}: {}", refusal.key, refusal.reason)));
    lines
}
