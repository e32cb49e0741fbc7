//! An invalidation is never dropped for a service that is unset, full, or laid out in another way.

use freshet_shared::cache::{self, cmd};
use serde_json::json;

use super::{assert_healthy, go_live, kettles, live};
use crate::support::own_redis::{OwnRedis, site_with_redis_at};
use crate::support::{NOWHERE, Site};

/// A site on a Redis of its own, whose settings it may change.
async fn on_own_redis(options: &[&str]) -> (OwnRedis, Site) {
    let redis = OwnRedis::start(options).await;
    let site = site_with_redis_at(redis.port).await;
    (redis, site)
}

#[tokio::test]
async fn a_shell_that_does_not_name_a_cache_keeps_its_invalidations() {
    for (service, url, unset) in [
        (
            "cloudflare",
            "CLOUDFLARE_API_URL",
            &["CLOUDFLARE_API_TOKEN", "CLOUDFLARE_ZONE_ID"][..],
        ),
        ("redis", "REDIS_URL", &["REDIS_URL"]),
    ] {
        let mut site = kettles().await;
        let whole = site.variables.clone();
        site.set(
            url,
            &format!(
                "{}://{NOWHERE}",
                if service == "redis" { "redis" } else { "http" }
            ),
        );
        site.fails("moderate c deindex 1", 1, "cannot").await;
        unset.iter().for_each(|name| drop(site.set(name, "")));
        site.sql("UPDATE t SET name = 'edited' WHERE id = 2").await;
        for command in ["sync", "dlq redrive", "doctor"] {
            site.fails(command, 1, unset[0]).await;
        }
        site.variables = whole;
        assert_healthy(&site).await;
        // They wait in two queues, so either may come first.
        let mut purged = site.stand_ins.purged();
        purged.sort();
        assert_eq!(
            purged,
            ["https://api.example/c/1", "https://api.example/c/2"]
        );

        unset.iter().for_each(|name| drop(site.set(name, "")));
        for command in [
            &format!("cache forget {service}"),
            "moderate c deindex 3",
            "doctor",
        ] {
            site.ok(command).await;
        }
    }
}

#[tokio::test]
async fn a_full_redis_still_loses_its_responses_and_gets_its_marker_later() {
    let (_server, site) = on_own_redis(&["--maxmemory-policy", "noeviction"]).await;
    go_live(&site).await;
    for (command, marker) in [
        ("moderate c deindex 7", "rescachemark:work:7"),
        ("cache flush c", "rescachemark:collection:c"),
    ] {
        site.redis("FLUSHALL").await;
        site.ok("search c kettle").await;
        assert_eq!(site.redis_keys("rescache:").await.len(), 1);
        site.redis("CONFIG SET maxmemory 1").await;
        site.fails(command, 1, "OOM").await;
        assert_eq!(site.redis_keys("rescache:").await, Vec::<String>::new());
        site.fails("doctor", 1, "maxmemory").await;
        site.redis("CONFIG SET maxmemory 0").await;
        site.ok("sync").await;
        assert_eq!(site.redis_keys("rescachemark:").await, [marker]);
    }
}

#[tokio::test]
async fn a_cluster_that_announces_host_names_is_flushed() {
    let options = [
        "--cluster-enabled",
        "yes",
        "--cluster-announce-hostname",
        "localhost",
        "--cluster-announce-ip",
        "127.0.0.1",
    ];
    let (_server, site) = on_own_redis(
        &[
            &options[..],
            &["--cluster-preferred-endpoint-type", "hostname"],
        ]
        .concat(),
    )
    .await;
    site.redis("SET @rescache:c:old anything").await;
    go_live(&site).await;
    assert_eq!(
        cache::read::<i64>(site.redis("EXISTS @rescache:c:old").await).unwrap(),
        0
    );
    site.ok("doctor").await;
}

#[tokio::test]
async fn doctor_fails_where_redis_may_not_be_scanned() {
    let (_server, site) = on_own_redis(&[]).await;
    go_live(&site).await;
    let cache = site.direct.cache().unwrap().unwrap();
    let allow_scan = async |rule: &str| {
        cache
            .all::<()>(&[cmd("ACL").arg("SETUSER").arg("default").arg(rule).clone()])
            .await
            .unwrap()
    };
    allow_scan("-scan").await;
    let outcome = site.run("doctor", b"").await;
    allow_scan("+scan").await;
    assert!(
        outcome.status == 1 && outcome.stdout.contains("cannot be scanned"),
        "{}",
        outcome.stdout
    );
}

#[tokio::test]
async fn an_identifier_with_reserved_characters_is_purged_in_both_spellings() {
    let site = live("CREATE TABLE t AS SELECT 'a:b' AS id, 'kettle' AS name", "").await;
    site.ok("moderate c deindex a:b").await;
    assert_eq!(
        json!(site.stand_ins.purged()),
        json!(["https://api.example/c/a%3Ab", "https://api.example/c/a:b"])
    );
}
