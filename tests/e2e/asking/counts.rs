//! Facets, stats and `distinct`.

use search_api::CacheStatus;
use serde_json::json;

use crate::support::Site;
use crate::support::api::ids_of;

const SIZES: &str = "
    CREATE TABLE t (id bigint PRIMARY KEY, name text, product int, colour text, size text, price numeric, added date, tags text[]);
    INSERT INTO t VALUES
        (1, 'Shirt of linen', 1, 'red', 'S', 20, '2030-01-01', '{a,b}'), (2, 'Shirt', 1, 'blue', 'M', 10.5, NULL, NULL),
        (3, 'Shirt, long', 2, 'red', 'M', 30, '2030-03-01', NULL), (4, 'Shirt', NULL, 'green', 'M', NULL, NULL, NULL),
        (9007199254740993, 'Sock', NULL, 'red', 'L', 5, NULL, NULL)";
const SETTINGS: &str =
    "table = 't'\ntext_fields = ['name']\nfilter_fields = ['size']\nsearch = {}\nindex.shards = 3";

#[tokio::test]
async fn a_facet_in_multi_mode_leaves_out_only_its_own_filters() {
    let api_site = Site::with_collection(SIZES, SETTINGS).await;
    let api = api_site.api();
    let mut parameters = json!({"q": "shirt", "filter": "colour=red", "size": "M", "facet": "colour,size", "stats": "price,added"});
    let counted = |value: &str, count: u32| json!({"value": value, "count": count});
    assert_eq!(
        api.page(parameters.clone()).await["facets"]["colour"],
        json!([counted("red", 1)])
    );

    parameters["facet_mode"] = "multi".into();
    let page = api.page(parameters.clone()).await;
    assert_eq!((ids_of(&page), &page["result_count"]), (vec![3], &json!(1)));
    let colours = ["blue", "green", "red"].map(|colour| counted(colour, 1));
    assert_eq!(
        page["facets"],
        json!({"colour": colours, "size": [counted("M", 1), counted("S", 1)]})
    );
    let day = "2030-03-01T00:00:00.000Z";
    assert_eq!(
        page["stats"],
        json!({"price": {"min": 30.0, "max": 30.0}, "added": {"min": day, "max": day}})
    );

    parameters["where"] = "colour <> 'blue'".into();
    parameters["facet_size"] = 1.into();
    parameters["distinct"] = "product".into();
    let page = api.page(parameters).await;
    assert_eq!(
        [&page["facets"]["colour"], &page["result_count"]],
        [&json!([counted("green", 1)]), &json!(1)]
    );

    let stats = api
        .page(json!({"q": "sock", "stats": ["id", "added", "product"]}))
        .await["stats"]
        .take();
    let none = json!({"min": null, "max": null});
    assert_eq!(
        stats,
        json!({"id": {"min": 9007199254740993_i64, "max": 9007199254740993_i64}, "added": none, "product": none})
    );
    api.refuses(json!({"stats": "colour"}), "neither numbers nor dates")
        .await;
    api.refuses(
        json!({"facet": "colour", "facet_size": 1001}),
        "from 1 to 1000",
    )
    .await;
}

#[tokio::test]
async fn distinct_gives_the_best_row_of_each_value_and_counts_values() {
    let site = Site::with_collection(SIZES, SETTINGS).await;
    let api = site.api();
    let page = api
        .page(json!({"q": "shirt", "distinct": "product", "sort": "product", "page_size": 2}))
        .await;
    assert_eq!(
        (ids_of(&page), [&page["result_count"], &page["page_count"]]),
        (vec![2, 3], [&json!(3), &json!(2)])
    );
    assert_eq!(
        api.ids(json!({"distinct": "colour", "sort": "-price", "page_size": 2, "page": 2}))
            .await,
        [4]
    );
    assert_eq!(
        api.page(json!({"q": "absent", "distinct": "name"})).await["result_count"],
        0
    );
    api.refuses(json!({"distinct": "tags"}), "is a list").await;
    api.refuses(json!({"distinct": "added"}), "cast it to text")
        .await;
    api.refuses(json!({"distinct": "product", "cursor": ""}), "use page")
        .await;
}

#[tokio::test]
async fn counts_are_cached_until_any_row_changes() {
    let site = Site::with_collection(SIZES, SETTINGS).await;
    let api = site.api();
    let asked = [
        json!({"facet": "colour", "page_size": 1}),
        json!({"stats": "price", "page_size": 1}),
        json!({"distinct": "colour", "page_size": 1}),
    ];
    for parameters in &asked {
        let [first, second] = [api.search(parameters).await, api.search(parameters).await];
        assert_eq!(
            (first.cache, second.cache, &first.body),
            (CacheStatus::Miss, CacheStatus::Hit, &second.body)
        );
    }
    site.ok("moderate c deindex 3 4").await;
    assert!(
        !api.page(asked[0].clone())
            .await
            .to_string()
            .contains("green")
    );
    assert_eq!(
        api.page(asked[1].clone()).await["stats"]["price"]["max"],
        20.0
    );
    assert_eq!(api.page(asked[2].clone()).await["result_count"], 2);
}
