//! `freshet doctor`. It tries what it vouches for, leaves nothing changed, and says how to fix each
//! finding. It may touch every service.

mod capture;
mod catalog;
mod collection;
mod index;
mod model;
mod services;

use std::time::Duration;

use anyhow::Result;
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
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

impl Level {
    fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Fail => "FAIL",
        }
    }
}

/// What a check found. An error is a failed check, and says how to fix it.
type CheckResult = Result<Checked>;

struct Checked {
    level: Level,
    detail: String,
}

#[derive(Default, Serialize)]
pub struct Findings(Vec<Finding>);

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    detail: String,
}

impl Findings {
    /// Returns whether what depends on this can be checked.
    fn add(&mut self, subject: impl Into<String>, result: CheckResult) -> bool {
        let Checked { level, detail } = result.unwrap_or_else(|error| Checked {
            level: Level::Fail,
            detail: format!("{error:#}"),
        });
        self.0.push(Finding {
            level,
            subject: subject.into(),
            detail,
        });
        level != Level::Fail
    }
}

fn ok(detail: impl Into<String>) -> CheckResult {
    Ok(Checked {
        level: Level::Ok,
        detail: detail.into(),
    })
}

fn note(detail: impl Into<String>) -> CheckResult {
    Ok(Checked {
        level: Level::Note,
        detail: detail.into(),
    })
}

pub async fn check_everything(app: &App) -> Findings {
    let delivery = &app.delivery().with_lock_patience(LOCK_PATIENCE);
    let mut findings = Findings::default();
    findings.add("settings", check_settings(app));
    if let Some(checked) = services::search_secret(delivery) {
        findings.add("search tokens", checked);
    }
    let has_schema = findings.add("Postgres", services::postgres(delivery).await)
        && findings.add("schema freshet", services::schema(delivery).await);
    let has_engine = findings.add("search engine", services::engine(delivery).await);
    findings.add("Redis", services::redis(delivery).await);
    // A deployed stack keeps these where only its functions read them.
    if let Mode::Embedded(_) = app.mode {
        findings.add("terms", services::terms(delivery).await);
        findings.add("Cloudflare", services::cloudflare(delivery));
        findings.add(
            "Slack",
            delivery
                .variables
                .get("SLACK_WEBHOOK_URL")
                .map_or(note("not set, so no notices are sent"), |_| ok("set")),
        );
        if has_schema {
            findings.add("invalidations", services::invalidations(delivery).await);
        }
    }
    if has_schema {
        if let Some(checked) = capture::slot(delivery).await {
            findings.add("replication slot", checked);
        }
        findings.add("other collections", collection::orphans(delivery).await);
        for collection in delivery.settings.collections.values() {
            check_collection(delivery, collection, has_engine, &mut findings).await;
        }
    }
    findings
}

/// A server that keeps running has read the file some time ago.
fn check_settings(app: &App) -> CheckResult {
    app.read_settings_again().transpose()?;
    app.services
        .variables
        .flag("USE_INDEX_BASED_SENSITIVITY", true)?;
    ok("valid")
}

pub async fn doctor(app: &App) -> Result<()> {
    let findings = check_everything(app).await;
    let line = |finding: &Finding| {
        format!(
            "{:4}  {}: {}",
            finding.level.label(),
            finding.subject,
            finding.detail
        )
    };
    app.output
        .lines(&findings, findings.0.iter().map(line), "")?;
    match findings
        .0
        .iter()
        .filter(|finding| finding.level == Level::Fail)
        .count()
    {
        0 => Ok(()),
        failed => Err(refused!("{failed} checks failed")),
    }
}

async fn check_collection(
    delivery: &Delivery,
    collection: &Collection,
    has_engine: bool,
    findings: &mut Findings,
) {
    let name = &collection.name;
    if !findings.add(
        format!("{name}: table"),
        collection::table(delivery, collection).await,
    ) {
        return;
    }
    if let Some(checked) = collection::joins(delivery, collection).await {
        findings.add(format!("{name}: joins"), checked);
    }
    if let Some(checked) = collection::fields(delivery, collection).await {
        findings.add(format!("{name}: fields"), checked);
    }
    if let Some(checked) = collection::search(collection) {
        findings.add(format!("{name}: search"), checked);
    }
    findings.add(
        format!("{name}: moderation"),
        collection::moderation(delivery, collection).await,
    );
    findings.add(
        format!("{name}: {}", capture::subject(collection)),
        capture::capture(delivery, collection).await,
    );
    findings.add(
        format!("{name}: changes"),
        collection::changes(delivery, collection).await,
    );
    if collection.popularity.is_some() {
        findings.add(
            format!("{name}: popularity"),
            collection::popularity(delivery, collection).await,
        );
    }
    if collection.embedding.is_some() {
        findings.add(
            format!("{name}: model"),
            model::model(delivery, collection).await,
        );
    }
    if collection.embedding.is_some() && has_engine {
        let checked = model::vector_search(delivery, collection).await;
        findings.add(format!("{name}: search by vector"), checked);
    }
    if has_engine {
        findings.add(
            format!("{name}: index"),
            index::live_index(delivery, collection).await,
        );
        findings.add(
            format!("{name}: index templates"),
            index::templates(delivery, collection).await,
        );
        if let Some(checked) = index::boosts(delivery, collection).await {
            findings.add(format!("{name}: boosts"), checked);
        }
    }
}
