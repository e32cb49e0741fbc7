//! CORS, the rate limit, and the console's view through a token.

use reqwest::Response;
use serde_json::json;

use super::{tickets, token};
use crate::support::browser::{Browser, ENTER};
use crate::support::served::TOKEN as ADMIN_TOKEN;
use crate::support::until;

const SHOP: &str = "https://shop.example";

fn header<'a>(response: &'a Response, name: &str) -> &'a str {
    response
        .headers()
        .get(name)
        .map_or("", |value| value.to_str().unwrap())
}

#[tokio::test]
async fn a_named_origin_may_read_every_answer_and_no_other_may() {
    let mut site = tickets(&format!(
        "origins = ['{SHOP}']\n[collections.open]\ntable = 't'"
    ))
    .await;
    let token = token(&site, "").await;
    let served = site.serve().await;
    let algolia = |name: &str| json!({"requests": [{"indexName": name}]}).to_string();
    for (method, path, token, body, status) in [
        ("OPTIONS", "/v1/c/", "", String::new(), 200),
        ("OPTIONS", "/1/indexes/*/queries", "", String::new(), 200),
        ("GET", "/v1/c/", &token, String::new(), 200),
        ("GET", "/v1/c/", "wrong", String::new(), 401),
        ("GET", "/v1/c/99/", &token, String::new(), 404),
        ("POST", "/v1/c/", &token, "{".into(), 400),
        ("POST", "/1/indexes/*/queries", &token, algolia("c"), 200),
        ("POST", "/1/indexes/*/queries", "a.b.c", algolia("c"), 401),
    ] {
        for origin in [SHOP, "https://shop.example.evil.example"] {
            let request = served
                .request(method, path)
                .header("origin", origin)
                .header("access-control-request-headers", "authorization");
            let response = request
                .header("sec-fetch-site", "cross-site")
                .bearer_auth(token)
                .body(body.clone())
                .send()
                .await
                .unwrap();
            let allowed = if origin == SHOP { SHOP } else { "" };
            assert_eq!(
                (
                    response.status().as_u16(),
                    header(&response, "access-control-allow-origin")
                ),
                (status, allowed),
                "{method} {path}"
            );
            assert!(header(&response, "vary").contains("origin"));
            assert_eq!(
                header(&response, "access-control-allow-headers") == "authorization",
                method == "OPTIONS"
            );
        }
    }
    for request in [
        served
            .request("POST", "/1/indexes/*/queries")
            .body(algolia("open")),
        served.request("GET", "/_freshet/overview"),
    ] {
        let response = request.header("origin", SHOP).send().await.unwrap();
        assert_eq!(header(&response, "access-control-allow-origin"), "");
    }
}

#[tokio::test]
async fn each_token_and_each_address_has_a_rate_of_its_own() {
    for trusts_the_header in [false, true] {
        let more = if trusts_the_header {
            "address_header = 'X-Forwarded-For'"
        } else {
            ""
        };
        let mut site = tickets(&format!(
            "public = true\norigins = ['*']\nrequests_per_second = 1\n{more}"
        ))
        .await;
        let tokens = [
            token(&site, "--filter tenant_id=7").await,
            token(&site, "--filter tenant_id=8").await,
        ];
        let served = site.serve().await;
        let ask = async |token: &str, forwarded: String| {
            let request = served
                .request("GET", "/v1/c/stats/")
                .header("x-forwarded-for", forwarded)
                .header("origin", SHOP);
            if token.is_empty() {
                request
            } else {
                request.bearer_auth(token)
            }
            .send()
            .await
            .unwrap()
        };
        // Neither a made-up first address nor a made-up token gives a new allowance.
        for token_of in [
            &(|_| tokens[0].clone()) as &dyn Fn(u32) -> String,
            &|_| String::new(),
            &|number| format!("bad{number}"),
        ] {
            let mut number = 0;
            until("the client is refused", async || {
                number += 1;
                let response = ask(
                    &token_of(number),
                    format!("10.0.0.{}, 192.0.2.1", number % 250),
                )
                .await;
                let is_refused = response.status() == 429;
                assert_eq!(header(&response, "retry-after") == "1", is_refused);
                assert!(header(&response, "access-control-expose-headers").contains("retry-after"));
                is_refused
            })
            .await;
        }
        assert_eq!(ask(&tokens[1], "192.0.2.1".into()).await.status(), 200);
        if trusts_the_header {
            assert_eq!(ask("", "192.0.2.2".into()).await.status(), 200);
        } else {
            until("it is refused under any address", async || {
                ask(
                    "",
                    format!("10.1.{}.{}", fastrand::u8(..), fastrand::u8(..)),
                )
                .await
                .status()
                    == 429
            })
            .await;
        }
        until("it is let in again", async || {
            ask(&tokens[0], String::new()).await.status() == 200
        })
        .await;
    }
}

#[tokio::test]
async fn the_console_asks_exactly_and_shows_a_search_as_a_token_would_see_it() {
    let mut site = tickets("hidden_fields = ['cost']").await;
    let token = token(&site, "--filter tenant_id=8 --hide notes").await;
    let served = site.serve().await;
    let browser = Browser::start().await;
    browser.open(&format!("{}/#/search/c", served.url)).await;
    browser.click("dialog input").await;
    browser.press(&format!("{ADMIN_TOKEN}{ENTER}")).await;
    browser.until_it_shows("#summary", "3 results").await;

    browser.click("#options summary").await;
    browser.click("#option-stats").await;
    browser.press("cost").await;
    browser.click("#option-where").await;
    browser
        .press(&format!("cost > 5 AND NOT tenant_id = 8{ENTER}"))
        .await;
    browser
        .until_it_shows("#stats", "cost: from 31337 to 31337")
        .await;
    browser
        .until_it_shows(".results", "unreliable supplier")
        .await;
    browser.save_screenshot("console-ask-exactly").await;

    browser
        .open(&format!("{}/#/search/c?cursor=&page_size=2", served.url))
        .await;
    browser.until_it_shows(".results", "Tin kettle").await;
    browser.click("[data-focus=Next]").await;
    browser.until_it_shows(".results", "Steel kettle").await;

    browser
        .open(&format!("{}/#/search/c?q=kettle", served.url))
        .await;
    browser.until_it_shows(".results", "Tin kettle").await;
    browser.click("#viewer").await;
    browser.press(&format!("{token}{ENTER}")).await;
    browser.until_it_shows("#summary", "1 result").await;
    crate::console::check_screen(&browser, "as-a-token").await;
    assert!(!browser.texts("main").await.concat().contains("cost"));
    browser
        .open(&format!("{}/#/document/c?id=1", served.url))
        .await;
    browser
        .until_it_shows("#verdict", "the token hides it")
        .await;
    assert_eq!(browser.errors().await, Vec::<serde_json::Value>::new());
}
