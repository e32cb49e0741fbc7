//! What hosted services answer. Unless a test says otherwise, a stand-in gives their answers.

use std::collections::BTreeSet;
use std::time::Duration;

use freshet_local::StandIns;
use freshet_shared::message::Queue;
use freshet_shared::runtime::{Access, Delivery};
use serde_json::{Value, json};

use crate::support::kettles::{KETTLES, assert_healthy, kettles, live_index, settings};
use crate::support::site::certificate;
use crate::support::{Broker, Fate, Proxy, Site, variable};

/// As OpenSearch 3.5 words it.
fn refuse_intervals_under_ten_seconds(path: &str, body: &str) -> Option<Fate> {
    let is_too_low = path.ends_with("/_settings") && body.contains(r#"refresh_interval":"1s""#);
    let reason = "invalid index.refresh_interval [1s]: cannot be smaller than \
                  cluster.minimum.index.refresh_interval [10s]";
    let error = json!({"error": {"type": "illegal_argument_exception", "reason": reason}});
    is_too_low.then_some(Fate::Reply(400, error))
}

#[tokio::test]
async fn a_clusters_minimum_refresh_interval_is_taken_and_a_lower_one_is_refused_before_the_load() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    proxy.intercept(refuse_intervals_under_ten_seconds);
    site.ok("refresh c").await;
    let index = live_index(&site).await;
    let stored = site
        .engine("GET", &format!("{index}/_settings"), Value::Null)
        .await;
    assert_eq!(
        stored[&index]["settings"]["index"]["refresh_interval"],
        "10s"
    );

    site.configure(&settings("index.refresh_interval = '1s'"));
    proxy.take_writes();
    let printed = site.fails("refresh c", 1, "allows nothing under 10s").await;
    assert!(!printed.contains("trying again"), "{printed}");
    assert_eq!(proxy.take_writes(), Vec::<String>::new());

    let minimum = json!({"cluster": {"minimum": {"index": {"refresh_interval": "10s"}}}});
    proxy.intercept(move |path, _| {
        let settings = json!({"defaults": minimum});
        path.starts_with("/_cluster/settings")
            .then_some(Fate::Reply(200, settings))
    });
    site.fails("doctor", 1, "allows nothing under 10s").await;
}

#[tokio::test]
async fn amazons_throttling_is_waited_out_and_elastic_clouds_refusals_are_named() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    let throttled = || {
        Fate::Reply(
            403,
            json!({"message": "Request throttled due to too many requests"}),
        )
    };
    proxy.script([throttled(), throttled()], || Fate::Forward);
    site.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    let outcome = site.run("sync", b"").await;
    assert_eq!((outcome.status, outcome.stderr.as_str()), (0, ""));
    assert_healthy(&site).await;

    for (status, message, cause) in [
        (403, "Forbidden", "traffic filter"),
        (404, "Unknown resource.", "ELASTICSEARCH_URL"),
    ] {
        proxy.intercept(move |_, _| {
            Some(Fate::Reply(
                status,
                json!({"ok": false, "message": message}),
            ))
        });
        let printed = site.fails("search c anything", 1, cause).await;
        assert!(printed.contains("Elastic Cloud"), "{printed}");
    }
}

#[tokio::test]
async fn a_refusal_to_tell_the_replication_type_is_not_taken_for_an_answer() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    proxy.intercept(|path, _| path.contains("/_settings").then_some(Fate::Answer(403)));
    assert_eq!(site.json("search c kettle").await["result_count"], 200);
    let paths = proxy.record().paths.clone();
    assert!(
        paths.iter().any(|path| path.contains("_primary_first")),
        "{paths:?}"
    );
}

/// On the real Elasticsearch, whose security is on.
#[tokio::test]
async fn the_manuals_privileges_are_enough_and_a_lacking_one_is_found_before_the_load() {
    let url = variable("FRESHET_TEST_ELASTICSEARCH_URL");
    let mut site = Site::empty().await;
    site.set("ELASTICSEARCH_URL", &url);
    site.set("ELASTICSEARCH_CA_CERT", &certificate("ca"));
    site.move_to(&site.variables["DATABASE_URL"].clone());
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    site.ok("migrate").await;

    // `infra/local/lib/engines.sh` makes these users.
    let as_user = |name: &str| url.replace("//freshet:", &format!("//{name}:"));
    site.set("ELASTICSEARCH_URL", &as_user("without_monitor"));
    site.fails("refresh c", 1, "privileges that docs/settings.md lists")
        .await;
    assert_eq!(site.indices().await, Vec::<String>::new());
    site.set("ELASTICSEARCH_URL", &as_user("indexer"));
    for command in [
        "triggers install c",
        "refresh c",
        "moderate c deindex 1",
        "reprocess c --force",
    ] {
        site.ok(command).await;
    }
    assert_healthy(&site).await;
    site.set("ELASTICSEARCH_URL", &as_user("searcher"));
    assert_eq!(
        site.json("search c kettle --filter n<5").await["result_count"],
        3
    );
}

#[tokio::test]
async fn a_long_purge_on_the_free_plan_ends_with_no_failed_delivery() {
    const SPEED: u32 = 200;
    let mut site = Site::empty().await;
    site.stand_ins = StandIns::start_with_fast_clock(0, SPEED).await.unwrap();
    site.set(
        "CLOUDFLARE_API_URL",
        &format!("{}/client/v4", site.stand_ins.url),
    );
    site.configure(
        "cloudflare = { plan = 'free', purge_by = 'prefix' }
         collections.c = { table = 't', routes.hosts = ['a.example', 'b.example'], \
         routes.work = ['/one/{identifier}/', '/two/{identifier}/'] }",
    );
    let broker = Broker::new(&site);
    cloudflare_purger::internal::speed_up_clock(&broker.services, SPEED).unwrap();
    let identifiers = Vec::from_iter((0..1000).map(|id| id.to_string()));
    let invalidation = json!({
        "type": "invalidate", "collection": "c", "identifiers": identifiers, "urgent": true,
    });
    broker.send(Queue::UrgentCache, invalidation).await;
    broker.deliver_until("\"purge\"").await;

    let mut deliveries = 0;
    while let Some(letter) = broker.take(|_| 0) {
        assert_eq!(letter.queue, Queue::UrgentPurge);
        let function_timeout = Duration::from_secs(60) / SPEED;
        let call = Delivery::new(broker.services.clone(), Access::ALL, function_timeout);
        broker.deliver_with(call, &letter).await.unwrap();
        deliveries += 1;
    }
    assert!(deliveries > 1);
    assert_eq!(BTreeSet::from_iter(site.stand_ins.purged()).len(), 4000);
}

#[tokio::test]
async fn only_slacks_ok_counts_as_sent() {
    let mut site = Site::empty().await;
    for (path, is_sent) in [
        ("slack", true),
        ("slack/malformed", false),
        ("slack/front-page", false),
    ] {
        site.set(
            "SLACK_WEBHOOK_URL",
            &format!("{}/{path}", site.stand_ins.url),
        );
        let broker = Broker::new(&site);
        broker
            .send(Queue::Notice, json!({"type": "notice", "text": "hello"}))
            .await;
        let outcome = broker.deliver(&broker.take(|_| 0).unwrap()).await;
        assert_eq!(outcome.is_ok(), is_sent, "{path}: {outcome:?}");
    }
}

#[tokio::test]
async fn a_table_of_timescaledb_or_citus_is_refused_by_name() {
    for (catalog, extension) in [
        (
            "CREATE SCHEMA _timescaledb_catalog; CREATE TABLE _timescaledb_catalog.hypertable AS
             SELECT 'public'::name AS schema_name, 't'::name AS table_name",
            "TimescaleDB",
        ),
        (
            "CREATE TABLE pg_dist_partition AS SELECT 't'::regclass AS logicalrelid",
            "Citus",
        ),
    ] {
        let site = Site::empty().await;
        site.sql(&format!(
            "{KETTLES}; {}",
            catalog.replace("TABLE pg_", "TABLE public.pg_")
        ))
        .await;
        site.fails("init --table t", 2, extension).await;
        site.configure(&settings(""));
        site.ok("migrate").await;
        site.fails("doctor", 1, extension).await;
        site.fails("triggers install c", 2, "public.t").await;
        assert_eq!(
            site.count("pg_trigger WHERE tgrelid = 't'::regclass").await,
            0
        );
    }
}

#[tokio::test]
async fn a_missing_object_that_s3_hides_behind_a_403_gets_both_causes() {
    let mut site = Site::empty().await;
    let denied = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>";
    let refuse = async move || (axum::http::StatusCode::FORBIDDEN, denied);
    let s3 = crate::support::serve(axum::Router::new().fallback(refuse)).await;
    for (name, value) in [
        ("AWS_ENDPOINT_URL", s3.as_str()),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
        ("SENSITIVE_TERMS_URL", "s3://lists/terms.txt"),
    ] {
        site.set(name, value);
    }
    site.fails("doctor", 1, "either it does not exist, or this role lacks")
        .await;
}
