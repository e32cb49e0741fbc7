//! Types that get a field with no cast, and paths into JSON.

use serde_json::{Value, json};

use crate::support::Site;

async fn matching(site: &Site, query: Value) -> Vec<String> {
    let search = json!({"query": query, "sort": "freshet.key"});
    let answer = site
        .engine("POST", &format!("{}/_search", site.alias("c")), search)
        .await;
    answer["hits"]["hits"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hit| hit["_id"].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn each_gets_a_field_that_can_be_queried_and_what_it_cannot_take_is_counted() {
    let site = Site::empty().await;
    site.sql(
        "CREATE EXTENSION hstore; CREATE EXTENSION ltree;
         CREATE TABLE t (id int PRIMARY KEY, address inet, network cidr, ages int4range, prices numrange, stay tstzrange,
             days datemultirange, waits interval[], opens time, labels hstore, path ltree, cost money, place point);
         INSERT INTO t VALUES
             (1, '10.1.2.3/8', '10.0.0.0/8', '[3,6]', '(1.5,)', '[2020-01-01 01:00+01,2020-01-03Z)', '{[2020-01-01,2020-01-05)}',
              '{1 day,90 s}', '09:30', 'colour=>red', 'a.b', 1234.5, '(13.4,52.5)');
         INSERT INTO t (id, ages, stay, place) VALUES (2, 'empty', '[0044-03-15 BC,)', '(200,0)')",
    )
    .await;
    site.configure("collections.c = { table = 't', filter_fields = ['labels.colour'] }");
    site.ok("migrate").await;
    let counts = site.counts("refresh c").await;
    assert_eq!([&counts["values_left_out"], &counts["refused"]], [3, 0]);
    let documents = site.contents("c").await;
    assert_eq!(documents["2"], json!({"id": 2}));
    let wanted = json!({
        "id": 1, "address": "10.1.2.3", "network": "10.0.0.0/8", "ages": {"gte": 3, "lt": 7}, "prices": {"gt": 1.5},
        "stay": {"gte": "2020-01-01T00:00:00Z", "lt": "2020-01-03T00:00:00Z"},
        "days": [{"gte": "2020-01-01T00:00:00Z", "lt": "2020-01-05T00:00:00Z"}], "waits": [86400, 90], "opens": "09:30:00",
        "labels": {"colour": "red"}, "path": "a.b", "cost": 1234.5, "place": {"lon": 13.4, "lat": 52.5},
    });
    assert_eq!(documents["1"], wanted);
    for query in [
        json!({"term": {"address": "10.1.0.0/16"}}),
        json!({"term": {"network": "10.9.9.9"}}),
        json!({"term": {"ages": 6}}),
        json!({"term": {"stay": "2020-01-02"}}),
        json!({"range": {"waits": {"gt": 3600}}}),
        json!({"term": {"labels.colour": "red"}}),
        json!({"geo_distance": {"distance": "5km", "place": {"lon": 13.41, "lat": 52.51}}}),
    ] {
        assert_eq!(matching(&site, query.clone()).await, ["1"], "{query}");
    }
    site.ok("verify c").await;
}

#[tokio::test]
async fn a_json_path_is_searched_filtered_and_scanned_whatever_else_the_column_holds() {
    let site = Site::empty().await;
    site.sql(
        r#"CREATE TABLE t (id int PRIMARY KEY, attrs jsonb);
           INSERT INTO t VALUES (1, '{"about": {"text": "Copper pan"}, "size": 3}'), (2, '[{"about": [{"text": ["A bird", "pan"]}]}]'),
               (3, '7'), (4, '{"": 1, "a..b": 2, "about": 5, "size": {"a": "L"}}');
           INSERT INTO t SELECT n, jsonb_build_object('key' || n, n) FROM generate_series(5, 1500) n"#,
    )
    .await;
    site.configure("range_rows = 5000\ncollections.c = { table = 't', text_fields = ['attrs.about.text'], filter_fields = ['attrs.size'] }");
    site.ok("migrate").await;
    site.ok("fingerprints add c copper --field attrs.about.text --kind prefix --value Copper")
        .await;
    assert_eq!(site.counts("refresh c").await["documents"], 1500);
    let page = site.json("search c pan").await;
    assert_eq!(page["result_count"], 1, "the other holds a term");
    assert_eq!(
        page["results"][0]["attrs"],
        json!({"about": {"text": "Copper pan"}, "size": 3})
    );
    assert_eq!(page["results"][0]["fingerprints"], json!(["copper"]));
    assert_eq!(
        site.json("search c pan --include-sensitive --filter attrs.size=3")
            .await["result_count"],
        1
    );
    assert_eq!(
        matching(&site, json!({"terms": {"attrs.size": ["3", "L"]}})).await,
        ["1", "4"]
    );
    let exactly = "search c pan --filter attrs.about.text=Copper~pan";
    assert_eq!(site.json(exactly).await["result_count"], 1);
    site.fails("search c pan --filter attrs.key7=7", 2, "filter_fields")
        .await;
    site.ok("verify c").await;
    assert_eq!(site.counts("reprocess c").await["rows_fetched"], 0);
}

/// These need pgvector, PostGIS and the engine's k-NN plugin, which `make test-newest` has.
mod extensions {
    use super::*;

    #[tokio::test]
    async fn vectors_find_their_neighbours() {
        let site = Site::empty().await;
        site.sql(
            "CREATE EXTENSION vector; CREATE TABLE t (id int PRIMARY KEY, embedding vector(3), loose vector);
             INSERT INTO t VALUES (1, '[1,0,0]'), (2, '[0,1,0.25]'), (3, '[0,0,0]'), (4, NULL)",
        )
        .await;
        site.configure("collections.c.table = 't'");
        site.ok("migrate").await;
        site.fails("refresh c", 2, "give its length").await;
        site.configure(
            "collections.c = { table = 't', columns = ['embedding', 'loose::vector(2)'] }",
        );
        site.ok("triggers install c").await;
        let counts = site.counts("refresh c").await;
        assert_eq!([&counts["values_left_out"], &counts["documents"]], [1, 4]);
        let nearest = if crate::support::site::is_on_elasticsearch() {
            json!({"knn": {"field": "embedding", "query_vector": [0.1, 0.9, 0.2], "k": 1}})
        } else {
            json!({"knn": {"embedding": {"vector": [0.1, 0.9, 0.2], "k": 1}}})
        };
        assert_eq!(matching(&site, nearest).await, ["2"]);
        site.sql("UPDATE t SET loose = '[1e-5,2]' WHERE id = 1")
            .await;
        for command in ["sync", "verify c", "reprocess c", "doctor"] {
            site.ok(command).await;
        }
        site.assert_in_step("c").await;
    }

    #[tokio::test]
    async fn points_and_shapes_are_found_by_place() {
        let site = Site::empty().await;
        site.sql(
            "CREATE SCHEMA gis; CREATE EXTENSION postgis SCHEMA gis;
             CREATE TABLE t (id int PRIMARY KEY, place gis.geography(Point), projected gis.geometry(Point, 3857), area gis.geometry);
             INSERT INTO t VALUES (1, 'POINT(13.4 52.5)', 'SRID=3857;POINT(1491681 6891042)', 'POLYGON((0 0,0 2,2 2,2 0,0 0))');
             INSERT INTO t (id, area) VALUES (2, 'POLYGON((0 0,2 2,2 0,0 2,0 0))'), (3, 'POINT EMPTY'), (4, 'POINT(500 0)'),
                 (5, 'GEOMETRYCOLLECTION Z(POINT Z(9 9 9),CIRCULARSTRING Z(10 10 0,11 11 0,12 10 0))')",
        )
        .await;
        site.configure("collections.c.table = 't'");
        site.ok("migrate").await;
        let counts = site.counts("refresh c").await;
        assert_eq!([&counts["values_left_out"], &counts["documents"]], [3, 5]);
        for field in ["place", "projected"] {
            let near =
                json!({"geo_distance": {"distance": "1km", field: {"lon": 13.4, "lat": 52.5}}});
            assert_eq!(matching(&site, near).await, ["1"], "{field}");
        }
        for (position, id) in [([1, 1], "1"), ([9, 9], "5")] {
            let at = json!({
                "geo_shape": {"area": {"shape": {"type": "point", "coordinates": position}}},
            });
            assert_eq!(matching(&site, at).await, [id]);
        }
        site.ok("verify c").await;
    }
}
