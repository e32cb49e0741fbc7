//! `freshet doctor`. It tries what it vouches for, leaves nothing changed, and says how to fix each finding.

mod collection;
mod index;
mod services;

use std::time::Duration;

use anyhow::Result;
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use serde::Serialize;

use crate::app::{App, Mode};

/// A table that stays locked for this long is a finding.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    Note,
    Fail,
}

type Verdict = Result<(Level, String)>;

#[derive(Default, Serialize)]
struct Findings(Vec<Finding>);

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    detail: String,
}

impl Findings {
    /// Returns whether what depends on this can be checked.
    fn add(&mut self, subject: impl Into<String>, verdict: Verdict) -> bool {
        let (level, detail) = verdict.unwrap_or_else(|error| (Level::Fail, format!("{error:#}")));
        self.0.push(Finding { level, subject: subject.into(), detail });
        level != Level::Fail
    }
}

fn ok(detail: impl Into<String>) -> Verdict {
    Ok((Level::Ok, detail.into()))
}

fn note(detail: impl Into<String>) -> Verdict {
    Ok((Level::Note, detail.into()))
}

pub async fn doctor(app: &App) -> Result<()> {
    let call = &app.call().with_lock_patience(LOCK_PATIENCE);
    let mut findings = Findings::default();
    findings.add("settings", call.variables.flag("USE_INDEX_BASED_SENSITIVITY", true).and_then(|_| ok("valid")));
    let has_schema = findings.add("Postgres", services::postgres(call).await)
        && findings.add("schema freshet", services::schema(call).await);
    let has_engine = findings.add("search engine", services::engine(call).await);
    findings.add("Redis", services::redis(call).await);
    // A deployed stack keeps these where only its functions read them.
    if let Mode::Embedded(_) = app.mode {
        findings.add("terms", services::terms(call).await);
        findings.add("Cloudflare", services::cloudflare(call));
        findings.add(
            "Slack",
            call.variables.get("SLACK_WEBHOOK_URL").map_or(note("not set, so no notices are sent"), |_| ok("set")),
        );
        if has_schema {
            findings.add("invalidations", services::invalidations(call).await);
        }
    }
    if has_schema {
        findings.add("other collections", collection::orphans(call).await);
        for collection in call.settings.collections.values() {
            check_collection(call, collection, has_engine, &mut findings).await;
        }
    }
    let line = |finding: &Finding| {
        format!("{:4}  {}: {}", ["ok", "note", "FAIL"][finding.level as usize], finding.subject, finding.detail)
    };
    app.output.lines(&findings, findings.0.iter().map(line), "")?;
    match findings.0.iter().filter(|finding| finding.level == Level::Fail).count() {
        0 => Ok(()),
        failed => Err(refused!("{failed} checks failed")),
    }
}

async fn check_collection(call: &Call, collection: &Collection, has_engine: bool, findings: &mut Findings) {
    let name = &collection.name;
    if !findings.add(format!("{name}: table"), collection::table(call, collection).await) {
        return;
    }
    findings.add(format!("{name}: moderation"), collection::moderation(call, collection).await);
    findings.add(format!("{name}: triggers"), collection::triggers(call, collection).await);
    findings.add(format!("{name}: changes"), collection::changes(call, collection).await);
    if collection.popularity.is_some() {
        findings.add(format!("{name}: popularity"), collection::popularity(call, collection).await);
    }
    if has_engine {
        findings.add(format!("{name}: index"), index::live_index(call, collection).await);
        findings.add(format!("{name}: index templates"), index::templates(call, collection).await);
    }
}
