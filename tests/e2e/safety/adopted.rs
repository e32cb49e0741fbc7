//! A decision reaches an index that freshet did not make, whatever its mapping, or the command
//! fails.

use serde_json::{Value, json};

use super::settings;
use crate::support::Site;

const WORK: &str = "5d0c7c1e-3f0b-4a52-9a57-0c6f2b1d8e44";

/// `place` is the document's id, with any parameters of the write.
async fn with_foreign_index(mappings: Value, place: &str, document: Value) -> Site {
    let site = Site::empty().await;
    site.sql(&format!(
        "CREATE TABLE t AS SELECT 1 AS id, '{WORK}'::uuid AS uuid, 'kettle' AS name"
    ))
    .await;
    site.sql("ALTER TABLE t ADD PRIMARY KEY (id), ADD UNIQUE (uuid)")
        .await;
    site.configure(&settings("identifier = 'uuid'"));
    site.ok("migrate").await;
    let definition = json!({
        "settings": {"number_of_shards": 5},
        "aliases": {site.alias("c"): {}},
        "mappings": mappings,
    });
    site.engine("PUT", &site.alias("old"), definition).await;
    site.engine(
        "PUT",
        &format!("{}/_doc/{place}", site.alias("old")),
        document,
    )
    .await;
    assert_eq!(site.documents("c").await.len(), 1);
    site
}

#[tokio::test]
async fn it_finds_the_work_by_id_text_or_routing_and_under_its_owners_versions() {
    let keyword = json!({"properties": {"uuid": {"type": "keyword"}}});
    let document = json!({"uuid": WORK});
    for (mappings, place, document) in [
        (json!({}), WORK.to_owned(), json!({"name": "kettle"})),
        (
            json!({"properties": {"uuid": {"type": "text"}}}),
            "1".into(),
            document.clone(),
        ),
        (keyword.clone(), "1?routing=north".into(), document.clone()),
        (
            json!({"_routing": {"required": true}}),
            "1?routing=south".into(),
            document.clone(),
        ),
        (
            keyword,
            format!("1?version_type=external&version={}", i64::MAX / 2),
            document,
        ),
    ] {
        let site = with_foreign_index(mappings, &place, document).await;
        for (action, mature) in [
            ("mark", json!([true])),
            ("deindex", json!([])),
            ("restore", json!([true])),
            ("unmark", json!([false])),
        ] {
            site.ok(&format!("moderate c {action} {WORK}")).await;
            let found = site
                .engine("POST", &format!("{}/_search", site.alias("c")), json!({}))
                .await["hits"]["hits"]
                .take();
            let shown: Value = found
                .as_array()
                .unwrap()
                .iter()
                .map(|hit| hit["_source"]["mature"].clone())
                .collect();
            assert_eq!(shown, mature, "{action} at {place}");
        }
    }
}

#[tokio::test]
async fn an_index_that_cannot_be_searched_by_identifier_fails_the_decision() {
    for (mappings, document) in [
        (json!({"dynamic": false}), json!({"uuid": WORK})),
        (json!({}), json!({"name": "kettle"})),
    ] {
        let site = with_foreign_index(mappings, "1", document).await;
        site.fails(
            &format!("moderate c deindex {WORK}"),
            1,
            "cannot be searched by \"uuid\"",
        )
        .await;
        site.fails("doctor", 1, "cannot be searched by \"uuid\"")
            .await;
    }
}

#[tokio::test]
async fn the_edits_that_it_cannot_take_are_counted() {
    let site = with_foreign_index(json!({}), "1", json!({"uuid": WORK})).await;
    site.ok("triggers install c").await;
    // The first decision adopts the index.
    site.ok(&format!("moderate c mark {WORK}")).await;
    site.sql("UPDATE t SET name = 'edited'").await;
    site.ok("sync").await;
    assert_eq!(
        site.json("status").await["collections"]["c"]["skipped_changes"],
        1
    );
}
