//! `freshet doctor`. Each finding says how to mend it.

use anyhow::{Result, ensure};
use batch_indexer::changes::triggers;
use cloudflare_purger::Cloudflare;
use freshet_shared::cache::cmd;
use freshet_shared::changes;
use freshet_shared::indices::{Index, IndexState, compare};
use freshet_shared::postgres::{Session, migrate};
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::search::Method;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Source, Table, TableKind};
use popularity_updater::Catalog;
use serde::Serialize;

use crate::app::{App, Mode};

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
    let (call, mut findings) = (&app.call(), Findings::default());
    findings.add("settings", call.variables.flag("USE_INDEX_BASED_SENSITIVITY", true).and_then(|_| ok("valid")));
    let has_schema =
        findings.add("Postgres", postgres(call).await) && findings.add("schema freshet", schema(call).await);
    let has_engine = findings.add("search engine", engine(call).await);
    findings.add("Redis", redis(call).await);
    // A deployed stack keeps these where only its functions read them.
    if let Mode::Embedded(_) = app.mode {
        findings.add("terms", terms(call).await);
        findings.add(
            "Cloudflare",
            Cloudflare::of(call).and_then(|set| set.map_or(note("not set, so nothing is purged"), |_| ok("set"))),
        );
        findings.add(
            "Slack",
            call.variables.get("SLACK_WEBHOOK_URL").map_or(note("not set, so no notices are sent"), |_| ok("set")),
        );
    }
    for collection in call.settings.collections.values().filter(|_| has_schema) {
        let (session, name) = (&call.session().await?, &collection.name);
        if !findings.add(format!("{name}: table"), table(session, collection).await) {
            continue;
        }
        findings.add(format!("{name}: moderation"), moderation(session, collection).await);
        findings.add(format!("{name}: triggers"), feed(session, collection).await);
        if collection.popularity.is_some() {
            findings.add(format!("{name}: popularity"), popularity(call, collection).await);
        }
        if has_engine {
            findings.add(format!("{name}: index"), index(call, session, collection).await);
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

async fn postgres(call: &Call) -> Verdict {
    let version: i32 =
        call.session().await?.value("SELECT current_setting('server_version_num')::int4 / 10000", &[]).await?;
    ensure!(version >= 14, "this is version {version}; upgrade to 14 or later");
    ok(format!("version {version}"))
}

async fn schema(call: &Call) -> Verdict {
    let session = call.session().await?;
    migrate::check(&session).await?;
    // Only the owner's triggers write `progress`.
    let sql = "SELECT bool_and(CASE relkind WHEN 'S' THEN has_sequence_privilege(oid, 'USAGE') ELSE has_table_privilege(oid, 'INSERT')
                               AND has_table_privilege(oid, 'UPDATE') AND has_table_privilege(oid, 'DELETE') END)
               FROM pg_class WHERE relnamespace = 'freshet'::regnamespace AND (relkind = 'r' OR relname = 'versions')
               AND relname <> 'progress'";
    ensure!(
        session.value::<bool>(sql, &[]).await?,
        "this role cannot write it; grant ALL on its tables and sequences, or use its owner"
    );
    ok("up to date")
}

async fn engine(call: &Call) -> Verdict {
    let health = call.engine()?.json(Method::GET, "_cluster/health", None).await?;
    ensure!(
        health["status"] != "red",
        "the cluster is red; find the unassigned shards with _cluster/allocation/explain"
    );
    ok(format!("{} data nodes", health["number_of_data_nodes"]))
}

async fn redis(call: &Call) -> Verdict {
    let Some(cache) = call.cache()? else { return note("REDIS_URL is not set, so responses are not cached") };
    cache.all::<i64>(&[cmd("EXISTS").arg(cache.keys.sets()).clone()]).await?;
    ok(format!("{} primaries", cache.nodes().await?.len()))
}

async fn terms(call: &Call) -> Verdict {
    if call.variables.get("SENSITIVE_TERMS_URL").is_none() {
        return note("SENSITIVE_TERMS_URL is not set, so three mock terms stand in; point it at a real list");
    }
    ok(format!("{} terms", terms_fetcher::fetch(call).await?.terms().count()))
}

async fn table(session: &Session, collection: &Collection) -> Verdict {
    let source = Source::current(session, collection).await?;
    source.check(session).await?;
    let Table { name, kind, .. } = &source.table;
    if *kind != TableKind::View {
        for column in [&collection.key, &collection.identifier] {
            ensure!(
                source.table.column(column)?.is_indexed,
                "{name} has no index that starts with {column:?}; create a unique one"
            );
        }
    }
    ok(name)
}

async fn moderation(session: &Session, collection: &Collection) -> Verdict {
    for name in collection.mature_table.iter().chain(&collection.deleted_table) {
        let table = Table::require(session, name).await?;
        let sql = "SELECT has_table_privilege($1, 'INSERT') AND has_table_privilege($1, 'DELETE')";
        ensure!(
            session.value::<bool>(sql, &[&table.oid]).await?,
            "this role cannot record decisions; grant INSERT and DELETE on {}",
            table.name
        );
    }
    ok("decisions can be recorded")
}

async fn feed(session: &Session, collection: &Collection) -> Verdict {
    let install = format!("`freshet triggers install {}`", collection.name);
    let Some(gaps) = triggers::gaps(session, collection).await? else {
        return note(format!("none, so your own writes wait for a reprocess or a refresh; {install} adds them"));
    };
    ensure!(
        gaps.is_empty(),
        "writes to {} go unseen; run {install}, after naming any table under a view in base_tables",
        gaps.join(", ")
    );
    let age = changes::backlog(session, &collection.name).await?.oldest_seconds;
    ensure!(
        age < 900,
        "a change has waited for {age} s; keep `freshet sync --follow` running, or check the stack's schedule"
    );
    ok("installed")
}

async fn popularity(call: &Call, collection: &Collection) -> Verdict {
    let catalog = Catalog::open(call, collection).await?;
    match catalog.metrics_table().await {
        Err(error) => note(error.to_string()),
        Ok(metrics) => catalog.check_privileges(&metrics).await.and_then(|()| ok("set up")),
    }
}

async fn index(call: &Call, session: &Session, collection: &Collection) -> Verdict {
    let (alias, refresh) = (&collection.alias, format!("run `freshet refresh {}`", collection.name));
    let links = call.engine()?.links(&[alias.clone(), collection.filtered_alias()]).await?;
    let Some(live) =
        Index::in_state(session, &collection.name, IndexState::Live).await?.filter(|index| index.pin.is_some())
    else {
        return note(format!("none that freshet made is live; {refresh}"));
    };
    let points_at_it = |alias: &String| links.iter().any(|link| link.alias == *alias && link.index == live.name);
    let filtered = collection.filtered_alias();
    ensure!(
        points_at_it(alias) && (points_at_it(&filtered) || !collection.legacy_fields),
        "{alias} or {filtered} does not point at {}; {refresh}",
        live.name
    );
    let table = Table::require(session, &collection.table).await?;
    ensure!(
        live.table == Some(table.oid),
        "{} was built from another table than {}, whose edits do not reach it; {refresh}",
        live.name,
        table.name
    );
    compare::check_mapping(call, &live, &Source::bind(session, collection, table).await?).await?;
    ok(live.name)
}
