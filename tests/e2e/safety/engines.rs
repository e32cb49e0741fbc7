//! Engines and clusters that differ from the local one. The proxy gives the answers that one node
//! cannot.

use serde_json::{Value, json};

use super::{KETTLES, kettles, live_index, settings};
use crate::support::site::is_on_elasticsearch;
use crate::support::{Fate, Proxy, Site};

async fn before_any_refresh(more_settings: &str) -> (Site, Proxy) {
    let mut site = Site::empty().await;
    site.sql(KETTLES).await;
    site.configure(&settings(more_settings));
    site.ok("migrate").await;
    let proxy = Proxy::before(&mut site).await;
    (site, proxy)
}

fn refusal(reason: &str) -> Fate {
    Fate::Reply(
        400,
        json!({"error": {"type": "illegal_argument_exception", "reason": reason}}),
    )
}

#[tokio::test]
async fn an_old_or_serverless_engine_is_refused_before_a_run_starts() {
    let (site, proxy) = before_any_refresh("").await;
    for (version, cause) in [
        (
            json!({"number": "2.11.1", "distribution": "opensearch"}),
            "upgrade it to OpenSearch 2.12",
        ),
        (
            json!({"number": "7.9.3"}),
            "upgrade it to Elasticsearch 7.10",
        ),
        (
            json!({"number": "8.11.0", "build_flavor": "serverless"}),
            "serverless search engines are not supported",
        ),
    ] {
        proxy.intercept(move |path, _| match path {
            "/" => Some(Fate::Reply(200, json!({"version": version}))),
            _ => path.starts_with("/_nodes").then_some(Fate::Answer(403)),
        });
        for command in ["refresh c", "doctor"] {
            site.fails(command, 1, cause).await;
        }
    }
    assert_eq!(
        (site.indices().await.len(), site.count("freshet.runs").await),
        (0, 0)
    );
}

#[tokio::test]
async fn where_zones_must_be_balanced_the_index_is_created_with_its_replicas() {
    let (site, proxy) = before_any_refresh("").await;
    proxy.intercept(|_, body| {
        let replicas = serde_json::from_str::<Value>(body).ok().filter(|body| body["mappings"].is_object())?["settings"]["index.number_of_replicas"].as_i64()?;
        (replicas != 2).then(|| refusal("Validation Failed: 1: expected total copies needs to be a multiple of total awareness attributes [3];"))
    });
    site.fails("refresh c", 1, "as 2 is for three").await;
    site.configure(&settings("index.replicas = 2"));
    site.ok("refresh c").await;
    site.assert_in_step("c").await;
}

#[tokio::test]
async fn a_replica_that_has_no_place_ends_the_wait_with_the_clusters_reason() {
    let (site, proxy) = before_any_refresh("index.replica_wait_seconds = 0").await;
    proxy.intercept(|path, _| {
        (path == "/_cluster/health").then(|| Fate::Reply(200, json!({"number_of_data_nodes": 2})))
    });
    site.fails("refresh c", 1, "already allocated to this node")
        .await;
    site.configure(&settings("index.replicas = 0"));
    site.ok("promote c").await;
    site.assert_in_step("c").await;
}

#[tokio::test]
async fn indices_replicate_documents_where_they_may_and_otherwise_cached_searches_ask_primaries() {
    let (site, proxy) = before_any_refresh("").await;
    let replication = async |site: &Site| {
        let index = live_index(site).await;
        site.engine(
            "GET",
            &format!("{index}/_settings?flat_settings=true"),
            Value::Null,
        )
        .await[&index]["settings"]["index.replication.type"]
            .take()
    };
    // Elasticsearch has no segment replication, and would refuse the setting.
    if is_on_elasticsearch() {
        site.ok("refresh c").await;
        return assert_eq!(replication(&site).await, Value::Null);
    }
    let template = format!("_index_template/{}", site.name);
    site.engine(
        "PUT",
        &template,
        json!({
            "index_patterns": [site.alias("c-*")],
            "template": {"settings": {"index.replication.type": "SEGMENT"}},
        }),
    )
    .await;
    site.ok("refresh c").await;
    assert_eq!(replication(&site).await, "DOCUMENT");

    proxy.intercept(|_, body| {
        body.contains("DOCUMENT")
            .then(|| refusal("index setting [index.replication.type] is not allowed to be set"))
    });
    site.ok("refresh c").await;
    site.engine("DELETE", &template, Value::Null).await;
    assert_eq!(replication(&site).await, "SEGMENT");
    assert_eq!(site.json("search c kettle").await["result_count"], 200);
    assert!(
        proxy
            .record()
            .paths
            .last()
            .unwrap()
            .contains("preference=_primary_first")
    );
    assert!(site.ok("doctor").await.contains("segment replication"));
}

#[tokio::test]
async fn a_scroll_that_fails_is_cleared() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    let partial = json!({"_scroll_id": "open", "_shards": {"total": 2, "successful": 1}});
    proxy.intercept(move |path, _| {
        path.contains("scroll=5m")
            .then(|| Fate::Reply(200, partial.clone()))
    });
    site.fails("verify c", 1, "some shards").await;
    let count = |part: &str| {
        proxy
            .record()
            .paths
            .iter()
            .filter(|path| path.contains(part))
            .count()
    };
    assert_eq!(count("/_search/scroll"), count("scroll=5m"));
}
