//! `doctor`'s checks of each service.

use anyhow::{Context, Result, bail, ensure};
use cloudflare_purger::Cloudflare;
use freshet_shared::cache::cmd;
use freshet_shared::indices::take_version;
use freshet_shared::postgres::{Session, migrate};
use freshet_shared::runtime::Call;
use freshet_shared::search::Method;
use freshet_shared::store::caches_in_use::{self, CacheService};

use super::{Verdict, note, ok};

pub async fn postgres(call: &Call) -> Verdict {
    let session = call.session().await?;
    let version = migrate::check_server(&session).await?;
    let is_standby: bool = session.value("SELECT pg_is_in_recovery()", &[]).await?;
    ensure!(!is_standby, "this is a standby, which takes no writes; point DATABASE_URL at the primary");
    let is_read_only: bool = session.value("SELECT current_setting('transaction_read_only')::bool", &[]).await?;
    ensure!(
        !is_read_only,
        "default_transaction_read_only is on, so nothing can be written; turn it off for freshet's role"
    );
    match migrate::encoding_limit(&session).await? {
        Some(limit) => note(format!("version {version}; {limit}")),
        None => ok(format!("version {version}")),
    }
}

pub async fn schema(call: &Call) -> Verdict {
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
    check_the_triggers_can_queue(&session).await?;
    // A real write, which only uses up a number.
    take_version(&session).await.context("it takes no write")?;
    ok("up to date")
}

async fn check_the_triggers_can_queue(session: &Session) -> Result<()> {
    let sql = "SELECT proowner::regrole::text FROM pg_proc WHERE oid = 'freshet.queue_rows'::regproc AND NOT (
                   has_table_privilege(proowner, 'freshet.changes', 'INSERT')
                   AND has_table_privilege(proowner, 'freshet.missed_writes', 'INSERT'))";
    match session.column::<String>(sql, &[]).await?.first() {
        Some(owner) => {
            bail!("{owner}, which owns the triggers' functions, cannot write it; grant it ALL on the schema's tables")
        }
        None => Ok(()),
    }
}

pub async fn engine(call: &Call) -> Verdict {
    let engine = call.engine()?;
    let version = engine.check_supported().await?;
    let health = engine.json(Method::GET, "_cluster/health", None).await?;
    ensure!(
        health["status"] != "red",
        "the cluster is red; find the unassigned shards with _cluster/allocation/explain"
    );
    let nodes = &health["number_of_data_nodes"];
    match version {
        Some(version) => ok(format!("{version}, {nodes} data nodes")),
        None => {
            note(format!("{nodes} data nodes; this role may not ask for the version, so check that it is supported"))
        }
    }
}

pub async fn redis(call: &Call) -> Verdict {
    let Some(cache) = call.cache()? else { return note("REDIS_URL is not set, so responses are not cached") };
    // No collection can have this name.
    let key = cache.keys.collection_marker("(doctor)");
    let written = cache.all::<()>(&[cmd("SET").arg(&key).arg(1).arg("EX").arg(10).clone()]).await;
    written
        .context("it takes no marker; check maxmemory, and that REDIS_URL names a primary that this user may write")?;
    let nodes = cache.nodes().await?;
    for node in &nodes {
        cache.scan(node.as_deref(), 0, &key).await.context("its keys cannot be scanned, so no flush can work")?;
    }
    cache.all::<i64>(&[cmd("UNLINK").arg(&key).clone()]).await.context("its keys cannot be unlinked")?;
    ok(format!("{} primaries", nodes.len()))
}

pub async fn terms(call: &Call) -> Verdict {
    if call.variables.get("SENSITIVE_TERMS_URL").is_none() {
        return note("SENSITIVE_TERMS_URL is not set, so three mock terms stand in; point it at a real list");
    }
    ok(format!("{} terms", terms_fetcher::fetch(call).await?.terms().count()))
}

pub fn cloudflare(call: &Call) -> Verdict {
    Cloudflare::of(call)?.map_or(note("not set, so nothing is purged"), |_| ok("set"))
}

pub async fn invalidations(call: &Call) -> Verdict {
    let session = call.session().await?;
    for service in CacheService::ALL {
        caches_in_use::require(&session, &call.variables, service).await?;
    }
    let sql = "SELECT count(*) AS failed, min(failure) AS cause FROM freshet.outbox WHERE failure IS NOT NULL";
    let row = session.row(sql, &[]).await?;
    match row.get::<_, Option<&str>>("cause") {
        Some(cause) => bail!("{} failed ({cause}); `freshet sync` sends them again", row.get::<_, i64>("failed")),
        None => ok("none has failed"),
    }
}
