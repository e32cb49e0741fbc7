use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::http::StatusCode;
use axum::{Json, Router};
use search_api::pool;
use serde_json::{Value, json};

use crate::search::request;
use crate::support::storm::{Deed, Storm};
use crate::support::{Broker, Proxy, Site, serve};

/// A recommender that acts by the work's first text. Returns its setting, and the number of calls.
async fn recommender() -> (String, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let answer = move |Json(work): Json<Value>| async move {
        counter.fetch_add(1, SeqCst);
        let both = json!([{"tag": "first", "score": 0.9}, {"tag": "second", "score": 0.7}]);
        match work["texts"][0].as_str().unwrap_or_default() {
            "Error" => Err(StatusCode::INTERNAL_SERVER_ERROR),
            "Slow" => std::future::pending().await,
            "Confused" => Ok(Json(json!({"revision": "another", "suggestions": both}))),
            "Barren" => Ok(Json(json!({
                "revision": work["revision"],
                "suggestions": [{"tag": "weak", "score": 0.5}],
            }))),
            _ => Ok(Json(
                json!({"revision": work["revision"], "suggestions": both}),
            )),
        }
    };
    let url = serve(Router::new().route("/", axum::routing::post(answer))).await;
    (
        format!(
            "defaults.pool.recommender_url = '{url}/'\ndefaults.pool.min_hours_since_edit = 0\n"
        ),
        calls,
    )
}

async fn tagged(site: &Site) -> Vec<String> {
    let documents = site.documents("image").await;
    let tagged = documents
        .values()
        .filter(|document| document["weighted_tags"] == json!(["recommendation.tag/exists"]));
    Vec::from_iter(
        tagged
            .map(|document| document["identifier"].as_str().unwrap().to_owned())
            .collect::<BTreeSet<_>>(),
    )
}

#[tokio::test]
async fn two_fills_at_once_reach_each_minimum_under_the_cap_and_no_more() {
    let site = Site::live(
        1500,
        "defaults.pool.min_per_topic = 8\ndefaults.pool.max_tasks = 30",
    )
    .await;
    let broker = Broker::new(&site);
    let (call, image) = (broker.call(), broker.image());
    // The index has not heard of the first fill's tasks when the second counts them.
    tokio::try_join!(
        pool_refresher::fill(&call, image),
        pool_refresher::fill(&call, image)
    )
    .unwrap();
    let levels = site
        .texts("SELECT count(*) FROM freshet.tasks GROUP BY topic")
        .await;
    assert_eq!(levels, ["5"; 6]);
    site.configure("defaults.pool.min_per_topic = 8");
    assert_eq!(site.json("pool fill image").await["tasks_added"], 18);
    assert_eq!(
        site.json("search image hasrecommendation:tag").await["result_count"],
        48
    );
    let others = site
        .json("search image -hasrecommendation:tag --include-sensitive")
        .await["result_count"]
        .take();
    assert_eq!(others, site.documents("image").await.len() - 48);

    let scores = site.json("pool evaluate image").await;
    assert!(
        scores["recommender"]["precision"].as_f64()
            > scores["commonest_tags"]["precision"].as_f64(),
        "{scores}"
    );
}

#[tokio::test]
async fn failures_store_nothing_and_nothing_found_is_remembered_until_something_changes() {
    let (service, calls) = recommender().await;
    let settings = format!("{service}defaults.pool.recommender_timeout_seconds = 2\n");
    let site = Site::live(6, &settings).await;
    site.sql("UPDATE image SET title = (ARRAY['Error', 'Slow', 'Confused', 'Barren', 'A bird', 'Fine'])[id], removed_from_source = false").await;
    let counts = site.json("pool fill image").await;
    assert_eq!(
        [
            &counts["recommender_errors"],
            &counts["nothing_found"],
            &counts["tasks_added"]
        ],
        [3, 1, 1]
    );

    site.sql("DELETE FROM image WHERE id < 4").await;
    let asked = async || {
        calls.store(0, SeqCst);
        site.ok("pool fill image").await;
        calls.load(SeqCst)
    };
    assert_eq!(asked().await, 0);
    site.sql("UPDATE image SET tags = '[{\"name\": \"new\"}]' WHERE id = 4")
        .await;
    assert_eq!(asked().await, 1);
    site.configure(&format!(
        "{settings}defaults.pool.recommender_version = '2'"
    ));
    assert_eq!(asked().await, 1);
    site.configure(&format!(
        "{}defaults.pool.min_score = 0.4",
        settings.replace("edit = 0", "edit = 1")
    ));
    site.sql("UPDATE image SET last_synced_with_source = now()")
        .await;
    assert_eq!(asked().await, 0, "it was edited too recently");
    site.sql("UPDATE image SET last_synced_with_source = '2020-01-01'")
        .await;
    assert_eq!((asked().await, tagged(&site).await.len()), (1, 2));
}

#[tokio::test]
async fn a_task_follows_its_revision_and_reviews_are_remembered() {
    let site = Site::live(1, &recommender().await.0).await;
    let (work, broker) = (site.identifier(1).await, Broker::new(&site));
    site.ok("pool fill image").await;
    site.sql("UPDATE image SET standardized_popularity = 0.3, title = title, creator = 'Another'")
        .await;
    site.ok("refresh image").await;
    assert_eq!(tagged(&site).await, [work.as_str()]);

    site.sql("UPDATE image SET title = 'Edited'").await;
    site.fails("pool pick image", 1, "no task is free").await;
    site.fails(&format!("pool review image {work}"), 1, "no open task")
        .await;
    batch_indexer::changes::drain_all(&broker.call(), freshet_shared::message::Urgency::Urgent)
        .await
        .unwrap();
    assert!(
        tagged(&site).await.is_empty(),
        "an edit takes the fast lane"
    );

    for (round, offered) in [2, 2, 1].into_iter().enumerate() {
        site.sql(&format!("UPDATE image SET title = 'Round {round}'"))
            .await;
        site.ok("pool fill image").await;
        assert_eq!(
            request(
                &broker,
                "POST",
                "/v1/images/tasks/pick/?topic=elsewhere",
                ""
            )
            .await
            .status,
            404
        );
        let task = request(&broker, "POST", "/v1/images/tasks/pick/", "")
            .await
            .body;
        assert_eq!(task["suggestions"].as_array().unwrap().len(), offered);
        site.fails(
            &format!("pool review image {work} --accept third"),
            2,
            "was not suggested",
        )
        .await;
        site.ok(&format!(
            "pool review image {work} --accept second{}",
            if offered == 2 { " --reject first" } else { "" }
        ))
        .await;
        assert_eq!(
            request(
                &broker,
                "POST",
                &format!("/v1/images/tasks/{work}/review/"),
                "{}"
            )
            .await
            .status,
            409
        );
        assert_eq!(site.json("pool fill image").await["tasks_added"], 0);
        assert!(tagged(&site).await.is_empty());
    }
    assert_eq!(
        site.json("pool stats image")
            .await
            .as_object()
            .unwrap()
            .values()
            .next()
            .unwrap()["acceptance_rate"],
        0.6
    );
}

#[tokio::test]
async fn a_thousand_tasks_take_a_few_requests_and_fifty_pickers_get_fifty() {
    let (service, calls) = recommender().await;
    let mut site = Site::live(
        1200,
        &format!("{service}defaults.pool.min_per_topic = 1000\ndefaults.pool.max_tasks = 1000"),
    )
    .await;
    let proxy = Proxy::before(&mut site).await;
    assert_eq!(site.json("pool fill image").await["tasks_added"], 1000);
    assert!(proxy.record().bulks.len() <= 3);
    site.assert_purged(&[]);

    let (broker, asked) = (Broker::new(&site), calls.load(SeqCst));
    let call = broker.call();
    let tasks = futures::future::try_join_all(
        (0..50).map(|_| pool::pick(&call, broker.image(), Some("geographorguk"))),
    )
    .await
    .unwrap();
    assert_eq!(
        tasks
            .iter()
            .filter(|task| task.topic == "geographorguk")
            .map(|task| &task.identifier)
            .collect::<BTreeSet<_>>()
            .len(),
        50
    );
    assert_eq!(calls.load(SeqCst), asked);
}

#[tokio::test]
async fn after_any_seeded_mix_the_tagged_works_are_those_with_a_live_task() {
    let mut site = Site::live(
        200,
        &format!("{}defaults.pool.min_per_topic = 40", recommender().await.0),
    )
    .await;
    site.ok("pool fill image").await;
    let proxy = Proxy::before(&mut site).await;
    for seed in 1..=3 {
        let storm = Storm::new(&site, &proxy, seed);
        storm
            .rage(
                &[
                    Deed::Edit,
                    Deed::Edit,
                    Deed::Delete,
                    Deed::Fill,
                    Deed::Review,
                    Deed::Review,
                    Deed::Moderate,
                    Deed::Refresh,
                ],
                30,
            )
            .await;
        storm.calm().await;
        let live = "SELECT task.identifier FROM freshet.tasks task JOIN image ON image.identifier::text = task.identifier
                    WHERE image.identifier NOT IN (SELECT identifier FROM api_deletedimage) AND revision = left(encode(sha256(convert_to(ROW(
                        title, meta_data -> 'description', jsonb_path_query_array(tags, '$[*].name'), jsonb_path_query_array(tags, '$[*].name')
                    )::text, 'UTF8')), 'hex'), 32) ORDER BY 1";
        let live = site.texts(live).await;
        assert!(!live.is_empty());
        assert_eq!(tagged(&site).await, live);
    }
}
