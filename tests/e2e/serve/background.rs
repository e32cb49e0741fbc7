//! What it does by itself: schedules, handing work on, outages, and new settings.

use freshet_shared::message::Queue;
use serde_json::json;

use crate::support::site::bare_services;
use crate::support::{Broker, Fate, Proxy, Site, until, variable};

#[tokio::test]
async fn of_two_processes_one_starts_each_scheduled_run() {
    let mut site = Site::with_live_shelf("").await;
    // Far from any test's time, so that only the edit below makes them due.
    let times = "schedules = { refresh = 'cron(0 0 1 1 ? 2020)', verify = 'cron(0 0 1 1 ? 2020)', cache_clean = 'off' }";
    site.edit_settings("range_rows", &format!("{times}\nrange_rows"));
    let first = site.serve().await;
    until("it knows its jobs", async || {
        site.count("freshet.schedules").await == 3
    })
    .await;
    assert_eq!(first.terminate().await, Some(0));
    assert_eq!(site.count("freshet.runs").await, 1);

    site.sql("UPDATE freshet.schedules SET due_at = '2019-06-01'")
        .await;
    let both = tokio::join!(
        site.serve_with("serve --listen 0"),
        site.serve_with("serve --listen 0")
    );
    until("both have started and ended", async || {
        site.count("freshet.schedules WHERE due_at = '2020-01-01Z'")
            .await
            == 2
            && site.count("freshet.runs WHERE state = 'running'").await == 0
    })
    .await;
    assert_eq!(
        [both.0.terminate().await, both.1.terminate().await],
        [Some(0); 2]
    );
    assert_eq!(
        site.texts("SELECT kind FROM freshet.runs ORDER BY 1").await,
        ["refresh", "refresh", "verify"]
    );

    site.ok("refresh goods --hold").await;
    site.sql("UPDATE freshet.schedules SET due_at = '2019-06-01' WHERE job LIKE 'refresh%'")
        .await;
    let _served = site.serve().await;
    until("the refresh has had its turn", async || {
        site.count("freshet.schedules WHERE due_at = '2019-06-01' AND job LIKE 'refresh%'")
            .await
            == 0
    })
    .await;
    assert_eq!(site.count("freshet.indices WHERE state = 'held'").await, 1);
}

#[tokio::test]
async fn a_run_that_a_stopped_process_leaves_is_finished_by_another() {
    let mut site = Site::live(600, "").await;
    let before = site.behind("image").await;
    let direct = site.variables["ELASTICSEARCH_URL"].clone();
    let proxy = Proxy::before(&mut site).await;
    let stopping = site.serve().await;
    proxy.decide(|body| {
        if body.lines().count() > 10 {
            Fate::Answer(429)
        } else {
            Fate::Forward
        }
    });
    assert_eq!(
        stopping
            .act("image", json!({"action": "refresh"}))
            .await
            .status,
        200
    );
    until("it loads", async || {
        site.count("freshet.runs WHERE phase = 'load'").await == 1
    })
    .await;
    site.set("ELASTICSEARCH_URL", &direct);
    let _staying = site.serve().await;

    assert_eq!(stopping.terminate().await, Some(0));
    until("the run is done", async || {
        site.count("freshet.runs WHERE state = 'done'").await == 2
    })
    .await;
    assert_ne!(site.behind("image").await, before);
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn it_outlasts_outages_and_takes_new_settings_on_the_same_port() {
    let mut site = Site::with_live_shelf("").await;
    let proxy = Proxy::before(&mut site).await;
    let served = site.serve().await;
    let is_down = async |service: &str| {
        let health = served.get("/healthz").await;
        health.status == 503 && health.json[service] == "down"
    };

    proxy.script([], || Fate::Answer(503));
    site.sql("UPDATE goods SET name = 'Ladle' WHERE id = 2")
        .await;
    let backlog = r#"freshet_backlog_changes{collection="goods"}"#;
    until("the change waits", async || {
        served.metric(backlog).await == Some(1.0)
    })
    .await;
    let age = r#"freshet_backlog_age_seconds{collection="goods"}"#;
    until("it ages", async || served.metric(age).await > Some(0.0)).await;
    proxy.heal();
    until("the change shows", async || {
        served.found("goods", "ladle").await == Some(1)
    })
    .await;

    let server = bare_services(&[("DATABASE_URL".into(), variable("DATABASE_URL"))].into());
    let name = &site.name;
    let admit = async |is_open: bool| {
        let session = server.session_without_deadline().await.unwrap();
        session
            .script(&format!(
                "ALTER DATABASE {name} ALLOW_CONNECTIONS {is_open}"
            ))
            .await
            .unwrap();
        let end_all = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}' AND NOT {is_open}"
        );
        session.script(&end_all).await.unwrap();
    };
    admit(false).await;
    until("it says so", async || is_down("postgres").await).await;
    until("the metrics say so", async || {
        served.metric("freshet_postgres_up").await == Some(0.0)
    })
    .await;
    assert_eq!(served.found("goods", "copper").await, Some(1));
    admit(true).await;

    site.edit_settings(
        "[collections.goods]\n",
        "[collections.goods]\nroutes.path = '/wares'\n",
    );
    until("the new path is served", async || {
        served.get("/wares").await.status == 200
    })
    .await;
    site.sql("UPDATE brand SET name = 'Fjordware' WHERE id = 1")
        .await;
    until("writes still arrive", async || {
        served.get("/wares?q=fjordware").await.json["result_count"] == 2
    })
    .await;
    assert_eq!(served.terminate().await, Some(0));
}

#[tokio::test]
async fn the_duties_run_under_serve_the_follower_and_the_tick() {
    let mut site = Site::with_live_shelf("").await;
    let add_old_request = "INSERT INTO freshet.requests (collection, kind, request, created_at)
        VALUES ('goods', 'verify', 'old', now() - interval '1 year')";
    let old_requests = "freshet.requests WHERE request = 'old'";

    site.sql(add_old_request).await;
    let broker = Broker::new(&site);
    broker.send(Queue::Index, json!({"type": "tick"})).await;
    broker.deliver_all().await;
    assert_eq!(site.count(old_requests).await, 0);

    site.sql(add_old_request).await;
    let served = site.serve().await;
    until("serve deletes it", async || {
        site.count(old_requests).await == 0
    })
    .await;
    assert_eq!(served.terminate().await, Some(0));

    site.sql(add_old_request).await;
    // As a process leaves a run that it has only just started.
    site.sql(
        "INSERT INTO freshet.runs (collection, kind, params, index_id)
         SELECT 'goods', 'verify', '{}', id FROM freshet.indices",
    )
    .await;
    let _follower = site.spawn("sync --follow");
    until("the follower deletes it", async || {
        site.count(old_requests).await == 0
    })
    .await;
    let verified = "freshet.runs WHERE kind = 'verify' AND state = 'done'";
    until("it finishes the run", async || {
        site.count(verified).await == 1
    })
    .await;
}
