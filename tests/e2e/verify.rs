use serde_json::{Value, json};

use crate::support::{Proxy, Site};

#[tokio::test]
async fn it_finds_and_mends_exactly_the_deleted_the_edited_and_the_stray() {
    let mut site = Site::live(500, "").await;
    let (alias, copy) = (
        site.alias("image"),
        site.documents("image").await["30"].clone(),
    );
    site.engine("DELETE", &format!("{alias}/_doc/10"), Value::Null)
        .await;
    site.engine(
        "POST",
        &format!("{alias}/_update/20"),
        json!({"doc": {"url": "tampered"}}),
    )
    .await;
    site.engine("PUT", &format!("{alias}/_doc/7777"), copy)
        .await;
    site.engine(
        "PUT",
        &format!("{alias}/_doc/stray"),
        json!({"title": "No key"}),
    )
    .await;
    site.sql("UPDATE image SET title = 'Queued' WHERE id = 40; INSERT INTO api_deletedimage SELECT identifier, now(), now() FROM image WHERE id = 41").await;

    let outcome = site.run("--json verify image", b"").await;
    let findings =
        serde_json::from_str::<Value>(&outcome.stdout).unwrap()["report"]["details"]["findings"]
            .take();
    let found: Vec<_> = findings
        .as_array()
        .unwrap()
        .iter()
        .map(|finding| json!([finding["key"], finding["problem"]]))
        .collect();
    assert_eq!(
        json!(found),
        json!([
            ["10", "missing"],
            ["20", "stale"],
            ["7777", "orphaned"],
            ["stray", "orphaned"]
        ])
    );
    assert_eq!(outcome.status, 1);

    site.ok("sync").await;
    let proxy = Proxy::before(&mut site).await;
    site.ok("verify image --repair").await;
    assert_eq!(proxy.take_writes(), ["10", "20", "7777", "stray"]);
    site.ok("verify image").await;
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn it_sees_past_the_result_window() {
    // No hosts, since so many purges would wait for minutes on the plan's rate.
    let site = Site::with_works(1, "range_rows = 50000\ndefaults.routes.hosts = []").await;
    site.sql("INSERT INTO image (license) SELECT 'by' FROM generate_series(1, 10500)")
        .await;
    site.ok("refresh image").await;
    site.sql("DELETE FROM image WHERE id > 1").await;
    site.fails("verify image --limit 1", 1, "orphaned 10500")
        .await;
    assert_eq!(
        site.counts("reprocess image").await["documents_deleted"],
        10500
    );
    site.ok("verify image").await;
}
