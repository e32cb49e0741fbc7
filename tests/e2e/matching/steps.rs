//! The steps `all`, `corrected` and `some`, and what a correction may be read from.

use search_api::CacheStatus;
use serde_json::json;

use super::{ask, each, live, names, table_of};
use crate::support::broker::Broker;

const ROWS: [&str; 8] = [
    "Copper kettle",
    "Tin kettle | for the stove",
    "Copper pan",
    "Settle bench",
    "Keyboard 12345",
    "Flat in New York",
    "Crème brûlée torch",
    "Kettlebell | blorptastic and zigzagging",
];

#[tokio::test]
async fn a_search_takes_the_first_step_that_finds_a_row() {
    let site = live(
        &table_of(&ROWS),
        "",
        "synonyms = [['nyc', 'new york'], ['pan', 'skillet']]",
    )
    .await;
    let broker = Broker::new(&site);
    for (query, matched, corrected, ids) in [
        ("copper kettles", "all", None, &[1][..]),
        ("kettle stove", "all", None, &[2]),
        ("nyc flat", "all", None, &[6]),
        ("copper skillets", "all", None, &[3]),
        ("copper -kettles", "all", None, &[3]),
        ("tin OR copper kettle", "all", None, &[2, 1]),
        ("\"kettle copper\"", "all", None, &[]),
        ("?!", "all", None, &[]),
        ("Coper kettel", "corrected", Some("copper kettle"), &[1]),
        ("bettle bench", "corrected", Some("settle bench"), &[4]),
        ("bettle Tin", "corrected", Some("kettle Tin"), &[2]),
        ("kettel -tin", "corrected", Some("kettle -tin"), &[1]),
        ("brulle", "corrected", Some("brûlée"), &[7]),
        ("keybao&&prefix=true", "corrected", Some("keyboard"), &[5]),
        (
            "coppre ket&&prefix=true",
            "corrected",
            Some("copper ket"),
            &[1],
        ),
        (
            "kettel&&match=all&filter=id=2",
            "corrected",
            Some("kettle"),
            &[2],
        ),
        ("\"kettel\"", "all", None, &[]),
        ("12346", "all", None, &[]),
        ("pam", "all", None, &[]),
        ("kettel&&typos=false", "all", None, &[]),
        ("cheap copper kettle", "some", None, &[1, 2, 3]),
        ("settle kettle -copper", "some", None, &[4, 2]),
        ("cheap \"copper\" kettle", "some", None, &[1, 3]),
        ("where is the bench", "some", None, &[4]),
        ("cheap keybord", "some", Some("cheap keyboard"), &[5]),
        ("cheap copper&&match=all", "all", None, &[]),
    ] {
        let page = ask(&broker, query).await.body;
        let found = json!([page["matched"], page["corrected_query"], each(&page, "id")]);
        assert_eq!(found, json!([matched, corrected, ids]), "{query}");
    }

    let page = ask(
        &broker,
        "kettel&&sort=-id&facet=id&page_size=1&page=2&highlight=true",
    )
    .await
    .body;
    assert_eq!(page["result_count"], 2);
    assert_eq!(page["facets"]["id"].as_array().unwrap().len(), 2);
    assert_eq!(
        page["results"][0]["_highlights"]["name"][0],
        "Copper <mark>kettle</mark>"
    );
    assert_eq!(ask(&broker, "a&&match=any").await.status, 400);

    let printed = site.ok("search c cheap~keybo --prefix").await;
    assert!(
        printed.starts_with("1 results, with only some of the words"),
        "{printed}"
    );
    let printed = site.ok("search c keybord").await;
    assert!(
        printed.starts_with("1 results for \"keyboard\""),
        "{printed}"
    );
    let strict = site
        .json("search c keybord~12345 --typos false --match all")
        .await;
    assert_eq!(strict["result_count"], 0);
}

#[tokio::test]
async fn no_correction_comes_from_a_row_or_a_field_that_may_not_give_one() {
    let rows = [
        &ROWS[..],
        &[
            "Wine rack | ABCDEF",
            "Wine glass",
            "Ladle | <p>blorp<b>tastic</b></p>",
        ],
    ]
    .concat();
    let site = live(&table_of(&rows), "", "exact_fields = ['body']").await;
    let broker = Broker::new(&site);
    for query in [
        "kettlebel&&",
        "kettlebal&&prefix=true&filter=id=8",
        "tin kettlebelle&&",
        "keybord&&filter=id=1",
        "abcdeg&&",
        "ladel&&",
    ] {
        let page = ask(&broker, query).await.body;
        assert_eq!(page.get("corrected_query"), None, "{query}");
    }
    site.sql("INSERT INTO c SELECT g, 'Tag', 'corc' FROM generate_series(20, 40) g UNION SELECT 41, 'Cork', ''").await;
    site.ok("sync").await;
    assert_eq!(names(&broker, "corx").await, ["Cork"]);
    assert_eq!(names(&broker, "abcdef").await, ["Wine rack"]);
    assert_eq!(
        names(&broker, "ketlebell&&mature=true").await,
        ["Kettlebell"]
    );

    // The second page shows no row, and still rests on the one that has the word.
    for query in ["keybord", "keybord&&page=2"] {
        assert_eq!(ask(&broker, query).await.cache, CacheStatus::Miss);
        let cached = ask(&broker, query).await;
        assert_eq!(cached.cache, CacheStatus::Hit);
        assert_eq!(cached.body["corrected_query"], "keyboard");
        assert_eq!(cached.body.get("_sources"), None);
    }
    site.ok("moderate c mark 5").await;
    for query in ["keybord", "keybord&&page=2"] {
        let page = ask(&broker, query).await.body;
        assert!(!page.to_string().contains("eyboard"), "{page}");
    }
}
