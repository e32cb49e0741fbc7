//! Walks with `cursor`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::Site;
use crate::support::api::{Api, ids_of};

fn table(rows: u32) -> String {
    format!(
        "CREATE TABLE t (id int PRIMARY KEY, name text, n int, price float8, added timestamptz, flag bool, code text, place point);
         INSERT INTO t SELECT g, 'kettle' || repeat(' tin', g % 3), nullif(g % 7, 0), nullif(g % 5, 0) / 3.0,
             '2030-01-01'::timestamptz + nullif(g % 4, 0) * interval '1 day', nullif(g % 3, 0) = 1, 'c' || nullif(g % 6, 0),
             point(nullif(g % 9, 0), 0) FROM generate_series(1, {rows}) g"
    )
}

const SETTINGS: &str = "table = 't'\ntext_fields = ['name']\nsearch = {}";

/// `between` runs after each page, and gets its number.
async fn walk(api: &Api, mut parameters: Value, mut between: impl AsyncFnMut(usize)) -> Vec<i64> {
    let mut ids = Vec::new();
    parameters["cursor"] = "".into();
    for number in 1.. {
        let mut page = api.page(parameters.clone()).await;
        assert!(!ids_of(&page).is_empty());
        ids.extend(ids_of(&page));
        parameters["cursor"] = page["next_cursor"].take();
        if parameters["cursor"].is_null() {
            break;
        }
        between(number).await;
    }
    ids
}

#[tokio::test]
async fn a_walk_has_the_order_of_the_pages_with_any_sort() {
    let site = Site::with_collection(&table(60), &format!("{SETTINGS}\nindex.shards = 2")).await;
    let api = site.api();
    let mut searches = vec![
        json!({}),
        json!({"q": "kettel tin"}),
        json!({"near": "0,3"}),
        json!({"near": "0,3", "sort": "_distance"}),
    ];
    for sort in [
        "n",
        "-n",
        "price",
        "-price",
        "added",
        "-added",
        "flag",
        "-flag",
        "code",
        "-code",
        "name,-added",
    ] {
        searches.push(json!({"sort": sort}));
    }
    for mut parameters in searches {
        parameters["page_size"] = 60.into();
        let wanted = api.ids(parameters.clone()).await;
        parameters["page_size"] = 4.into();
        assert_eq!(
            walk(&api, parameters.clone(), async |_| {}).await,
            wanted,
            "{parameters}"
        );
    }
}

#[tokio::test]
async fn a_walk_through_50000_rows_during_writes_gives_each_unchanged_row_once() {
    let site = Site::with_collection(&table(50_000), SETTINGS).await;
    let api = site.api();
    // Each write changes the scores of all rows.
    let write = async |page: usize| {
        if page.is_multiple_of(10) {
            site.sql(&format!(
                "UPDATE t SET n = {page} % 9 WHERE id % 1000 = 1;
                 DELETE FROM t WHERE id = {page} * 100 + 2;
                 INSERT INTO t (id, name) SELECT max(id) + g, 'pot' FROM t, generate_series(1, 50) g GROUP BY g"
            ))
            .await;
            site.ok("sync").await;
        }
    };
    let is_unchanged = |id: &i64| *id <= 50_000 && ![1, 2].contains(&(id % 1000));
    for order in [json!({"sort": "-n", "q": "kettle"}), json!({"q": "kettle"})] {
        let mut parameters = order.clone();
        parameters["page_size"] = 500.into();
        parameters["fields"] = "id".into();
        let mut ids = walk(&api, parameters, write).await;
        ids.retain(is_unchanged);
        assert_eq!(
            [ids.len(), BTreeSet::from_iter(ids).len()],
            [49_900; 2],
            "{order}"
        );
    }
}

#[tokio::test]
async fn a_cursor_serves_only_its_own_search_and_goes_on_after_a_refresh() {
    let site = Site::with_collection(&table(9), SETTINGS).await;
    let first = site.json("search c --sort n --page-size 3 --cursor").await;
    let cursor = first["next_cursor"].as_str().unwrap();
    let api = site.api();
    let mut changed = cursor.to_owned();
    changed.replace_range(30..31, if &cursor[30..31] == "A" { "B" } else { "A" });
    for other in [
        json!({"sort": "n", "cursor": changed}),
        json!({"sort": "n", "cursor": &cursor[..20]}),
        json!({"sort": "n", "cursor": "WzEsMl0"}),
        json!({"sort": "-n", "cursor": cursor}),
        json!({"sort": "n", "cursor": cursor, "q": "kettle"}),
        json!({"sort": "n", "cursor": cursor, "where": "id > 0"}),
        json!({"sort": "n", "cursor": cursor, "mature": true}),
    ] {
        api.refuses(other, "not from this search").await;
    }
    api.refuses(json!({"cursor": "", "page": 2}), "leave out page")
        .await;

    site.ok("refresh c").await;
    let rest = site
        .json(&format!("search c --sort n --cursor {cursor}"))
        .await;
    assert_eq!(
        [ids_of(&first), ids_of(&rest)].concat(),
        [1, 8, 2, 9, 3, 4, 5, 6, 7]
    );
    site.sql("ALTER TABLE t ALTER n TYPE text").await;
    site.ok("sync").await;
    site.api()
        .refuses(
            json!({"sort": "n", "cursor": cursor}),
            "a refresh has changed",
        )
        .await;
}
