//! The parameter `mode`.

use serde_json::{Value, json};

use super::{FURNITURE, live_with, settings, site_with};
use crate::access::SECRET;
use crate::support::Site;
use crate::support::api::ids_of;
use crate::support::manual::blocks;
use crate::support::model::{Model, vector_of};

#[tokio::test]
async fn each_mode_finds_its_rows_and_words_keep_their_place() {
    let rows = format!(
        "{FURNITURE}, (6, 'couch cover in a very long and heavy grey cloth'), (7, 'bolt AB-1234 of steel with a flat head'), \
         (8, 'grey sofa'), (9, 'running sofa')"
    );
    let (site, model) = live_with(&rows, "").await;
    let api = site.api();
    let sorted = async |parameters: Value| {
        let mut ids = api.ids(parameters).await;
        ids.sort_unstable();
        ids
    };
    assert_eq!(api.ids(json!({"q": "couch", "mode": "words"})).await, [6]);
    assert_eq!(model.take_texts().len(), 0);
    let both = api
        .page(json!({"q": "couch", "facet": "tenant_id", "highlight": true}))
        .await;
    assert_eq!(ids_of(&both)[0], 6);
    assert_eq!([&both["mode"], &both["matched"]], ["both", "all"]);
    assert_eq!(
        [
            &both["result_count"],
            &both["facets"]["tenant_id"][0]["count"]
        ],
        [4, 4]
    );
    assert!(
        both["results"][0]["_highlights"]["name"][0]
            .as_str()
            .unwrap()
            .starts_with("<mark>couch")
    );
    let by_meaning = api.page(json!({"q": "lantern"})).await;
    assert_eq!(
        (ids_of(&by_meaning), &by_meaning["matched"]),
        (vec![3], &json!("meaning"))
    );
    assert_eq!(
        api.ids(json!({"q": "grey couch", "mode": "meaning"})).await[0],
        8
    );
    assert_eq!(
        api.ids(json!({"q": "couch", "sort": "-id"})).await,
        [8, 6, 4, 1]
    );
    assert_eq!(
        sorted(json!({"q": "couch", "mature": true})).await,
        [1, 4, 6, 8, 9]
    );
    assert_eq!(api.ids(json!({"q": "xqzzy wvvpt"})).await, [0; 0]);
    for mode in ["both", "meaning"] {
        assert_eq!(
            sorted(json!({"q": "couch \"red\"", "mode": mode})).await,
            [1, 4]
        );
        assert_eq!(
            sorted(json!({"q": "couch -red -cloth", "mode": mode})).await,
            [8]
        );
        assert_eq!(
            api.ids(json!({"q": "red sofa couch ab1234", "mode": mode}))
                .await[0],
            7
        );
    }
    api.refuses(
        json!({"q": "couch", "mode": "fuzzy"}),
        "words or meaning or both",
    )
    .await;
    assert_eq!(
        api.algolia(&json!({"indexName": "c", "query": "lantern"}))
            .await
            .body["results"][0]["nbHits"],
        1
    );

    // Another process has the text's vector from Redis.
    model.take_texts();
    assert_eq!(
        site.json("search c lantern --mode meaning").await["mode"],
        "meaning"
    );
    assert_eq!(model.take_texts().len(), 0);

    let related = api.get("1/related/").await.body;
    assert_eq!(ids_of(&related)[..2], [4, 8]);
    assert_eq!(api.get("5/related/").await.status, 200);
    for answer in [both, related, api.get("1/").await.body] {
        assert!(!answer.to_string().contains("vector"), "{answer}");
    }
    let asked = api
        .page(json!({"q": "lantern", "fields": "id,_vector"}))
        .await;
    assert_eq!(
        asked["results"],
        json!([{"id": 3, "_vector": vector_of("m", "desk lamp")}])
    );
}

#[tokio::test]
async fn a_small_tenant_gets_full_and_stable_pages_and_no_hidden_meaning() {
    // Tenant 1 has hundreds of rows that are nearer than any of tenant 2.
    let rows = "SELECT g, CASE WHEN g > 45 THEN 'sofa n' || g % 7 ELSE 'sofa old worn n' || g END FROM generate_series(1, 700) g";
    let (mut site, _model) = site_with(rows, "").await;
    site.sql(
        "UPDATE t SET tenant_id = 2 WHERE id <= 45; CREATE TABLE notes (id int PRIMARY KEY, t_id int REFERENCES t, kind text);
         INSERT INTO notes SELECT id, id, 'torn' FROM t WHERE id <= 3",
    )
    .await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    site.set_collection(&settings(
        "m",
        "access.public = true\nindex.shards = 2\ninclude.notes.nested = true",
    ));
    site.ok("refresh c").await;
    let holder = async |flags: &str| {
        site.api()
            .with_token(site.ok(&format!("token c {flags}")).await.trim())
    };
    let (anyone, tenant) = (site.api(), holder("--filter tenant_id=2").await);

    assert_eq!(
        anyone.page(json!({"q": "couch"})).await["result_count"],
        200
    );
    let whole = tenant.ids(json!({"q": "couch", "page_size": 100})).await;
    assert!(
        whole.len() == 45 && whole.iter().all(|id| *id <= 45),
        "{whole:?}"
    );
    assert_eq!(
        anyone
            .ids(json!({"q": "couch", "page_size": 100, "filter": "tenant_id=2"}))
            .await,
        whole
    );
    assert_eq!(
        anyone
            .ids(json!({"q": "couch", "where": "EXISTS notes (kind = 'torn')"}))
            .await
            .len(),
        3
    );
    let ticked = anyone.page(json!({"q": "couch", "filter": "tenant_id=2", "facet": "tenant_id", "facet_mode": "multi"})).await;
    assert_eq!(ids_of(&ticked), whole[..20]);
    assert_eq!(
        ticked["facets"]["tenant_id"],
        json!([{"value": 1, "count": 200}, {"value": 2, "count": 45}])
    );
    let (mut by_page, mut by_cursor, mut cursor) = (Vec::new(), Vec::new(), json!(""));
    for page in 1..=3 {
        by_page.extend(tenant.ids(json!({"q": "couch", "page": page})).await);
        let walked = tenant.page(json!({"q": "couch", "cursor": cursor})).await;
        by_cursor.extend(ids_of(&walked));
        cursor = walked["next_cursor"].clone();
    }
    assert_eq!([&by_page, &by_cursor], [&whole, &whole]);
    let related = ids_of(&tenant.get("1/related/").await.body);
    assert!(
        related.len() == 10 && related.iter().all(|id| (2..=45).contains(id)),
        "{related:?}"
    );

    let blind = holder("--hide name").await;
    let page = blind.page(json!({"q": "couch", "mode": "meaning"})).await;
    assert_eq!(
        (&page["mode"], &page["result_count"]),
        (&json!("words"), &json!(0))
    );
    assert_eq!(ids_of(&blind.get("1/related/").await.body), [0; 0]);
    blind
        .refuses(json!({"fields": "_vector"}), "no document has")
        .await;
}

#[tokio::test]
async fn a_collection_with_no_search_table_goes_by_meaning_too() {
    let (site, _model) = site_with(FURNITURE, "").await;
    site.set_collection(&settings("m", "").replace("search = {}\n", ""));
    site.ok("refresh c").await;
    let api = site.api();
    assert_eq!(api.ids(json!({"q": "lantern"})).await, [3]);
    assert_eq!(api.ids(json!({"q": "couch boiler -red"})).await, [2]);
    let page = api.page(json!({"q": "copper", "highlight": true})).await;
    assert_eq!(
        page["results"][0]["_highlights"]["name"],
        json!(["<mark>copper</mark> kettle"])
    );
}

#[tokio::test]
async fn the_guide_runs_as_it_stands() {
    let mut site = Site::empty().await;
    Model::start(&mut site).await;
    site.sql("CREATE TABLE help (id int PRIMARY KEY, title text, body text); INSERT INTO help VALUES (1, 'Refunds', 'money repaid')").await;
    let table = &blocks("docs/meaning.md", "", "toml")[0];
    let collection =
        "[collections.help]\ntable = 'help'\ntext_fields = ['title']\nindex.replicas = 0";
    site.write(
        "freshet.toml",
        &format!("prefix = '{}-'\n{collection}\n{table}", site.name),
    );
    let printed = site
        .shell(&blocks("docs/meaning.md", "", "sh").concat(), &[])
        .await;
    assert!(
        printed.contains("send 1 texts") && printed.contains("1  Refunds"),
        "{printed}"
    );
}
