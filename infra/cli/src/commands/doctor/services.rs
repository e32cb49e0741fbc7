//! `doctor`'s checks of each service. It may touch every service.

use anyhow::{Context, bail, ensure};
use cloudflare_purger::Cloudflare;
use freshet_shared::cache::cmd;
use freshet_shared::capture;
use freshet_shared::indices::take_version;
use freshet_shared::internal::cache::current_facts;
use freshet_shared::postgres::migrate;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::Method;
use freshet_shared::store::caches_in_use::{self, CacheService};
use freshet_shared::store::outbox;
use search_api::internal::Secrets;

use super::{CheckResult, catalog, note, ok};
use crate::commands::token::missing_secret;

pub async fn postgres(delivery: &Delivery) -> CheckResult {
    let session = delivery.session().await?;
    let version = migrate::check_server(&session).await?;
    let is_standby = catalog::is_standby(&session).await?;
    ensure!(
        !is_standby,
        "this is a standby, which takes no writes; point DATABASE_URL at the primary"
    );
    let is_read_only = catalog::is_read_only(&session).await?;
    ensure!(
        !is_read_only,
        "default_transaction_read_only is on, so nothing can be written; \
         turn it off for freshet's role"
    );
    match migrate::encoding_limit(&session).await? {
        Some(limit) => note(format!("version {version}; {limit}")),
        None => ok(format!("version {version}")),
    }
}

pub async fn schema(delivery: &Delivery) -> CheckResult {
    let session = delivery.session().await?;
    migrate::check(&session).await?;
    ensure!(
        migrate::may_write_schema(&session).await?,
        "this role cannot write it; grant ALL on its tables and sequences, or use its owner"
    );
    if let Some(owner) = capture::owner_without_grants(&session).await? {
        bail!(
            "{owner}, which owns the triggers' functions, cannot write it; \
             grant it ALL on the schema's tables"
        );
    }
    // A real write, which only uses up a number.
    take_version(&session).await.context("it takes no write")?;
    ok("up to date")
}

pub async fn engine(delivery: &Delivery) -> CheckResult {
    let engine = delivery.engine()?;
    let version = engine.check_supported().await?;
    let health = engine.json(Method::GET, "_cluster/health", None).await?;
    ensure!(
        health["status"] != "red",
        "the cluster is red; find the unassigned shards with _cluster/allocation/explain"
    );
    let nodes = &health["number_of_data_nodes"];
    match version {
        Some(version) => ok(format!("{version}, {nodes} data nodes")),
        None => note(format!(
            "{nodes} data nodes; this role may not ask for the version, so check that it is \
             supported"
        )),
    }
}

pub async fn redis(delivery: &Delivery) -> CheckResult {
    let Some(cache) = delivery.cache()? else {
        return note("REDIS_URL is not set, so responses are not cached");
    };
    // No collection can have this name.
    let key = cache.keys.collection_marker("(doctor)");
    let written = cache
        .all::<()>(&[cmd("SET").arg(&key).arg(1).arg("EX").arg(10).clone()])
        .await;
    written
        .context("it takes no marker; check maxmemory, and that REDIS_URL names a primary that this user may write")?;
    let nodes = cache.nodes().await?;
    for node in &nodes {
        cache
            .scan(node.as_deref(), 0, &key)
            .await
            .context("its keys cannot be scanned, so no flush can work")?;
    }
    cache
        .all::<i64>(&[cmd("UNLINK").arg(&key).clone()])
        .await
        .context("its keys cannot be unlinked")?;
    let primaries = nodes.len();
    if current_facts(&cache).await?.may_evict_sets() {
        return note(format!(
            "{primaries} primaries, with an allkeys-* eviction policy; freshet's own responses stay \
             right, but any that your application caches need a volatile-* policy or noeviction"
        ));
    }
    ok(format!("{primaries} primaries"))
}

pub async fn terms(delivery: &Delivery) -> CheckResult {
    if delivery.variables.get("SENSITIVE_TERMS_URL").is_none() {
        let settings = &delivery.settings;
        let mut collections = settings.collections.values();
        if !collections.any(|collection| settings.uses_mock_terms(collection)) {
            return ok("SENSITIVE_TERMS_URL is not set, so no text counts as sensitive");
        }
        return note(
            "SENSITIVE_TERMS_URL is not set, so three mock terms stand in; point it at a real list",
        );
    }
    ok(format!(
        "{} terms",
        terms_fetcher::fetch(delivery).await?.terms().count()
    ))
}

pub fn cloudflare(delivery: &Delivery) -> CheckResult {
    Cloudflare::of(delivery)?.map_or(note("not set, so nothing is purged"), |_| ok("set"))
}

pub async fn invalidations(delivery: &Delivery) -> CheckResult {
    let session = delivery.session().await?;
    for service in CacheService::ALL {
        caches_in_use::require(&session, &delivery.variables, service).await?;
    }
    let summary = outbox::summary(&session).await?;
    match summary.cause {
        Some(cause) => bail!(
            "{} failed ({cause}); `freshet sync` sends them again",
            summary.failed
        ),
        None => ok("none has failed"),
    }
}

/// `None` where no collection takes tokens and no secret is set.
pub fn search_secret(delivery: &Delivery) -> Option<CheckResult> {
    let secrets = match Secrets::read(&delivery.variables) {
        Ok(secrets) => secrets,
        Err(error) => return Some(Err(error)),
    };
    if !secrets.is_empty() {
        return Some(ok("a secret is set"));
    }
    let missing = missing_secret(&delivery.settings)?;
    Some(Err(anyhow::anyhow!(missing)))
}
