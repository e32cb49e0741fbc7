//! Its routes, its guard and its limits.

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::served::{Served, TOKEN, send};
use crate::support::{Site, in_time, until};

const ACTIONS: &str = "/_freshet/collections/goods/actions";

/// All that the server says before it closes the connection.
async fn answer_to(served: &Served, bytes: &str) -> String {
    let mut stream = TcpStream::connect(served.url.trim_start_matches("http://"))
        .await
        .unwrap();
    // The server may close the connection before it has read everything.
    let _ = stream.write_all(bytes.as_bytes()).await;
    let mut answer = Vec::new();
    let _ = in_time(
        "the server closes the connection",
        stream.read_to_end(&mut answer),
    )
    .await;
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
async fn only_the_token_changes_anything_and_no_other_site_does() {
    let mut site = Site::with_live_shelf("").await;
    let tokenless = site.serve_with("serve --listen 0").await;
    let served = site.serve().await;
    let deindex = json!({"action": "moderate", "decision": "deindex", "identifiers": ["1"]});
    let refused = tokenless.act("goods", deindex.clone()).await;
    assert!(refused.status == 403 && refused.text.contains("FRESHET_ADMIN_TOKEN"));

    let bearer = format!("Bearer {TOKEN}");
    let token = ("authorization", bearer.as_str());
    for (method, path, headers, status) in [
        ("POST", ACTIONS, vec![], 401),
        ("POST", ACTIONS, vec![("authorization", "Bearer ")], 401),
        ("POST", ACTIONS, vec![("authorization", TOKEN)], 401),
        ("POST", "/v1/goods/tasks/pick", vec![], 401),
        ("DELETE", "/v1/goods/1", vec![], 401),
        (
            "POST",
            ACTIONS,
            vec![token, ("origin", "https://other.example")],
            403,
        ),
        ("POST", ACTIONS, vec![token, ("origin", "null")], 403),
        (
            "POST",
            ACTIONS,
            vec![token, ("sec-fetch-site", "same-site")],
            403,
        ),
        ("POST", ACTIONS, vec![token, ("host", "other.example")], 403),
        (
            "GET",
            "/v1/goods/",
            vec![("host", "localhost.other.example:7420")],
            403,
        ),
        ("GET", "/", vec![("host", "127.0.0.1.other.example")], 403),
        ("GET", ACTIONS, vec![token], 405),
        ("GET", "/v1/goods/", vec![("host", "localhost:1")], 200),
        ("GET", "/_freshet/overview", vec![("host", "[::1]")], 200),
        (
            "GET",
            "/_freshet/overview",
            vec![("x-forwarded-for", "192.0.2.1")],
            401,
        ),
        (
            "GET",
            "/_freshet/overview",
            vec![("x-forwarded-for", "192.0.2.1"), token],
            200,
        ),
    ] {
        let request = headers
            .iter()
            .fold(served.request(method, path), |request, (name, value)| {
                request.header(*name, *value)
            });
        assert_eq!(
            send(request.json(&deindex)).await.status,
            status,
            "{method} {path} {headers:?}"
        );
    }
    assert_eq!(site.count("freshet.decisions").await, 0);

    for (collection, action, cause) in [
        ("goods", json!({"action": "explode"}), "explode"),
        ("goods", json!({"action": "rollback"}), "`to`"),
        (
            "goods",
            json!({"action": "moderate", "decision": "mark", "identifiers": ["x"]}),
            "not",
        ),
        ("nothing", deindex.clone(), "goods"),
    ] {
        let answer = served.act(collection, action).await;
        assert!(
            answer.status == 400 && answer.text.contains(cause),
            "{}",
            answer.text
        );
    }
    assert_eq!(served.act("goods", deindex).await.json["applied"], 1);
    assert_eq!(served.get("/v1/goods/1/").await.status, 404);
    site.fails(
        &format!("serve --listen {}", &served.url[7..]),
        2,
        "--listen",
    )
    .await;
}

#[tokio::test]
async fn large_and_slow_requests_are_cut_off_while_others_are_answered() {
    let mut site = Site::with_live_shelf("").await;
    let served = site.serve().await;
    let post =
        format!("POST {ACTIONS} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n");
    let requests = [
        format!("{post}Content-Length: 2000000\r\n\r\n"),
        format!(
            "{post}Transfer-Encoding: chunked\r\n\r\n100001\r\n{}",
            " ".repeat(0x10_0001)
        ),
        format!("{post}Content-Length: 2\r\n\r\n{{"),
        format!("{post}X-Long: {}\r\n\r\n", "a".repeat(40_000)),
        post,
    ];
    let answers =
        futures::future::join_all(requests.iter().map(|request| answer_to(&served, request)));
    let (answers, found) = tokio::join!(answers, served.found("goods", "jug"));
    let statuses = Vec::from_iter(
        answers
            .iter()
            .map(|answer| answer.split(' ').nth(1).unwrap_or("none")),
    );
    assert_eq!(statuses, ["413", "413", "408", "431", "none"]);
    assert_eq!(found, Some(1));
}

#[tokio::test]
async fn the_metrics_count_what_happened_and_each_described_route_exists() {
    let mut site = Site::with_live_shelf("routes.work = ['/p/{identifier}']").await;
    let served = site.serve().await;
    assert_eq!(
        served.get("/healthz").await.json,
        json!({"status": "ok", "postgres": "ok", "engine": "ok", "redis": "ok"})
    );
    assert_eq!(served.found("goods", "jug").await, Some(1));
    site.sql("UPDATE goods SET name = 'Milk pan' WHERE id = 2")
        .await;
    served.act("goods", json!({"action": "verify"})).await;
    for series in [
        r#"freshet_searches_total{collection="goods",status="200",cache="miss"}"#,
        r#"freshet_changes_total{collection="goods"}"#,
        r#"freshet_commit_to_index_seconds_count{collection="goods"}"#,
        r#"freshet_purges_total{cache="redis",outcome="ok"}"#,
        r#"freshet_purges_total{cache="cloudflare",outcome="ok"}"#,
        r#"freshet_runs_total{collection="goods",kind="verify",state="done"}"#,
        "freshet_postgres_up",
    ] {
        until(series, async || served.metric(series).await == Some(1.0)).await;
    }
    site.sql("INSERT INTO freshet.refusals (index_id, key, reason) SELECT id, '9', 'too odd' FROM freshet.indices").await;
    until("the refusal is counted", async || {
        served
            .metric(r#"freshet_refusals{collection="goods"}"#)
            .await
            == Some(1.0)
    })
    .await;
    let text = served.get("/metrics").await.text;
    assert!(
        text.lines()
            .all(|line| line.starts_with("freshet_") || line.starts_with("# ")),
        "{text}"
    );

    let description = served.get("/openapi.json").await.json;
    let paths = description["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 7);
    for (path, operations) in paths {
        let method = operations
            .as_object()
            .unwrap()
            .keys()
            .next()
            .unwrap()
            .to_uppercase();
        let request = served.request(&method, &path.replace("{identifier}", "1"));
        let answer = send(request.bearer_auth(TOKEN).json(&json!({}))).await;
        assert!(
            answer.status < 500 && !answer.text.contains("no route"),
            "{path}: {}",
            answer.text
        );
    }
}
