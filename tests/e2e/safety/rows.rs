//! One row or value stops no other, is never misread, and is named where it is refused.

use serde_json::{Value, json};

use super::{KETTLES, assert_healthy, live, name_of, refusals, settings};
use crate::support::Site;

const WITH_CODES: &str = "ALTER TABLE t ADD code text; UPDATE t SET code = id";

#[tokio::test]
async fn a_row_that_postgres_cannot_read_is_refused_by_key_and_field_in_every_job() {
    let site = live(
        &format!("{KETTLES}; {WITH_CODES}"),
        "columns = ['id', 'name', 'code::bigint']",
    )
    .await;
    site.sql("UPDATE t SET code = 'n/a' WHERE id = 5; UPDATE t SET name = 'edited' WHERE id = 6")
        .await;
    let synced = site.run("sync", b"").await;
    assert!(
        synced.status == 0 && !synced.stderr.contains("n/a"),
        "{}",
        synced.stderr
    );
    assert_eq!(
        (name_of(&site, 5).await, name_of(&site, 6).await),
        (Value::Null, json!("edited"))
    );
    assert_eq!(refusals(&site).await, json!([["5", "code"]]));
    assert!(site.ok("status").await.contains("invalid input syntax"));

    assert_eq!(site.counts("refresh c").await["refused"], 1);
    assert_eq!(site.ok("preview c").await.lines().count(), 199);
    site.fails("verify c", 1, "missing 5").await;
    site.ok("triggers remove c").await;
    site.sql("UPDATE t SET code = CASE id WHEN 5 THEN '5' ELSE '1e99' END WHERE id IN (5, 150)")
        .await;
    assert_eq!(site.counts("reprocess c").await["refused"], 1);
    assert_eq!(
        (refusals(&site).await, site.documents("c").await.len()),
        (json!([["150", "code"]]), 199)
    );
}

#[tokio::test]
async fn a_row_that_fails_the_filter_is_refused_but_a_fault_of_every_row_removes_none() {
    let site = live(
        &format!("{KETTLES}; {WITH_CODES}"),
        "filter = 'code::int > 0'",
    )
    .await;
    site.sql("UPDATE t SET code = 'n/a' WHERE id = 5").await;
    site.ok("sync").await;
    assert_eq!(site.counts("refresh c").await["refused"], 1);
    assert_eq!(refusals(&site).await, json!([["5", null]]));

    site.configure(&settings("filter = 'name::int > 0'"));
    site.sql("UPDATE t SET n = 0 WHERE id = 200").await;
    for command in ["sync", "reprocess c", "doctor"] {
        site.fails(command, 1, "no row of public.t can be read")
            .await;
    }
    assert_eq!(site.documents("c").await.len(), 199);
}

#[tokio::test]
async fn any_spelling_of_a_type_works_in_a_cast() {
    let casts = [
        "int",
        "INTEGER",
        "smallint",
        "double precision",
        "numeric(10,2)",
        "real",
        "character varying(9)",
        "pg_catalog.int8",
        "amount",
    ];
    let columns: Vec<_> = (0..casts.len())
        .map(|number| format!("'7' AS c{number}"))
        .collect();
    let table = format!(
        "CREATE DOMAIN amount AS int; CREATE TABLE t AS SELECT 1 AS id, 'kettle' AS name, '{{7}}' \
         AS list, '2020-02-03' AS at, {}",
        columns.join(", ")
    );
    let entries: Vec<_> = casts
        .iter()
        .enumerate()
        .map(|(number, cast)| format!("'c{number}::{cast}'"))
        .collect();
    let site = live(
        &table,
        &format!(
            "columns = ['name', 'list::int ARRAY', 'at::timestamp with time zone', {}]",
            entries.join(", ")
        ),
    )
    .await;
    let document = site.documents("c").await.remove("1").unwrap();
    let values: Value = (0..casts.len())
        .map(|number| document[format!("c{number}")].clone())
        .collect();
    assert_eq!(values, json!([7, 7, 7, 7, 7.0, 7, "7", 7, 7]));
    assert_eq!(
        (&document["list"], &document["at"]),
        (&json!([7]), &json!("2020-02-03T00:00:00+00:00"))
    );
    for (cast, cause) in [
        ("itn", "knows no type \"itn\""),
        ("int) --", "knows no type"),
        ("circle", "is circle"),
    ] {
        site.configure(&settings(&format!("columns = ['name', 'c0::{cast}']")));
        site.fails("preview c", 2, cause).await;
    }
}

#[tokio::test]
async fn json_and_numbers_that_only_postgres_takes_leave_their_row_searchable() {
    let table = r#"CREATE TABLE t (id int PRIMARY KEY, name text DEFAULT 'kettle', j json, b jsonb, x numeric, xs numeric[]);
        INSERT INTO t (id, j) VALUES (1, '{"a":"\ud83d"}'), (2, '{"a":1,"a":2}'), (3, (repeat('[', 200) || repeat(']', 200))::json);
        INSERT INTO t (id, x, xs, b) SELECT 4, third, ARRAY[third, 1], jsonb_build_array(third) FROM round(1 / 3::numeric, 1001) third;
        INSERT INTO t (id, b) VALUES (5, '[1e400]')"#;
    let site = live(table, "").await;
    let counts = site.counts("refresh c").await;
    assert_eq!(
        [
            &counts["documents"],
            &counts["refused"],
            &counts["values_left_out"]
        ],
        [5, 0, 3]
    );
    assert_eq!(site.json("search c kettle").await["result_count"], 5);
    let documents = site.documents("c").await;
    assert_eq!(
        (documents["1"].get("j"), &documents["2"]["j"]),
        (None, &json!({"a": 2}))
    );
    let third = 1.0 / 3.0;
    assert_eq!(
        [
            &documents["4"]["x"],
            &documents["4"]["xs"],
            &documents["4"]["b"]
        ],
        [&json!(third), &json!([third, 1]), &json!([third])]
    );
    assert_healthy(&site).await;
}

#[tokio::test]
async fn an_empty_key_is_recorded_as_refused() {
    let table = "CREATE TABLE t (id text PRIMARY KEY, name text); INSERT INTO t SELECT 'k' || g, 'kettle' FROM generate_series(1, 200) g";
    let site = live(
        &format!("{table}; INSERT INTO t VALUES ('', 'nameless')"),
        "",
    )
    .await;
    assert_eq!(refusals(&site).await, json!([["", null]]));
    site.sql("DELETE FROM t WHERE id = ''").await;
    assert_healthy(&site).await;
    assert_eq!(refusals(&site).await, json!([]));
    site.sql("INSERT INTO t VALUES ('', 'nameless')").await;
    site.ok("sync").await;
    assert_eq!(refusals(&site).await, json!([["", null]]));
}

#[tokio::test]
async fn a_document_depends_on_no_setting_of_the_database() {
    let table = r"CREATE TABLE t AS SELECT 1 AS id, 'kettle' AS name, 1234567.9::float4 AS x, interval '1 day 2 hours' AS span,
        '\x01'::bytea AS bytes, date '2020-02-03' AS day, timestamptz '2020-02-03 04:05+00' AS at";
    let site = live(
        table,
        "columns = ['name', 'x', 'span::text', 'bytes::text', 'day::text', 'at::text']",
    )
    .await;
    let before = site.documents("c").await;
    for setting in [
        "extra_float_digits = 0",
        "IntervalStyle = iso_8601",
        "bytea_output = escape",
        "DateStyle = German",
        "TimeZone = 'Asia/Tokyo'",
    ] {
        site.sql(&format!("ALTER DATABASE {} SET {setting}", site.name))
            .await;
    }
    site.ok("refresh c").await;
    assert_eq!(
        (site.documents("c").await, &before["1"]["x"]),
        (before.clone(), &json!(1234567.9))
    );
}

#[tokio::test]
async fn a_padded_value_is_found_without_its_padding() {
    let table = "CREATE TABLE t AS SELECT 1 AS id, 'kettle' AS name, 'NL'::char(4) AS country, '{NL}'::char(4)[] AS markets";
    let site = live(table, "").await;
    for field in ["country", "markets"] {
        let found = site
            .direct
            .engine()
            .unwrap()
            .count(&site.alias("c"), json!({"term": {field: "NL"}}))
            .await
            .unwrap();
        assert_eq!(found, Some(1), "{field}");
    }
}

#[tokio::test]
async fn a_key_that_occurs_twice_is_named_wherever_a_page_ends() {
    let site = Site::empty().await;
    site.sql(&format!(
        "{KETTLES}; CREATE VIEW twice AS SELECT id, name FROM t WHERE id < 12 UNION ALL SELECT 7, \
         'another'"
    ))
    .await;
    site.ok("migrate").await;
    let mut chosen = Vec::new();
    for request_bytes in [1024, 4096, 100_000] {
        site.configure(&format!(
            "bulk.request_bytes = {request_bytes}\ncollections.c.table = 'twice'"
        ));
        assert!(
            site.ok("refresh c")
                .await
                .contains("key \"7\" occurs more than once")
        );
        assert!(
            site.ok("verify c")
                .await
                .contains("key \"7\" occurs more than once")
        );
        chosen.push(name_of(&site, 7).await);
    }
    assert!(chosen[0].is_string() && chosen.iter().all(|name| *name == chosen[0]));
    assert_eq!(refusals(&site).await, json!([["7", null]]));
}

#[tokio::test]
async fn a_query_over_the_engines_limit_says_what_to_change() {
    let site = Site::empty().await;
    let names: Vec<_> = (0..60).map(|number| format!("f{number}")).collect();
    let words: Vec<_> = (0..19).map(|number| format!("w{number}")).collect();
    let columns: Vec<_> = names
        .iter()
        .map(|name| format!("'{}' AS {name}", words.join(" ")))
        .collect();
    site.sql(&format!(
        "CREATE TABLE t AS SELECT id, {} FROM generate_series(1, 2) id",
        columns.join(", ")
    ))
    .await;
    site.configure(&format!(
        "collections.c = {{ table = 't', text_fields = {names:?} }}"
    ));
    super::go_live(&site).await;
    let searched = site
        .run(&format!("search c {}", words.join("~")), b"")
        .await;
    // Elasticsearch sets its limit by its heap, and answers.
    let is_answered = searched.status == 0 && searched.stdout.starts_with("2 results");
    assert!(
        is_answered || (searched.status == 2 && searched.stderr.contains("use fewer words")),
        "{}",
        searched.stderr
    );
    let broker = crate::support::Broker::new(&site);
    assert_eq!(
        crate::search::request(&broker, "GET", "/v1/c/1/related/", "")
            .await
            .status,
        200
    );
}

#[tokio::test]
async fn a_terms_list_in_another_layout_is_refused_with_the_cause() {
    let site = Site::empty().await;
    for (list, cause) in [
        ("term,category\nbird,animal\n", "commas"),
        ("\"bird\"\n\"water\"\n", "quotes"),
        ("bird, water, running", "commas"),
        ("[\"bird\",\"water\"]", "JSON"),
    ] {
        site.write("terms.txt", list);
        site.fails("terms check", 1, cause).await;
    }
    site.write("terms.txt", "bird\nwell, well\nwater\n");
    assert_eq!(
        site.run("terms check", b"a bird\nwell, well\nwell\n")
            .await
            .stdout,
        "true\ntrue\nfalse\n"
    );
}
