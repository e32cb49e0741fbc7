//! `serve` while its settings change.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use reqwest::Client;

use crate::support::kettles::{KETTLES, go_live, kettles, live, live_index};
use crate::support::served::send;
use crate::support::{Site, until};

fn configure(site: &Site, more: &str) {
    site.configure(&format!(
        "schema_settle_seconds = 0\ncollections.c = {{ table = 't', filter_fields = ['name'], {more} }}"
    ));
}

#[tokio::test]
async fn a_search_never_fails_through_new_settings_a_promotion_and_a_rollback() {
    let mut site = Site::empty().await;
    // Every search must reach the index.
    site.variables.remove("REDIS_URL");
    site.sql(&format!(
        "{KETTLES}; ALTER TABLE t ADD note text DEFAULT 'tin'"
    ))
    .await;
    configure(
        &site,
        "columns = ['id', 'name', 'n'], text_fields = ['name']",
    );
    go_live(&site).await;
    let served = site.serve().await;

    let is_ending = AtomicBool::new(false);
    let searching = async {
        let client = Client::new();
        let searches = [
            ("?q=kettle", 200),
            ("?q=kettle&highlight=true&sort=-n&facet=n", 200),
            ("?q=kett&prefix=true&filter=n=7", 1),
            ("?name=kettle+7", 1),
            ("7/related/", 199),
        ];
        for (search, count) in searches.into_iter().cycle() {
            let answer = send(client.get(format!("{}/v1/c/{search}", served.url))).await;
            assert_eq!(
                answer.json["result_count"], count,
                "{search}: {}",
                answer.text
            );
            if is_ending.load(Ordering::Relaxed) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let changing = async {
        let as_text = "columns = ['id', 'name', 'n::text'], text_fields = ['name', 'n']";
        let with_note = "columns = ['id', 'name', 'n', 'note'], text_fields = ['note', 'name']";
        for settings in [as_text, with_note] {
            let before = live_index(&site).await;
            configure(&site, settings);
            until("it is promoted", async || live_index(&site).await != before).await;
        }
        until("the note is searched", async || {
            served.found("c", "tin").await == Some(200)
        })
        .await;
        let has_ended = async || site.count("freshet.runs WHERE state = 'running'").await == 0;
        until("the run has ended", has_ended).await;

        site.ok("rollback c").await;
        assert_eq!(served.found("c", "kettle").await, Some(200));
        site.ok("sync").await;
        is_ending.store(true, Ordering::Relaxed);
    };
    tokio::join!(searching, changing);
}

#[tokio::test]
async fn sigterm_ends_it_while_it_starts_again_with_new_settings() {
    let mut site = kettles().await;
    let served = site.serve().await;
    // A start reads this table, and so waits.
    let _lock = site.begin("LOCK freshet.installation").await;
    configure(&site, "cache_seconds = 7");
    let has_stopped_answering = async || {
        let request = served.request("GET", "/openapi.json");
        request
            .timeout(Duration::from_secs(2))
            .send()
            .await
            .is_err()
    };
    until("it starts again", has_stopped_answering).await;
    assert_eq!(served.terminate().await, Some(0));
}

#[tokio::test]
async fn the_metric_counts_each_problem_that_status_lists() {
    let mut site = live(KETTLES, "on_schema_change = 'stop'").await;
    let served = site.serve().await;
    let problems = async || {
        served
            .metric("freshet_problems{collection=\"c\"}")
            .await
            .unwrap()
    };
    assert_eq!(problems().await, 0.0);
    for (fault, remedy) in [
        (
            "ALTER TABLE t DISABLE TRIGGER USER",
            "triggers install c; freshet reprocess c",
        ),
        ("ALTER TABLE t ADD colour text", "refresh c"),
    ] {
        site.sql(fault).await;
        until(fault, async || problems().await > 0.0).await;
        site.shell(&format!("freshet {remedy}"), &[]).await;
        until(remedy, async || problems().await == 0.0).await;
    }
}
