//! Algolia's route, with the real InstantSearch on another origin.

use axum::extract::Path;
use axum::response::Html;
use axum::routing::get;
use serde_json::{Value, json};

use super::{SECRET, tickets, token};
use crate::support::browser::{Browser, ENTER};
use crate::support::shelf::MARKUP;
use crate::support::{Site, in_checkout, serve, until};

const GOODS: &str = "
    CREATE TABLE t (id int PRIMARY KEY, tenant_id int, name text, body text, brand text, tags text[], size int, shelf jsonb,
        price numeric, in_stock bool);
    INSERT INTO t SELECT g, g % 2, (ARRAY['Copper kettle', 'Linen apron', 'Cake tin'])[g % 3 + 1],
        'one two three four five six boiling eight nine ten eleven',
        (ARRAY['Northlight', 'Tin: works', 'Émail & Co', '-Dash', 'Withdrawn'])[g % 5 + 1],
        (ARRAY['gift', 'new', 'sale'])[g % 7 % 3 + 1 : g % 11 % 3 + 1], g % 7 - 1,
        jsonb_build_object('lvl0', room, 'lvl1', room || ' > ' || g % 13 % 3), g / 2.0, g % 11 < 6
    FROM generate_series(1, 400) g, LATERAL (SELECT (ARRAY['Kitchen', 'Garden'])[g % 17 % 2 + 1]) r (room)";
const SETTINGS: &str = "table = 't'\ntext_fields = ['name', 'body']\nfilter_fields = ['shelf.lvl0', 'shelf.lvl1']\nsearch = {}";
const OWN_ROWS: &str = "t WHERE tenant_id = 1 AND brand <> 'Withdrawn'";

const PAGE: &str = r#"<!doctype html><meta charset="utf-8"><title>page</title><link rel="icon" href="data:,"><body>
    <script src="node_modules/algoliasearch/dist/lite/builds/browser.umd.js"></script>
    <script src="node_modules/instantsearch.js/dist/instantsearch.production.min.js"></script>
    <script type="module" src="search.js"></script>"#;

/// Serves a page with the example's packages, and returns its origin. `files` gives any other file.
pub async fn serve_page(
    html: String,
    files: impl Fn(&str) -> String + Clone + Send + Sync + 'static,
) -> String {
    let file = async move |Path(path): Path<String>| {
        let text = match path.starts_with("node_modules/") {
            true => {
                std::fs::read_to_string(in_checkout("examples/search-page").join(path)).unwrap()
            }
            false => files(&path),
        };
        ([("content-type", "text/javascript; charset=utf-8")], text)
    };
    serve(
        axum::Router::new()
            .route("/", get(Html(html)))
            .route("/{*path}", get(file)),
    )
    .await
}

struct Page {
    site: Site,
    browser: Browser,
}

impl Page {
    /// Waits until the texts of the elements are the first column of the query.
    async fn shows(&self, selector: &str, query: &str) {
        let wanted = self.site.texts(query).await;
        assert!(!wanted.is_empty(), "{query}");
        until(&format!("{selector} shows {wanted:?}"), async || {
            assert_eq!(self.browser.errors().await, Vec::<Value>::new());
            self.browser.texts(selector).await == wanted
        })
        .await;
    }

    async fn counts(&self, condition: &str) {
        self.shows(
            "#stats .ais-Stats-text",
            &format!("SELECT '[' || count(*) || ']' FROM {OWN_ROWS} AND {condition}"),
        )
        .await;
    }

    /// A list's entries are each a value with its count after it.
    async fn lists(&self, id: &str, value: &str, condition: &str) {
        let values = format!("SELECT ({value})::text AS value FROM {OWN_ROWS} AND {condition}");
        let query = format!(
            "SELECT value || count(*) FROM ({values}) each GROUP BY value ORDER BY value COLLATE \"C\""
        );
        self.shows(&format!("#{id} li"), &query).await;
    }

    async fn clear(&self) {
        self.browser.click("#clear button").await;
        self.counts("true").await;
    }
}

#[tokio::test]
async fn each_widget_shows_what_sql_counts() {
    let script = std::fs::read_to_string(in_checkout("tests/browser/widgets.js")).unwrap();
    let origin = serve_page(PAGE.into(), move |_| script.clone()).await;
    let sql =
        format!("{GOODS}; UPDATE t SET name = $${MARKUP}$$, body = $${MARKUP}$$ WHERE id = 1");
    let mut site =
        Site::with_collection(&sql, &format!("{SETTINGS}\naccess.origins = ['{origin}']")).await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    let token = token(&site, "--filter tenant_id=1").await;
    let served = site.serve().await;
    let page = Page {
        site,
        browser: Browser::start().await,
    };
    let browser = &page.browser;
    browser
        .open(&format!(
            "{origin}/?host={}&token={token}",
            served.url.trim_start_matches("http://")
        ))
        .await;

    page.counts("true").await;
    let ids = |rest: &str| format!("SELECT id FROM {OWN_ROWS} ORDER BY {rest}");
    page.shows("#hits .id", &ids("id LIMIT 10")).await;
    assert_eq!(browser.texts("#hits .name").await[0], MARKUP);
    assert_eq!(
        browser
            .evaluate("[document.title, document.querySelectorAll('img').length]")
            .await,
        json!(["page", 0])
    );
    browser.click("#more .ais-InfiniteHits-loadMore").await;
    page.shows("#more .id", &ids("id LIMIT 20")).await;
    browser.click("#pages a[aria-label='Page 3']").await;
    page.shows("#hits .id", &ids("id OFFSET 20 LIMIT 10")).await;
    browser.click("#order option[value='c:sort:-price']").await;
    page.shows("#hits .id", &ids("price DESC LIMIT 10")).await;

    browser.click("#brands input[value='Tin: works']").await;
    page.counts("brand = 'Tin: works'").await;
    browser.click("#brands li:first-child input").await;
    let brands = "brand IN ('Tin: works', '-Dash')";
    page.counts(brands).await;
    page.lists("brands", "brand", "true").await;
    browser.click("#tags input[value=new]").await;
    page.counts(&format!("{brands} AND tags @> '{{new}}'"))
        .await;
    browser.click("#tags input[value=sale]").await;
    let tags = "tags @> '{new,sale}'";
    page.lists("tags", "unnest(tags)", &format!("{brands} AND {tags}"))
        .await;
    page.lists("brands", "brand", tags).await;
    page.clear().await;

    browser.click("#sizes li:first-child a").await;
    page.counts("size = -1").await;
    page.lists("sizes", "size", "true").await;
    browser.click("#stock input").await;
    page.counts("size = -1 AND in_stock").await;
    page.clear().await;

    browser.click("#shelves li:first-child a").await;
    page.counts("shelf ->> 'lvl0' = 'Garden'").await;
    browser.click("#shelves li li:first-child a").await;
    page.counts("shelf ->> 'lvl1' = 'Garden > 0'").await;
    page.lists(
        "shelves li",
        "right(shelf ->> 'lvl1', 1)",
        "shelf ->> 'lvl0' = 'Garden'",
    )
    .await;
    page.clear().await;

    let bounds = page
        .site
        .sql_json(&format!(
            "SELECT json_build_array(min(price)::float8, max(price)::float8) FROM {OWN_ROWS}"
        ))
        .await;
    let shown_bounds =
        "[...document.querySelectorAll('#price input')].map(input => Number(input.placeholder))";
    browser.click("#price input").await;
    browser.press("150.5").await;
    // The widget submits what it has last drawn, and draws in a later task.
    let next_task = "new Promise(done => setTimeout(done))";
    browser.evaluate(next_task).await;
    browser.press(ENTER).await;
    page.counts("price >= 150.5").await;
    assert_eq!(browser.evaluate(shown_bounds).await, bounds);
    page.clear().await;

    browser.click("#query input").await;
    browser.press("boiling coper ket").await;
    page.counts("name = 'Copper kettle'").await;
    page.shows(
        "#hits li:first-child .name mark",
        "VALUES ('Copper'), ('kettle')",
    )
    .await;
    assert_eq!(
        browser.texts("#hits .body").await[0],
        "… six boiling eight nine ten …"
    );
    browser.click("#brands input[type=search]").await;
    browser.press("ema").await;
    page.lists(
        "brands",
        "brand",
        "brand = 'Émail & Co' AND name = 'Copper kettle'",
    )
    .await;
    assert_eq!(browser.texts("#brands mark").await, ["Émail"]);
}

#[tokio::test]
async fn older_clients_are_understood_and_what_freshet_lacks_is_named() {
    let site = tickets("public = true").await;
    let api = site.api();
    let params = "query=copp&hitsPerPage=1&facets=%5B%22cost%22%5D&tagFilters=&attributesToRetrieve=%5B%22id%22%5D&indexName=other";
    let body = json!({"requests": [{"indexName": "c", "params": params}]});
    let result = api
        .send("POST", "/1/indexes/*/queries?x-algolia-api-key=none", &body)
        .await
        .body["results"][0]
        .take();
    let name = json!({"value": "<em>Copper</em> kettle", "matchLevel": "full", "matchedWords": ["copper"], "fullyHighlighted": false});
    let notes = json!({"value": "unreliable supplier", "matchLevel": "none", "matchedWords": []});
    assert_eq!(
        result["hits"],
        json!([{"id": 1, "objectID": "1", "_highlightResult": {"name": name, "notes": notes}}])
    );
    assert_eq!(
        [&result["facets"], &result["facets_stats"]["cost"]["max"]],
        [&json!({"cost": {"31337": 1}}), &json!(31337)]
    );
    for (request, status, cause) in [
        (
            json!({"indexName": "c", "optionalFilters": ["cost:5"]}),
            400,
            "optionalFilters",
        ),
        (json!({"indexName": "c", "distinct": true}), 400, "distinct"),
        (
            json!({"indexName": "c", "filters": "cost:5 OR"}),
            400,
            "at character 10",
        ),
        (json!({"indexName": "c:price_desc"}), 400, "c:sort:-FIELD"),
        (json!({"indexName": "other"}), 404, "no index"),
    ] {
        let body = api.algolia(&request).await.body;
        assert!(
            body["status"] == status && body["message"].as_str().unwrap().contains(cause),
            "{body}"
        );
    }
}
