//! `init --from-pgsync`, and the steps of `docs/pgsync.md`. `make bench` compares with PGSync
//! itself.

use serde_json::{Value, json};

use crate::support::{Site, in_checkout};

fn child(table: &str, variant: &str, kind: &str, more: Value) -> Value {
    let mut node = json!({"table": table, "relationship": {"variant": variant, "type": kind}});
    for (name, value) in more.as_object().unwrap() {
        let place = if ["through_tables", "foreign_key"].contains(&name.as_str()) {
            &mut node["relationship"]
        } else {
            &mut node
        };
        place[name] = value.clone();
    }
    node
}

#[tokio::test]
async fn the_documents_and_ids_are_pgsyncs() {
    let site = Site::empty().await;
    site.sql(
        r#"CREATE TABLE maker (id int PRIMARY KEY, name text); CREATE TABLE tag (id int PRIMARY KEY, name text);
           CREATE TABLE item (z int, a int, name text, code char(4), cost numeric, fee money, is_new bool, extra jsonb, labels text[],
               maker_id int REFERENCES maker, PRIMARY KEY (z, a));
           CREATE TABLE item_tag (z int, a int, tag_id int REFERENCES tag, FOREIGN KEY (z, a) REFERENCES item);
           INSERT INTO maker VALUES (1, 'Fjord'); INSERT INTO tag VALUES (1, 'a-b');
           INSERT INTO item VALUES (1, 2, 'ba', 'x', 2.00, 1.5, true, '{"k": [{"v": 7}]}', '{aa}', 1);
           INSERT INTO item (z, a, cost, is_new) VALUES (3, 4, 0, false); INSERT INTO item_tag VALUES (1, 2, 1), (1, 2, 1)"#,
    )
    .await;
    let schema = json!([{
        "database": site.name, "index": "items", "routing": "name", "plugins": ["Mine"], "setting": {"number_of_shards": 2},
        "nodes": {
            "table": "item",
            "columns": ["name", "code", "cost", "fee", "is_new", "labels", "extra->k->0", "extra#>{k,0,v}", "extra->>k"],
            "transform": {
                "replace": {"name": {"b": "a", "aa": "pot"}, "labels": {"a": "b"}, "tags": {"-": " "}},
                "rename": {"name": "title", "maker": {"name": "called"}},
                "concat": {"columns": ["title", "costs", "cost", "is_new"], "destination": "line", "delimiter": " "},
                "mapping": {"code": {"type": "keyword"}, "maker": {"type": "nested"}},
            },
            "children": [
                child("maker", "object", "one_to_one", json!({"columns": ["name"], "foreign_key": {"parent": "maker_id", "child": ["id"]}})),
                child("tag", "scalar", "one_to_many", json!({"label": "tags", "columns": ["name", "id"], "through_tables": ["item_tag"]})),
            ],
        },
    }]);
    // `json!` sorts the replacements, whose order counts.
    let text = schema
        .to_string()
        .replace(r#"{"aa":"pot","b":"a"}"#, r#"{"b":"a","aa":"pot"}"#);
    site.write("schema.json", &format!("\u{feff}{text}\r\n"));
    let warnings = site.json("init --from-pgsync schema.json").await["warnings"].to_string();
    for named in ["routing", "plugins", "extra->>k", "--capture log"] {
        assert!(warnings.contains(named), "{warnings}");
    }
    for command in [
        "migrate",
        "triggers install items",
        "refresh items",
        "verify items",
    ] {
        site.ok(command).await;
    }
    let documents = site.contents("items").await;
    let full = json!({
        "title": "pot", "code": "x   ", "cost": 2.0, "fee": "$1.50", "is_new": true, "labels": ["bb"], "extra_k_0": {"v": 7},
        "extra_k,0,v": 7, "line": "pot costs 2.0 True", "maker": {"called": "Fjord"}, "tags": ["a b", "a b"],
    });
    assert_eq!(documents["2|1"], full);
    let empty = json!({
        "title": null, "code": null, "cost": 0, "fee": null, "is_new": false, "labels": null, "extra_k_0": null,
        "extra_k,0,v": null, "line": "costs", "maker": null, "tags": null,
    });
    assert_eq!(documents["4|3"], empty);
    assert_eq!(site.json("search items fjord~pot").await["result_count"], 1);
}

#[tokio::test]
async fn what_cannot_be_imported_is_named() {
    let site = Site::empty().await;
    site.sql(include_str!("../fixtures/shop.sql")).await;
    let with_child = |child: Value| {
        json!([{"database": "d", "nodes": {"table": "product", "children": [child]}}]).to_string()
    };
    for (schema, status, cause) in [
        ("{}".into(), 2, "a JSON list"),
        ("[]".into(), 2, "lists no index"),
        (
            with_child(json!({"table": "tag"})),
            2,
            "has no relationship",
        ),
        (
            with_child(child("tag", "list", "one_to_one", json!({}))),
            2,
            "use object or scalar",
        ),
        (
            with_child(child("tag", "object", "one_to_one", json!({"colums": []}))),
            2,
            "colums",
        ),
        (
            with_child(child(
                "brand",
                "object",
                "one_to_one",
                json!({"schema": "makers"}),
            )),
            1,
            "on = { maker_id = \"id\" }",
        ),
    ] {
        site.write("schema.json", &schema);
        site.fails("init --from-pgsync schema.json", status, cause)
            .await;
    }
}

#[tokio::test]
async fn the_guide_takes_a_real_index_over_and_back_with_no_search_failing() {
    let site = Site::empty().await;
    site.sql("CREATE TABLE track (id int PRIMARY KEY, name text); INSERT INTO track VALUES (1, 'From Postgres')").await;
    site.write(
        "schema.json",
        r#"[{"database": "d", "index": "tracks", "nodes": {"table": "track"}}]"#,
    );
    let name = site.alias("tracks");
    let pgsync_writes = async |title: &str| {
        site.engine(
            "PUT",
            &format!("{name}/_doc/1?refresh"),
            json!({"id": 1, "name": title}),
        )
        .await;
    };
    let searched = async || site.documents("tracks").await["1"]["name"].clone();
    pgsync_writes("From PGSync").await;

    let guide = std::fs::read_to_string(in_checkout("docs/pgsync.md")).unwrap();
    let mut steps = 0;
    for line in guide
        .lines()
        .map(|line| line.split(" #").next().unwrap().trim())
    {
        let words: Vec<&str> = line.splitn(4, ' ').collect();
        match words.as_slice() {
            ["freshet", "sync", "--follow"] => continue,
            ["freshet", "rollback", ..] => {
                assert_eq!(searched().await, "From Postgres");
                site.ok(&line["freshet ".len()..]).await;
            }
            ["freshet", ..] => drop(site.ok(&line["freshet ".len()..]).await),
            ["engine", method, path, body @ ..] => {
                let body = body
                    .first()
                    .map_or("null", |body| body.trim_matches('\''))
                    .replace("tracks", &name);
                site.engine(
                    method,
                    &path.replace("tracks", &name),
                    serde_json::from_str(&body).unwrap(),
                )
                .await;
            }
            _ => continue,
        }
        assert!(searched().await.is_string(), "after {line}");
        steps += 1;
    }
    assert_eq!(steps, 10);
    assert_eq!(searched().await, "From PGSync");
    pgsync_writes("From PGSync again").await;
    assert_eq!(searched().await, "From PGSync again");
}

async fn site_with_schema(tables: &str, mut entry: Value) -> Site {
    let site = Site::empty().await;
    site.sql(tables).await;
    entry["database"] = site.name.clone().into();
    entry["index"] = "items".into();
    site.write("schema.json", &json!([entry]).to_string());
    site
}

#[tokio::test]
async fn old_spellings_are_translated_and_a_password_is_not_searched() {
    let tables = "
        CREATE TABLE item (id int PRIMARY KEY, name text, password text);
        CREATE TABLE owner (id int PRIMARY KEY REFERENCES item, api_key text);
        INSERT INTO item VALUES (1, 'kettle', 'sesame'); INSERT INTO owner VALUES (1, 'sesame')";
    let entry = json!({
        "setting": {"analysis": {
            "filter": {"grams": {"type": "nGram", "min_gram": 3, "max_gram": 10}},
            "analyzer": {"parts": {"tokenizer": "standard", "filter": ["standard", "lowercase", "grams"]}},
        }},
        "nodes": {
            "table": "item",
            "columns": ["name", "password"],
            "transform": {"mapping": {"name": {"type": "text", "analyzer": "parts"}}},
            "children": [child("owner", "object", "one_to_one", json!({}))],
        },
    });
    let site = site_with_schema(tables, entry).await;
    let warnings = site.json("init --from-pgsync schema.json").await["warnings"].to_string();
    assert!(
        warnings.contains("password") && warnings.contains("api_key"),
        "{warnings}"
    );
    for command in ["migrate", "refresh items"] {
        site.ok(command).await;
    }
    for (word, count) in [("ttl", 1), ("sesame", 0)] {
        assert_eq!(
            site.json(&format!("search items {word}")).await["result_count"],
            count
        );
    }
    assert_eq!(
        site.documents("items").await["1"]["owner"],
        json!({"id": 1})
    );
}

#[tokio::test]
async fn every_join_that_cannot_be_found_is_reported_at_once() {
    let names = ["first", "second", "third"];
    let tables = ["item", "first", "second", "third"]
        .map(|name| format!("CREATE TABLE {name} (id int PRIMARY KEY);"));
    let children = names.map(|name| child(name, "object", "one_to_many", json!({})));
    let entry = json!({"nodes": {"table": "item", "children": children}});
    let site = site_with_schema(&tables.concat(), entry).await;
    let printed = site
        .fails("init --from-pgsync schema.json", 1, "foreign key")
        .await;
    for name in names {
        assert!(printed.contains(&format!("include.{name}")), "{printed}");
    }
}

#[tokio::test]
async fn the_guides_steps_work_on_a_materialized_view() {
    let tables = "
        CREATE TABLE item (id int PRIMARY KEY, name text); INSERT INTO item VALUES (1, 'kettle');
        CREATE MATERIALIZED VIEW shown AS TABLE item; CREATE UNIQUE INDEX ON shown (id)";
    let nodes = json!({"table": "shown", "primary_key": ["id"], "base_tables": ["item"]});
    let site = site_with_schema(tables, json!({"nodes": nodes})).await;
    for command in [
        "init --from-pgsync schema.json",
        "migrate",
        "triggers install items",
        "refresh items --hold",
        "promote items",
    ] {
        site.ok(command).await;
    }
    site.sql("UPDATE item SET name = 'pot'; REFRESH MATERIALIZED VIEW shown")
        .await;
    site.ok("sync").await;
    assert_eq!(site.documents("items").await["1"]["name"], "pot");
    site.ok("doctor").await;
}
