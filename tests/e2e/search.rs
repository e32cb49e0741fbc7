use search_api::routes::{Request, Response, respond};
use search_api::{CacheStatus, Entry};
use serde_json::{Value, json};

use crate::support::kettles::live;
use crate::support::{Broker, NOWHERE, Site};

pub async fn request(broker: &Broker, method: &str, target: &str, body: &str) -> Response {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    respond(
        &broker.call(),
        &Request {
            method,
            path,
            query,
            body: body.as_bytes(),
        },
    )
    .await
}

pub fn ids(page: &Value) -> Vec<String> {
    page["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|work| work["id"].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn both_ways_of_hiding_agree_and_including_keeps_the_order() {
    let mut site = Site::with_works(800, "defaults.index.shards = 2").await;
    site.sql(
        "UPDATE image SET title = title || ' bird' WHERE id % 7 = 0; UPDATE image SET meta_data = '{\"mature\": true}' WHERE id % 11 = 0;
         INSERT INTO api_matureimage SELECT identifier, now() FROM image WHERE id % 13 = 0",
    )
    .await;
    site.ok("refresh image").await;
    for query in ["river", "\"garden\"", "the~mountain~-river"] {
        let search = format!("search image {query} --page-size 500");
        site.set("USE_INDEX_BASED_SENSITIVITY", "true");
        let (hidden, mut all) = (
            ids(&site.json(&search).await),
            site.json(&format!("{search} --include-sensitive")).await,
        );
        let total = ids(&all).len();
        all["results"]
            .as_array_mut()
            .unwrap()
            .retain(|work| work["unstable__sensitivity"] == json!([]));
        assert!(!hidden.is_empty() && hidden.len() < total);
        assert_eq!(ids(&all), hidden);
        site.set("USE_INDEX_BASED_SENSITIVITY", "false");
        assert_eq!(ids(&site.json(&search).await), hidden);
    }
    let shown = site
        .json(&format!("show image {}", site.identifier(91).await))
        .await;
    assert_eq!(
        shown["unstable__sensitivity"],
        json!(["sensitive_text", "user_reported_sensitivity"])
    );
}

#[tokio::test]
async fn a_deindexed_work_leaves_every_cached_response_and_no_other_is_touched() {
    let mut site = Site::live(300, "").await;
    let first = site.json("search image river").await;
    let work = ids(&first).remove(0);
    assert_eq!(
        [
            &first["cache"],
            &site.json("search image river").await["cache"]
        ],
        ["miss", "hit"]
    );
    site.ok("search image nothingmatchesthis").await;
    let (broker, related) = (Broker::new(&site), format!("/v1/images/{work}/related/"));
    assert!(!ids(&request(&broker, "GET", &related, "").await.body).contains(&work));
    assert_eq!(
        request(&broker, "GET", &related, "").await.cache,
        CacheStatus::Hit
    );

    site.ok(&format!("moderate image deindex {work}")).await;
    assert_eq!(site.redis_keys("rescache:").await.len(), 1);
    assert_eq!(request(&broker, "GET", &related, "").await.status, 404);
    site.assert_purged(&[&work]);
    site.set("REDIS_URL", &format!("redis://{NOWHERE}"));
    assert!(!ids(&site.json("search image river").await).contains(&work));
}

#[tokio::test]
async fn an_answer_read_before_an_invalidation_is_not_stored_after_it() {
    let site = Site::live(50, "").await;
    let (broker, works) = (Broker::new(&site), [site.identifier(1).await]);
    for command in [
        format!("cache invalidate image {}", works[0]),
        "cache flush image".into(),
    ] {
        let slow = Entry::new(&broker.call(), broker.image(), "search", "slow");
        site.ok(&command).await;
        slow.store(json!(works), &works).await;
        assert!(!site.is_in_a_cached_response(&works[0]).await);
    }
    Entry::new(&broker.call(), broker.image(), "search", "later")
        .store(json!(works), &works)
        .await;
    assert!(site.is_in_a_cached_response(&works[0]).await);
}

#[tokio::test]
async fn the_routes_filter_count_and_refuse() {
    let site = Site::live(300, "").await;
    let broker = Broker::new(&site);
    let get = async |target: &str| request(&broker, "GET", target, "").await;
    let stats = get("/v1/images/stats/").await.body;
    let of_met = stats
        .as_array()
        .unwrap()
        .iter()
        .find(|source| source["source_name"] == "met")
        .unwrap();
    assert_eq!(
        get("/v1/images?source=met&mature=true").await.body["result_count"],
        of_met["media_count"]
    );
    assert_eq!(
        get("/v1/images/?source=met&excluded_source=met").await.body["result_count"],
        0
    );
    for (target, status) in [
        ("/v1/images/?q=%22%7D%7D+(*~", 200),
        ("/v1/images/?page=0", 400),
        ("/v1/images/?page=9000", 400),
        (
            "/v1/images/?mature=1&unstable__include_sensitive_results=1",
            400,
        ),
        (&format!("/v1/images/?q={}", "a".repeat(201)), 400),
        ("/v1/images/%2A/", 404),
        ("/v1/audio/", 404),
        ("/v2/", 404),
    ] {
        assert_eq!(get(target).await.status, status, "{target}");
    }
}

#[tokio::test]
async fn on_an_own_table_each_route_hides_counts_and_forgets_a_deindexed_row() {
    let mut site = live(
        "CREATE TABLE t (id int PRIMARY KEY, name text, shop text);
         INSERT INTO t VALUES (1, 'copper kettle', 'north'), (2, 'tin kettle', 'north'),
             (3, 'bird kettle', 'south'), (4, 'kettle copper lid', 'south')",
        "source_field = 'shop'",
    )
    .await;
    let found = |page: &Value| {
        let results = page["results"].as_array().unwrap().iter();
        Vec::from_iter(results.map(|row| row["id"].as_i64().unwrap()))
    };
    for way in ["false", "true"] {
        site.set("USE_INDEX_BASED_SENSITIVITY", way);
        assert_eq!(found(&site.json("search c kettle").await), [1, 2, 4]);
    }
    let broker = Broker::new(&site);
    let get = async |target: &str| request(&broker, "GET", target, "").await;
    for (target, rows) in [
        ("/v1/c/?q=kettle&mature=true", &[1, 2, 3, 4][..]),
        ("/v1/c/?q=%22copper+kettle%22", &[1]),
        ("/v1/c/?q=kettle+-copper", &[2]),
        ("/v1/c/?q=%22%7D%7D+(*~", &[]),
        ("/v1/c/1/related/", &[4, 2]),
    ] {
        assert_eq!(found(&get(target).await.body), rows, "{target}");
    }
    let stats = get("/v1/c/stats/").await.body;
    assert_eq!(stats[0]["source_name"], "north");
    assert_eq!(stats[0]["media_count"], 2);

    site.ok("moderate c deindex 4").await;
    assert_eq!(get("/v1/c/4/").await.status, 404);
    assert_eq!(found(&get("/v1/c/1/related/").await.body), [2]);
    assert_eq!(found(&site.json("search c kettle").await), [1, 2]);
}
