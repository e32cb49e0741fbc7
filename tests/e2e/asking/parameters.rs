//! `in` and `fields`, a `POST`, and the names that fields had first.

use serde_json::json;

use crate::support::Site;
use crate::support::api::ids_of;
use crate::support::served::send;

const TICKETS: &str = r#"
    CREATE TABLE t (id int PRIMARY KEY, title text, "where" text, cursor text, stats text);
    CREATE TABLE comments (id int PRIMARY KEY, t_id int REFERENCES t, body text);
    INSERT INTO t VALUES (1, 'Printer jamming hot', 'Oslo', 'a', 'x'), (2, 'Wi-Fi is down', 'Bergen', 'b', 'y');
    INSERT INTO comments VALUES (1, 1, 'Moved it off the wifi'), (2, 2, 'The printers, too, were jamming'), (3, 2, NULL)"#;
const SETTINGS: &str = "table = 't'\ntext_fields = ['title', 'where', 'comments.body']\nfilter_fields = ['cursor', 'stats']\n\
    include.comments = { columns = ['id', 'body'] }";

#[tokio::test]
async fn in_keeps_every_kind_of_match_to_its_fields() {
    let site = Site::with_collection(
        TICKETS,
        &format!(
            "{SETTINGS}\nsearch.languages = {{ title = 'english', 'comments.body' = 'english' }}"
        ),
    )
    .await;
    let api = site.api();
    for (text, in_title) in [
        ("printer", 1),
        ("pritner", 1),
        ("jammi", 1),
        ("wifi", 2),
        ("\"jamming\"", 1),
        ("-printer", 2),
        ("printer zebra", 1),
    ] {
        for (fields, wanted) in [("title", in_title), ("comments", 3 - in_title)] {
            let page = api
                .page(json!({"q": text, "in": fields, "prefix": true, "highlight": true}))
                .await;
            assert_eq!(ids_of(&page), [wanted], "{text} in {fields}");
            let marked = page["results"][0]["_highlights"].as_object().unwrap();
            assert!(
                marked.keys().all(|field| field.starts_with(fields)),
                "{page}"
            );
        }
    }
    assert_eq!(
        api.ids(json!({"q": "\"printers\"", "in": "title"})).await,
        [0; 0]
    );
    api.refuses(json!({"q": "x", "in": "titel"}), "the nearest is \"title\"")
        .await;
}

#[tokio::test]
async fn fields_keeps_only_those_and_its_cached_page_goes_with_its_rows() {
    let site = Site::with_collection(TICKETS, SETTINGS).await;
    let api = site.api();
    let parameters = json!({"q": "printers", "in": "comments.body", "fields": "title,comments.id", "highlight": true});
    let highlights = json!({"comments.body": ["The <mark>printers</mark>, too, were jamming"]});
    let wanted = json!([{"title": "Wi-Fi is down", "comments": [{"id": 2}, {"id": 3}], "_highlights": highlights}]);
    for _ in 0..2 {
        assert_eq!(api.page(parameters.clone()).await["results"], wanted);
    }
    site.ok("moderate c deindex 2").await;
    assert_eq!(api.page(parameters).await["results"], json!([]));
    api.refuses(json!({"fields": "tilte"}), "the nearest is \"title\"")
        .await;
    assert!(
        site.ok("search c --fields id")
            .await
            .ends_with("{\"id\":1}\n")
    );
}

#[tokio::test]
async fn a_fields_name_stays_its_own_and_a_post_needs_no_admin_token() {
    let mut site = Site::with_collection(TICKETS, SETTINGS).await;
    let served = site.serve().await;
    for query in [
        "where=bergen",
        "cursor=b",
        "stats=y",
        "_where=id%3D2",
        "_where=%22where%22+%3D+'Bergen'&_cursor=&_stats=id",
    ] {
        assert_eq!(
            ids_of(&served.get(&format!("/v1/c/?{query}")).await.json),
            [2],
            "{query}"
        );
        let form = served
            .request("POST", "/v1/c/")
            .header("origin", "https://other.example")
            .body(query);
        assert_eq!(ids_of(&send(form).await.json), [2], "{query}");
    }
    assert_eq!(served.get("/v1/c/1/?_where=id%3D2").await.status, 404);
    assert_eq!(
        ids_of(
            &site
                .json("search c --where id=2 --stats id --facet cursor --facet-mode multi")
                .await
        ),
        [2]
    );

    let description = served.get("/openapi.json").await.json;
    let in_body = &description["paths"]["/v1/c/"]["post"]["requestBody"]["content"]["application/json"]
        ["schema"]["properties"];
    for name in [
        "_where",
        "_cursor",
        "cursor",
        "distinct",
        "near",
        "facet_mode",
    ] {
        assert!(in_body[name].is_object(), "{name}");
    }
}
