//! A filter keeps its rows on every route, or the search is refused.

use serde_json::Value;

use crate::support::Site;
use crate::support::kettles::live;
use crate::support::served::Served;

const TICKETS: &str = r#"
    CREATE TABLE t (id int PRIMARY KEY, name text, account_id int, day date, flag bool, custom jsonb, span daterange);
    INSERT INTO t VALUES
        (1, 'printer jam', 1, '2022-01-01', true, '{"seats": 9}', '[2022-06-01,2022-07-01)'),
        (2, 'printer ink', 1, '2022-03-31', false, '{"seats": 100}', NULL),
        (3, 'printer cable', 2, '2022-12-31', true, '{"seats": "many"}', NULL),
        (4, 'printer noise', 3, '2023-12-31', NULL, NULL, NULL)"#;

const SETTINGS: &str = "filter_fields = ['account_id', 'day', 'custom.seats']";

async fn help_desk() -> (Site, Served) {
    let mut site = live(TICKETS, SETTINGS).await;
    let served = site.serve().await;
    (site, served)
}

async fn ids(served: &Served, rest: &str) -> String {
    let answer = served.get(&format!("/v1/c/{rest}")).await;
    let results = answer.json["results"].as_array();
    let results = results.unwrap_or_else(|| panic!("{rest}: {}", answer.text));
    let mut ids = Vec::from_iter(results.iter().map(|result| result["id"].to_string()));
    ids.sort();
    ids.join(" ")
}

#[tokio::test]
async fn a_filter_applies_on_every_route() {
    let (_site, served) = help_desk().await;
    assert_eq!(ids(&served, "1/related/").await, "2 3 4");
    for filter in [
        "filter=account_id=1",
        "account_id=1",
        "excluded_account_id=2,3",
    ] {
        assert_eq!(ids(&served, &format!("?{filter}")).await, "1 2");
        assert_eq!(ids(&served, &format!("1/related/?{filter}")).await, "2");
        assert_eq!(served.get(&format!("/v1/c/3/?{filter}")).await.status, 404);
        let stats = served.get(&format!("/v1/c/stats/?{filter}")).await.json;
        assert_eq!(stats[0]["media_count"], 2);
        let request = served.request("GET", &format!("/v1/c/1/?{filter}"));
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["cache-control"], "no-store");
    }
    for route in ["", "1/", "1/related/", "stats/"] {
        for filter in [
            "account_id=",
            "account_id=+",
            "excluded_account_id=",
            "filter=gone=1",
        ] {
            let answer = served.get(&format!("/v1/c/{route}?{filter}")).await;
            assert_eq!(answer.status, 400, "{route}?{filter}");
        }
    }
}

#[tokio::test]
async fn a_value_means_what_it_says_or_gets_our_own_advice() {
    let (site, served) = help_desk().await;
    for (query, expected) in [
        ("account_id=1&account_id=2", "1 2 3"),
        ("excluded_account_id=1&excluded_account_id=2", "4"),
        ("filter=day=2022", "1 2 3"),
        ("day=2022-03,2023", "2 4"),
        ("filter=day=2022-03", "2"),
        ("filter=day!=2022", "4"),
        ("filter=day=2022..2023", "1 2 3 4"),
        ("filter=day%3C=2022", "1 2 3"),
        ("filter=day%3E2022-03", "3 4"),
        ("filter=day%3C2022-03", "1"),
        ("filter=span=2022", "1"),
        ("filter=account_id=2+", "3"),
        ("filter=flag=True", "1 3"),
        ("filter=custom.seats=100", "2"),
    ] {
        assert_eq!(
            ids(&served, &format!("?{query}")).await,
            expected,
            "{query}"
        );
    }
    let advice = async |query: &str| {
        let answer = served.get(&format!("/v1/c/?{query}")).await;
        assert_eq!(answer.status, 400, "{query}: {}", answer.text);
        answer.json["detail"].as_str().unwrap().to_owned()
    };
    for (query, expected) in [
        ("filter=day=31/01/2022", "write it like 2030,"),
        ("filter=day%3E", "has no value"),
        ("filter=day=", "holds dates"),
        ("filter=account_id%3E=5..10", "write account_id=5..10"),
        ("filter=flag=perhaps", "true or false"),
        ("account_id=one", "holds numbers"),
        ("account_id=..", "takes no range"),
        ("account_id=0..9", "takes no range"),
        ("filter=account_id=..", "has no ends"),
        ("filter=day=20222", "holds dates"),
        ("filter=custom.seats=10..200", "fields.seats"),
    ] {
        let detail = advice(query).await;
        assert!(detail.contains(expected), "{query}: {detail}");
    }

    // The advice for a number in JSON works as it is written.
    let detail = advice("filter=custom.seats%3E50").await;
    let (_, rest) = detail.split_once("add the setting ").unwrap();
    let (setting, _) = rest.split_once(", and filter on").unwrap();
    served.terminate().await;
    site.edit_settings(SETTINGS, setting);
    site.ok("sync").await;
    let found = site.json("search c printer --filter seats>50").await;
    let results = found["results"].as_array().unwrap().iter();
    assert_eq!(
        Value::from_iter(results.map(|row| row["id"].clone())),
        serde_json::json!([2])
    );
}

#[tokio::test]
async fn json_with_lists_too_deep_for_the_engine_costs_only_that_value() {
    let site = live(TICKETS, SETTINGS).await;
    site.sql(
        "UPDATE t SET custom = (repeat('[', 30) || '1' || repeat(']', 30))::jsonb WHERE id = 1",
    )
    .await;
    let counts = site.counts("refresh c").await;
    assert_eq!([&counts["documents"], &counts["values_left_out"]], [4, 1]);
}
