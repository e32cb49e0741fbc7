//! What a token allows, and what happens without a good one.

use search_api::CacheStatus;
use serde_json::{Value, json};

use super::{SECRET, SETTINGS, TICKETS, tickets, token};
use crate::support::api::ids_of;
use crate::support::served::{TOKEN as ADMIN_TOKEN, send};
use crate::support::{Site, variable};

const ROUTES: [&str; 4] = ["", "1/", "1/related/", "stats/"];

/// A token from PyJWT.
async fn signed(site: &Site, claims: Value, secret: &str, algorithm: &str) -> String {
    let python = variable("FRESHET_TEST_JWT_PYTHON");
    let program = "import json, sys, jwt; print(jwt.encode(json.loads(sys.argv[1]), sys.argv[2] or None, sys.argv[3]))";
    let script = format!("{python} -c '{program}' \"$CLAIMS\" '{secret}' {algorithm}");
    site.shell(&script, &[("CLAIMS", &claims.to_string())])
        .await
        .trim()
        .into()
}

#[tokio::test]
async fn only_a_good_token_is_taken_on_either_port_and_none_is_repeated() {
    let mut site = tickets("").await;
    let newer = "n".repeat(32);
    site.set("FRESHET_SEARCH_SECRET", &format!("{newer},{SECRET}"));
    site.set("FRESHET_ADMIN_TOKEN", ADMIN_TOKEN);
    let public = format!("127.0.0.1:{}", crate::support::free_port());
    let served = site
        .serve_with(&format!("serve --listen 0 --public-listen {public}"))
        .await;
    let with_claim = |claim: Value| json!({"exp": 9_000_000_000_u64, "collections": {"c": claim}});
    let claims = with_claim(json!({"filter": ["tenant_id=7"]}));
    let good = signed(&site, claims.clone(), SECRET, "HS256").await;
    let of_everything = signed(
        &site,
        with_claim(json!({})),
        "w".repeat(32).as_str(),
        "HS256",
    )
    .await;
    let changed = format!(
        "{}.{}",
        of_everything.rsplit_once('.').unwrap().0,
        good.rsplit_once('.').unwrap().1
    );
    let mut cases = vec![
        (good, 200),
        (token(&site, "").await, 200),
        (of_everything, 401),
        (changed, 401),
        (ADMIN_TOKEN.into(), 401),
    ];
    for (claims, secret, algorithm, status) in [
        (claims.clone(), "", "none", 401),
        (claims, SECRET, "HS512", 401),
        (
            json!({"exp": chrono::Utc::now().timestamp() - 2, "collections": {"c": {}}}),
            SECRET,
            "HS256",
            401,
        ),
        (json!({"collections": {"c": {}}}), SECRET, "HS256", 401),
        (
            with_claim(json!({"filters": ["tenant_id=7"]})),
            SECRET,
            "HS256",
            401,
        ),
        (with_claim(json!({"where": ""})), SECRET, "HS256", 401),
        (with_claim(json!({"filter": [""]})), SECRET, "HS256", 401),
        (
            with_claim(json!({"filter": ["gone=7"]})),
            SECRET,
            "HS256",
            403,
        ),
        (
            with_claim(json!({"where": "NOT gone = 7"})),
            SECRET,
            "HS256",
            403,
        ),
        (
            with_claim(json!({"filter": ["tenant_id=undefined"]})),
            SECRET,
            "HS256",
            403,
        ),
        (
            with_claim(json!({"hidden_fields": ["gone"]})),
            SECRET,
            "HS256",
            403,
        ),
        (
            json!({"exp": 9_000_000_000_u64, "collections": {"other": {}}}),
            SECRET,
            "HS256",
            403,
        ),
    ] {
        cases.push((signed(&site, claims, secret, algorithm).await, status));
    }
    let client = reqwest::Client::new();
    for url in [served.url.clone(), format!("http://{public}")] {
        for route in ROUTES {
            let request = || client.get(format!("{url}/v1/c/{route}"));
            assert_eq!(send(request()).await.status, 401);
            for (token, status) in &cases {
                let response = request().bearer_auth(token).send().await.unwrap();
                assert_eq!(response.headers()["cache-control"], "no-store");
                assert_eq!(response.status(), *status, "{route} {token}");
                assert!(!response.text().await.unwrap().contains(token));
            }
        }
    }
    for path in [
        "overview",
        "collections/c",
        "collections/%63/search",
        "collections/c/explain?id=1",
    ] {
        let request = || served.request("GET", &format!("/_freshet/{path}"));
        assert_eq!(send(request()).await.status, 401, "{path}");
        assert_eq!(
            send(request().bearer_auth(&cases[0].0)).await.status,
            401,
            "{path}"
        );
        assert_eq!(
            send(request().bearer_auth(ADMIN_TOKEN)).await.status,
            200,
            "{path}"
        );
    }

    site.set("FRESHET_SEARCH_SECRET", &format!("{SECRET},too-short"));
    for (command, status) in [("serve --listen 0", 2), ("token c", 2), ("doctor", 1)] {
        assert!(
            !site
                .fails(command, status, "fewer than 32 bytes")
                .await
                .contains("too-short")
        );
    }
}

#[tokio::test]
async fn sensitive_rows_need_a_token_that_allows_them_and_explain_says_what_hides_a_row() {
    let site = tickets("public = true\nhidden_fields = ['cost']").await;
    let own = token(&site, "--filter tenant_id=7").await;
    for api in [site.api(), site.api().with_token(&own)] {
        assert_eq!(api.get("?mature=true").await.status, 403);
        assert_eq!(
            [
                api.get("3/").await.status,
                api.get("3/related/").await.status
            ],
            [404, 404]
        );
    }
    assert_eq!(site.api().get("stats/").await.body[0]["media_count"], 3);
    assert!(site.api().get("1/").await.may_be_kept_by_cdn);
    let allowed = site
        .api()
        .with_token(&token(&site, "--where cost<10 --include-sensitive").await);
    assert_eq!(
        allowed
            .ids(json!({"mature": true, "filter": "tenant_id=7"}))
            .await,
        [2, 3]
    );
    assert_eq!(allowed.ids(json!({})).await, [2, 4]);
    assert_eq!(site.json("show c 1").await["cost"], 31337);

    for (id, code) in [(1, "cache"), (3, "token_sensitive"), (4, "token_filter")] {
        let explanation = site.json(&format!("explain c {id} --token {own}")).await;
        assert_eq!(
            [
                &explanation["reasons"][0]["code"],
                &explanation["is_searchable"]
            ],
            [&json!(code), &json!(id == 1)]
        );
    }
    site.fails(
        "token c --filter tenant=7",
        2,
        "the nearest is \"tenant_id\"",
    )
    .await;
    site.fails("token c --expires 0h", 2, "from 1s").await;
}

#[tokio::test]
async fn a_row_that_moves_to_another_tenant_leaves_every_cached_answer() {
    for more in ["", "quiet_columns = ['tenant_id']"] {
        let mut site =
            Site::with_collection(TICKETS, &format!("{SETTINGS}\naccess = {{}}\n{more}")).await;
        site.set("FRESHET_SEARCH_SECRET", SECRET);
        let api = site
            .api()
            .with_token(&token(&site, "--filter tenant_id=7").await);
        let counts = async || {
            let mut counts = Vec::new();
            for route in ["", "?page_size=1", "?fields=name", "1/related/"] {
                counts.push(api.get(route).await.body["result_count"].as_i64().unwrap());
            }
            counts
        };
        assert_eq!(counts().await, [2, 2, 2, 1]);
        assert_eq!(
            api.get("?page_size=1").await.cache == CacheStatus::Hit,
            more.is_empty()
        );
        site.sql("UPDATE t SET tenant_id = 8 WHERE id = 2").await;
        site.ok("sync").await;
        site.documents("c").await;
        assert_eq!(counts().await, [1, 1, 1, 0], "{more}");
    }
}

#[tokio::test]
async fn a_renamed_column_shows_no_more_rows_and_no_hidden_value() {
    let site = tickets("hidden_fields = ['notes', 'tags']").await;
    let own = token(&site, "--filter tenant_id!=8").await;
    site.sql("ALTER TABLE t RENAME tags TO labels; UPDATE t SET name = name || '!'")
        .await;
    site.fails("sync", 2, "access.hidden_fields names \"tags\"")
        .await;
    assert!(
        !site
            .api()
            .with_token(&own)
            .page(json!({}))
            .await
            .to_string()
            .contains("labels")
    );

    site.sql("ALTER TABLE t RENAME labels TO tags; ALTER TABLE t RENAME tenant_id TO account_id")
        .await;
    site.ok("sync").await;
    for route in ROUTES {
        assert_eq!(site.api().with_token(&own).get(route).await.status, 403);
    }
}

#[tokio::test]
async fn a_row_that_is_edited_between_a_rename_and_its_refresh_is_hidden_from_tokens_that_name_the_column()
 {
    let settings = format!("{SETTINGS}\non_schema_change = 'stop'\naccess = {{}}");
    let mut site = Site::with_collection(TICKETS, &settings).await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    let mut apis = Vec::new();
    for flags in [
        "--filter tenant_id!=8",
        "--where tenant_id~IS~NULL",
        "--hide tags",
        "--filter cost>0",
    ] {
        apis.push(site.api().with_token(&token(&site, flags).await));
    }
    site.sql("ALTER TABLE t RENAME tags TO labels; ALTER TABLE t RENAME tenant_id TO account_id")
        .await;
    site.sql("UPDATE t SET name = 'Edited kettle' WHERE id = 4")
        .await;
    site.fails("sync", 1, "freshet refresh c").await;
    assert_eq!(site.documents("c").await["4"]["name"], "Edited kettle");
    for (api, wanted) in apis.iter().zip([&[1, 2][..], &[], &[1, 2], &[1, 2, 4]]) {
        assert_eq!(api.ids(json!({})).await, wanted);
    }

    site.set_collection(&settings.replace(
        "access = {}",
        "access = { hidden_fields = ['labels'], retired_fields = ['tags'] }",
    ));
    assert!(
        !site
            .api()
            .with_token(&token(&site, "").await)
            .page(json!({}))
            .await
            .to_string()
            .contains("\"tin\"")
    );
    site.ok("refresh c").await;
}

#[tokio::test]
async fn the_pool_keeps_to_a_token() {
    let pool = "collections.image.pool = { min_per_topic = 2, min_hours_since_edit = 0 }";
    let mut site = Site::live(
        200,
        &format!("{pool}\ncollections.image.access.public = true"),
    )
    .await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    site.ok("pool fill image").await;
    site.ok("sync").await;
    let served = site.serve().await;
    let post = async |rest: &str, token: &str| {
        send(
            served
                .request("POST", &format!("/v1/images/tasks/{rest}"))
                .bearer_auth(token.trim())
                .body("{}"),
        )
        .await
    };
    assert_eq!(
        send(served.request("POST", "/v1/images/tasks/pick"))
            .await
            .status,
        401
    );
    assert_eq!(post("pick", "made.up.token").await.status, 401);
    let others = post("pick", ADMIN_TOKEN).await.json;
    let (identifier, topic) = (
        others["identifier"].as_str().unwrap(),
        others["topic"].as_str().unwrap(),
    );

    let own = site
        .ok(&format!("token image --filter source!={topic}"))
        .await;
    assert_eq!(post(&format!("pick?topic={topic}"), &own).await.status, 404);
    assert_eq!(
        post(&format!("{identifier}/review"), &own).await.status,
        404
    );
    let task = post("pick", &own).await.json;
    assert_ne!(task["topic"], topic);
    assert_eq!(
        post(
            &format!("{}/review", task["identifier"].as_str().unwrap()),
            &own
        )
        .await
        .status,
        200
    );
    assert_eq!(
        post("pick", &site.ok("token image --hide tags").await)
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn a_collection_with_no_access_table_answers_as_before() {
    let mut site = Site::with_collection(
        TICKETS,
        &format!("{SETTINGS}\n[collections.other]\ntable = 't'\naccess.origins = ['*']"),
    )
    .await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    let served = site.serve().await;
    let request = served
        .request("GET", "/v1/c/?mature=true")
        .bearer_auth("any.thing.goes")
        .header("origin", "https://shop.example");
    let response = request.send().await.unwrap();
    assert!(
        !response
            .headers()
            .contains_key("access-control-allow-origin")
    );
    assert_eq!(ids_of(&response.json().await.unwrap()), [1, 2, 3, 4]);
    assert_eq!(
        served
            .get("/_freshet/collections/c/explain?id=1")
            .await
            .status,
        200
    );
    site.fails("token c", 2, "[collections.c.access]").await;
}
