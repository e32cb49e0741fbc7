//! Each text is sent once.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;

use super::{FURNITURE, assert_vectors, live_with, settings, site_with};
use crate::support::{Site, until};

const NONE: [&str; 0] = [];

#[tokio::test]
async fn only_a_new_text_is_sent_whatever_is_refreshed_verified_or_edited() {
    let (site, model) = site_with(FURNITURE, "").await;
    let estimate = site.json("refresh c --dry-run").await;
    assert_eq!(
        [
            &estimate["rows"],
            &estimate["texts"],
            &estimate["characters"]
        ],
        [5, 3, 30]
    );
    assert!(site.variables["EMBEDDING_URL"].contains(estimate["host"].as_str().unwrap()));
    assert!(site.indices().await.is_empty() && model.record().requests.is_empty());

    site.ok("triggers install c").await;
    site.ok("refresh c").await;
    assert_eq!(
        model.take_texts(),
        ["m:copper kettle", "m:desk lamp", "m:red sofa"]
    );
    assert_vectors(&site, "m").await;
    site.assert_in_step("c").await;
    assert_eq!(site.json("refresh c --dry-run").await["texts"], 0);

    site.sql("UPDATE t SET cost = 'low'; UPDATE t SET name = 'desk lamp' WHERE id = 5")
        .await;
    for command in [
        "sync",
        "refresh c",
        "verify c",
        "reprocess c --force",
        "rollback c",
        "moderate c mark 1",
        "sync",
    ] {
        site.ok(command).await;
        assert_eq!(model.take_texts(), NONE, "{command}");
    }
    site.sql("UPDATE t SET name = 'oak chair' WHERE id < 3; UPDATE t SET name = NULL WHERE id = 3")
        .await;
    site.ok("sync").await;
    assert_eq!(model.take_texts(), ["m:oak chair"]);
    assert_vectors(&site, "m").await;
    site.ok("rollback c").await;
    assert_vectors(&site, "m").await;

    // A reprocess writes what no trigger saw.
    site.ok("triggers remove c").await;
    site.sql("UPDATE t SET name = 'tin tray' WHERE id = 1")
        .await;
    site.ok("reprocess c --force").await;
    assert_eq!(model.take_texts(), ["m:tin tray"]);
    assert_vectors(&site, "m").await;
}

#[tokio::test]
async fn ten_kills_repeat_only_the_requests_in_flight() {
    let (site, model) = site_with(
        "SELECT g, 'thing ' || g FROM generate_series(1, 1500) g",
        "",
    )
    .await;
    let mut in_flight = 0;
    for _ in 0..10 {
        model.record().answers_until_hung = Some(1);
        let mut refresh = site.spawn("refresh c");
        until("it waits for an answer", async || {
            model.record().hung_texts > 0
        })
        .await;
        refresh.kill().await.unwrap();
        in_flight += std::mem::take(&mut model.record().hung_texts);
        site.sql("DELETE FROM freshet.leases").await;
    }
    model.record().answers_until_hung = None;
    site.ok("refresh c").await;
    let texts = model.take_texts();
    assert_eq!(
        (BTreeSet::from_iter(&texts).len(), texts.len()),
        (1500, 1500 + in_flight)
    );
    assert_vectors(&site, "m").await;
}

async fn stored_after_a_day(site: &Site) -> i64 {
    // The first finds the indices that are gone.
    site.ok("sync").await;
    site.sql("UPDATE freshet.released_vectors SET released_at = now() - interval '25 hours'")
        .await;
    site.ok("sync").await;
    site.count("freshet.vectors").await
}

#[tokio::test]
async fn each_index_keeps_its_own_model_and_unused_vectors_go() {
    let (site, model) = live_with(FURNITURE, "").await;
    site.sql("DELETE FROM t WHERE id IN (1, 2)").await;
    site.ok("sync").await;
    assert_eq!(site.count("freshet.vectors").await, 3);
    assert_eq!(stored_after_a_day(&site).await, 2);

    site.set_collection(&settings(
        "n",
        "embedding.query_prefix = 'find '\non_schema_change = 'stop'",
    ));
    site.ok("refresh c --hold").await;
    assert_eq!(model.take_texts(), ["n:desk lamp", "n:red sofa"]);
    site.sql("INSERT INTO t VALUES (6, 'oak chair')").await;
    site.run("sync", b"").await;
    assert_eq!(model.take_texts(), ["m:oak chair", "n:oak chair"]);
    let couch = json!({"q": "couch", "mode": "meaning"});
    assert_eq!(site.api().ids(couch.clone()).await, [4]);
    site.ok("promote c").await;
    assert_vectors(&site, "n").await;
    assert_eq!(site.api().ids(couch).await, [4]);
    assert_eq!(model.take_texts(), ["m:couch", "n:find couch"]);

    // Nothing is paid for the former index, until it is live again.
    site.sql("INSERT INTO t VALUES (7, 'tin tray')").await;
    site.ok("sync").await;
    assert_eq!(model.take_texts(), ["n:tin tray"]);
    site.set_collection(&settings("m", ""));
    site.ok("rollback c").await;
    site.ok("sync").await;
    assert_eq!(model.take_texts(), ["m:tin tray"]);
    assert_vectors(&site, "m").await;

    site.ok("refresh c").await;
    assert_eq!(stored_after_a_day(&site).await, 4);
    assert_eq!(model.take_texts(), NONE);
}

#[tokio::test]
async fn a_hidden_field_is_not_sent_for_an_index_that_was_built_with_it() {
    let (site, model) = site_with(FURNITURE, "").await;
    site.set_collection(&settings("m", "").replace(
        "fields = ['name']\nembedding",
        "fields = ['name', 'cost']\nembedding",
    ));
    site.ok("triggers install c").await;
    site.ok("refresh c").await;
    assert!(model.take_texts().contains(&"m:desk lamp\ndear".into()));
    site.set_collection(&settings(
        "m",
        "access = {public = true, hidden_fields = ['cost']}",
    ));
    site.sql("UPDATE t SET name = 'oak chair' WHERE id = 1")
        .await;
    assert_eq!(site.api().page(json!({"q": "dear"})).await["mode"], "words");
    site.ok("sync").await;
    assert_eq!(
        model.take_texts(),
        [
            "m:copper kettle",
            "m:desk lamp",
            "m:oak chair",
            "m:red sofa"
        ]
    );
    assert_vectors(&site, "m").await;
}

#[tokio::test]
async fn two_workers_together_keep_to_the_rate_and_to_a_servers_limit() {
    let (site, model) = live_with(FURNITURE, "embedding.requests_per_minute = 240").await;
    model.record().most_texts = Some(10);
    model.record().requests.clear();
    site.sql("INSERT INTO t SELECT g, 'thing ' || g FROM generate_series(11, 80) g")
        .await;
    let began = std::time::Instant::now();
    tokio::join!(site.ok("sync"), site.ok("sync"));
    assert_eq!(model.take_texts().len(), 70);
    let requests = model.record().requests.clone();
    assert!(
        requests.len() < 18,
        "it learns the limit, and sent {}",
        requests.len()
    );
    for (earlier, request) in (0..).zip(requests) {
        assert!(request - began >= Duration::from_millis(250) * earlier);
    }
    assert_vectors(&site, "m").await;
}

#[tokio::test]
async fn two_collections_with_one_model_share_a_text() {
    let (site, model) = live_with(
        FURNITURE,
        &format!("[collections.d]\n{}", settings("m", "")),
    )
    .await;
    site.ok("triggers install d").await;
    site.ok("refresh d").await;
    site.sql("UPDATE t SET name = 'oak chair' WHERE id = 1")
        .await;
    site.ok("sync").await;
    assert_eq!(model.take_texts(), ["m:oak chair"]);
    assert!(site.documents("d").await["1"]["freshet"]["vector"].is_array());
}
