//! Keys of several columns and of every type, in every job.

use serde_json::json;

use crate::support::{Broker, Site};

#[tokio::test]
async fn a_key_of_several_columns_works_in_every_job() {
    let site = Site::empty().await;
    site.sql(
        r#"CREATE TABLE stock (shop text COLLATE "en-x-icu", item int, name text, tags text[], sales int, PRIMARY KEY (shop, item));
           INSERT INTO stock SELECT (ARRAY['a', 'B', 'x|y', 'z\', ''])[n % 5 + 1], n / 5, 'Copper kettle ' || n,
               CASE WHEN n % 2 = 0 THEN '{copper}' END::text[], n FROM generate_series(1, 900) n;
           CREATE TABLE recalled (item int, shop text COLLATE "en-x-icu")"#,
    )
    .await;
    site.configure(
        "collections.c = { table = 'stock', key = ['shop', 'item'], text_fields = ['name'], deleted_table = 'recalled', \
         routes.work = ['/s/{identifier}'], popularity.metrics.all.metric = 'sales', pool = { min_per_topic = 3, min_score = 0.1 } }",
    );
    for command in [
        "migrate",
        "popularity c --setup",
        "triggers install c",
        "refresh c",
        "popularity c",
        "pool fill c",
        "sync",
        "doctor",
    ] {
        site.ok(command).await;
    }
    assert!(
        site.count("freshet.ranges WHERE run_id = 1 AND phase = 'load'")
            .await
            > 3
    );
    let documents = site.documents("c").await;
    assert_eq!(documents.len(), 900);
    for id in ["a|1", r"x\|y|0", r"z\\|3", "|7"] {
        assert!(documents[id]["standardized_popularity"].is_number(), "{id}");
    }
    let task = site.json("pool pick c").await;
    site.ok(&format!(
        "pool review c {} --accept copper",
        task["identifier"].as_str().unwrap()
    ))
    .await;

    site.stand_ins.record().purges.clear();
    site.ok(r"moderate c deindex x\|y|00").await;
    assert_eq!(
        site.stand_ins.purged(),
        ["https://api.example/s/x%5C%7Cy%7C0"]
    );
    assert_eq!(site.texts("SELECT shop FROM recalled").await, ["x|y"]);
    site.ok("moderate c mark B|2").await;
    assert_eq!(
        site.json("show c B|2").await["unstable__sensitivity"],
        json!(["user_reported_sensitivity"])
    );
    site.fails("moderate c mark B|two", 2, "a value for each of shop, item")
        .await;
    let request = search_api::routes::Request {
        method: "GET",
        path: "/v1/c/a%7C1/related/",
        query: "",
        body: b"",
    };
    assert_eq!(
        search_api::routes::respond(&Broker::new(&site).call(), &request)
            .await
            .body["page_size"],
        10
    );

    site.sql(r"INSERT INTO recalled VALUES (3, 'z\'); UPDATE stock SET shop = 'moved|' WHERE item = 9 AND shop = 'a'; DELETE FROM stock WHERE item = 4").await;
    site.ok("sync").await;
    site.assert_in_step("c").await;
    assert_eq!(site.documents("c").await.len(), 893);
    site.ok("reprocess c").await;
    assert_eq!(site.counts("reprocess c").await["rows_fetched"], 0);
    site.ok("triggers remove c").await;
    site.sql("DELETE FROM stock WHERE item = 100; UPDATE stock SET name = '' WHERE item = 101")
        .await;
    site.fails("verify c", 1, "orphaned 5").await;
    site.ok("reprocess c --after a|50").await;
    site.ok("reprocess c").await;
    site.ok("verify c").await;
}

#[tokio::test]
async fn each_type_of_key_is_spelled_in_one_way_whatever_the_session_has_set() {
    let site = Site::empty().await;
    site.sql(
        "CREATE EXTENSION citext; CREATE DOMAIN code AS text; CREATE TYPE size AS ENUM ('s', 'm')",
    )
    .await;
    let cases = [
        ("citext", "'Name' || n", "NAME7", "Name7"),
        ("code", "'c' || n", "c7", "c7"),
        ("char(8)", "'c' || n", "c7", "c7"),
        ("date", "date '2020-01-01' + n", "2020-1-8", "2020-01-08"),
        (
            "timestamptz",
            "timestamptz '2020-01-01 00:00:00.5Z' + n * interval '1 day'",
            "2020-01-08T02:00:00.50+02:00",
            "2020-01-08 00:00:00.5+00",
        ),
        ("numeric(6, 2)", "n", "7.0", "7.00"),
    ];
    let mut settings = String::from("range_rows = 20\n");
    for (number, (sql_type, ..)) in cases.iter().enumerate() {
        site.sql(&format!(
            "CREATE TABLE t{number} (id {sql_type} PRIMARY KEY, size size DEFAULT 'm', n int)"
        ))
        .await;
        settings += &format!("collections.one{number}.table = 't{number}'\n");
        settings +=
            &format!("collections.two{number} = {{ table = 't{number}', key = ['id', 'size'] }}\n");
    }
    site.configure(&settings);
    site.ok("migrate").await;

    for (number, (sql_type, value, given, id)) in cases.iter().enumerate() {
        let collections = [(format!("one{number}"), ""), (format!("two{number}"), "|m")];
        for (collection, _) in &collections {
            site.ok(&format!("triggers install {collection}")).await;
            // The table is still empty.
            site.ok(&format!("refresh {collection}")).await;
        }
        site.sql(&format!(
            "SET LOCAL DateStyle = 'German'; SET LOCAL timezone = 'Asia/Tokyo';
             INSERT INTO t{number} (id, n) SELECT {value}, n FROM generate_series(1, 60) n; DELETE FROM t{number} WHERE n = 3"
        ))
        .await;
        site.ok("sync").await;
        for (collection, suffix) in &collections {
            assert!(
                site.documents(collection)
                    .await
                    .contains_key(&format!("{id}{suffix}")),
                "{sql_type}"
            );
            site.ok(&format!("moderate {collection} deindex {given}{suffix}"))
                .await;
            assert_eq!(site.documents(collection).await.len(), 58, "{sql_type}");
        }
        site.ok(&format!("refresh two{number}")).await;
        site.sql(&format!("UPDATE t{number} SET size = 's' WHERE n > 50"))
            .await;
        site.ok("sync").await;
        for (collection, _) in &collections {
            site.ok(&format!("verify {collection}")).await;
        }
    }
}

#[tokio::test]
async fn an_unfilled_materialized_view_says_how_to_fill_it() {
    let site = Site::empty().await;
    site.sql("CREATE MATERIALIZED VIEW later AS SELECT 1 AS id WITH NO DATA")
        .await;
    site.configure("collections.c.table = 'later'");
    site.ok("migrate").await;
    site.fails("refresh c", 2, "REFRESH MATERIALIZED VIEW")
        .await;
}
