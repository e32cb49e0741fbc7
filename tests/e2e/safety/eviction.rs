//! A full Redis, and the memory that cached searches leave behind.

use search_api::Entry;
use serde_json::json;

use crate::support::kettles::{KETTLES, go_live, live};
use crate::support::own_redis::{OwnRedis, site_with_redis_at};
use crate::support::{Broker, until};

const POLICIES: [&str; 8] = [
    "volatile-ttl",
    "volatile-lfu",
    "volatile-lru",
    "volatile-random",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "noeviction",
];

#[tokio::test]
async fn under_each_policy_a_full_redis_serves_no_deleted_row() {
    let redis = OwnRedis::start(&[]).await;
    let mut site = site_with_redis_at(redis.port).await;
    go_live(&site).await;
    let served = site.serve().await;
    for (policy, id) in POLICIES.into_iter().zip(1..) {
        for command in ["CONFIG SET maxmemory 0", "FLUSHALL"] {
            redis.ask(command).await;
        }
        let is_found = async || served.found("c", &format!("kettle+{id}")).await.unwrap() == 1;
        assert!(is_found().await);
        let limit = redis.figure("used_memory").await + 200_000;
        redis
            .ask(&format!(
                "CONFIG SET maxmemory {limit} maxmemory-policy {policy}"
            ))
            .await;
        let evicted = redis.figure("evicted_keys").await;
        for size in 60..80 {
            served.get(&format!("/v1/c/?page=2&page_size={size}")).await;
            assert!(is_found().await);
        }
        let has_evicted = redis.figure("evicted_keys").await > evicted;
        assert_eq!(has_evicted, policy != "noeviction", "{policy}");
        if policy.starts_with("allkeys") {
            // As the policy may do at any time.
            site.redis(&format!("UNLINK @rescachekeys:{id}")).await;
        }

        site.sql(&format!("DELETE FROM t WHERE id = {id}")).await;
        until(&format!("the row is gone under {policy}"), async || {
            !is_found().await
        })
        .await;
    }
}

#[tokio::test]
async fn a_slow_search_whose_marker_was_evicted_is_not_kept() {
    let redis = OwnRedis::start(&["--maxmemory-policy", "volatile-ttl"]).await;
    let site = site_with_redis_at(redis.port).await;
    go_live(&site).await;
    let broker = Broker::new(&site);
    let collection = broker.services.settings.collection("c").unwrap();
    let begin = async |request| {
        let mut entry = Entry::new(&broker.call(), collection, "search", request);
        assert_eq!(entry.get().await, None);
        entry
    };

    let slow = begin("slow").await;
    site.ok("moderate c deindex 7").await;
    redis.ask("CONFIG SET maxmemory 1").await;
    redis.ask("CONFIG SET maxmemory 0").await;
    assert_eq!(site.redis_keys("rescachemark:").await, Vec::<String>::new());
    slow.store(json!("kettle 7"), &["7".into()]).await;
    assert_eq!(site.redis_keys("rescache:").await, Vec::<String>::new());

    let later = begin("later").await;
    later.store(json!("kettle 8"), &["8".into()]).await;
    assert_eq!(site.redis_keys("rescache:").await.len(), 1);
}

#[tokio::test]
async fn the_sets_go_with_their_last_response() {
    let mut site = live(KETTLES, "cache_seconds = 1").await;
    let served = site.serve().await;
    for page in 1..=10 {
        served.get(&format!("/v1/c/?page={page}")).await;
    }
    assert_ne!(site.redis_keys("rescachekeys:").await.len(), 0);
    let is_clean = async || {
        site.redis_keys("rescachekeys:").await.is_empty()
            && site.redis_keys("rescachedue").await.is_empty()
    };
    until("the sets are gone", is_clean).await;
}
