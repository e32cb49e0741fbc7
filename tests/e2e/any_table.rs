use serde_json::{Value, json};

use crate::support::site::with_option;
use crate::support::{Site, in_checkout, until};

#[tokio::test]
async fn the_guide_goes_from_a_table_to_a_self_updating_index() {
    let site = Site::empty().await;
    let guide = std::fs::read_to_string(in_checkout("docs/your-own-table.md")).unwrap();
    let block = |language: &str| {
        guide
            .split(&format!("```{language}\n"))
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    site.sql(block("sql")).await;
    let commands: Vec<_> = block("sh")
        .lines()
        .map(|line| {
            line.split('#')
                .next()
                .unwrap()
                .trim()
                .strip_prefix("freshet ")
                .unwrap()
        })
        .collect();
    assert_eq!(commands.len(), 5);

    let path = site.folder.path().join("freshet.toml");
    std::fs::remove_file(&path).unwrap();
    site.ok(commands[0]).await;
    site.write(
        "freshet.toml",
        &format!(
            "prefix = '{}-'\n{}",
            site.name,
            std::fs::read_to_string(&path).unwrap()
        ),
    );
    for command in &commands[1..4] {
        site.ok(command).await;
    }
    let _server = site.spawn(&format!("{} --listen 0", commands[4]));
    assert_eq!(site.json("search products kettle").await["result_count"], 1);
    site.sql("UPDATE products SET name = 'Copper pan', description = '' WHERE name LIKE '%kettle'")
        .await;
    until("the edit shows", async || {
        site.json("search products kettle").await["result_count"] == 0
    })
    .await;
    site.ok("doctor").await;
    assert!(site.ok("completions bash").await.contains("reprocess"));
}

#[tokio::test]
async fn each_type_becomes_a_field_and_one_that_cannot_is_refused_with_its_cast() {
    let site = Site::empty().await;
    site.sql(
        r#"CREATE SCHEMA "Shop"; CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE "Shop"."Odd Things" ("Id" uuid PRIMARY KEY, "Na""me" text, small positive, price numeric, ratio float8, ok bool,
            mood mood, day date, at timestamptz, times timestamp[], labels text[], raw json, place circle);
        INSERT INTO "Shop"."Odd Things" VALUES ('00000000-0000-0000-0000-000000000001', 'Hi', 3, 12.50, 'NaN', true, 'calm', '2020-02-03',
            'infinity', '{2020-02-03 04:05:06, -infinity}', '{{a bird},{NULL}}', E'[1,\n{"a": "b"}]', '<(1,2),3>')"#,
    )
    .await;
    site.configure(
        "collections.odd = { table = 'Shop.Odd Things', key = 'Id', text_fields = ['labels'] }",
    );
    site.ok("migrate").await;
    site.fails("refresh odd", 2, "\"place::text\"").await;
    assert!(site.indices().await.is_empty());

    site.ok("--config made.toml init --table Shop.Odd~Things")
        .await;
    site.write(
        "freshet.toml",
        &format!(
            "prefix = '{}-'\n{}",
            site.name,
            std::fs::read_to_string(site.folder.path().join("made.toml")).unwrap()
        ),
    );
    assert_eq!(
        site.counts("refresh Odd_Things").await["values_left_out"],
        3
    );
    let mut document = site.documents("odd_things").await.pop_first().unwrap().1;
    assert_eq!(document["sensitivity"]["sensitive_text"], true);
    document
        .as_object_mut()
        .unwrap()
        .retain(|name, _| !["sensitivity", "freshet", "Id"].contains(&name.as_str()));
    let wanted = json!({
        "Na\"me": "Hi", "small": 3, "price": 12.5, "ok": true, "mood": "calm", "day": "2020-02-03", "times": ["2020-02-03T04:05:06"],
        "labels": [["a bird"], [null]], "raw": [1, {"a": "b"}], "place": "<(1,2),3>", "mature": false,
    });
    assert_eq!(document, wanted);
}

#[tokio::test]
async fn text_keys_in_another_order_than_the_engines_get_all_of_it() {
    let mut site = Site::empty().await;
    // As for a role named freshet, whose search path starts with freshet's own `tasks`.
    site.set(
        "DATABASE_URL",
        &with_option(
            &site.variables["DATABASE_URL"],
            "options=-csearch_path%3Dfreshet,public",
        ),
    );
    site.sql(
        r#"CREATE TABLE tasks (code text COLLATE "en-x-icu" PRIMARY KEY, name text, shown bool, sales int);
        INSERT INTO tasks SELECT (ARRAY['a', 'B', 'é', '_', 'Z''/"'])[n % 5 + 1] || n, 'Thing ' || n, n % 50 > 0, n FROM generate_series(1, 900) n;
        INSERT INTO tasks VALUES (repeat('k', 600), 'Too long a key', true, 1)"#,
    )
    .await;
    site.write(
        "own.json",
        r#"{"settings": {"number_of_shards": 2}, "mappings": {"properties": {"sales": {"type": "integer"}}}}"#,
    );
    site.configure(
        "collections.tasks = { table = 'tasks', key = 'code', columns = ['name', 'sales'], text_fields = ['name'], filter = 'shown', legacy_fields = false, \
         index.definition = 'own.json', routes.work = ['/t/{identifier}'], popularity.metrics.all.metric = 'sales' }",
    );
    for command in [
        "migrate",
        "popularity tasks --setup",
        "triggers install tasks",
    ] {
        site.ok(command).await;
    }
    assert_eq!(site.counts("refresh tasks").await["refused"], 1);
    let index = site.behind("tasks").await.remove(0);
    let found = site.engine("GET", &index, Value::Null).await[&index].take();
    assert_eq!(found["mappings"]["properties"]["sales"]["type"], "integer");
    assert!(
        found["mappings"]["properties"].get("mature").is_none()
            && found["aliases"].get(site.alias("tasks-filtered")).is_none()
    );

    site.fails("verify tasks --repair", 1, "refused 1").await;
    site.sql("DELETE FROM tasks WHERE length(code) = 600").await;
    site.stand_ins.record().purges.clear();
    site.ok("moderate tasks deindex Z'/\"4").await;
    assert_eq!(
        site.stand_ins.purged(),
        ["https://api.example/t/Z%27%2F%224"]
    );
    site.ok("moderate tasks mark é2").await;
    site.ok("popularity tasks").await;
    site.assert_in_step("tasks").await;
    let page = site.json("search tasks thing --page-size 1").await;
    assert!(
        page["result_count"] == 880 && page["results"][0]["sales"].as_i64() > Some(800),
        "{page}"
    );

    site.ok("triggers remove tasks").await;
    site.sql("DELETE FROM tasks WHERE sales % 100 = 3; UPDATE tasks SET name = 'A bird' WHERE sales % 100 = 6").await;
    site.fails(
        "verify tasks",
        1,
        "missing 0, orphaned 9, rows 872, stale 9",
    )
    .await;
    site.ok("reprocess tasks").await;
    site.ok("verify tasks").await;
    assert_eq!(site.counts("reprocess tasks").await["rows_fetched"], 0);

    // The engine files this key before every lower-case one, and so under another range than
    // Postgres does.
    site.sql("DELETE FROM tasks WHERE code = 'Z''/\"899'").await;
    assert_eq!(site.counts("reprocess tasks").await["documents_deleted"], 1);
    let settings = std::fs::read_to_string(site.folder.path().join("freshet.toml")).unwrap();
    site.write(
        "freshet.toml",
        &settings.replace("'sales'],", "'sales', 'shown'],"),
    );
    site.fails("reprocess tasks", 1, "freshet refresh tasks")
        .await;
}

#[tokio::test]
async fn a_view_over_partitions_is_watched_through_its_base_tables() {
    let site = Site::empty().await;
    site.sql(
        "CREATE TABLE books (id int8 PRIMARY KEY, title text, loans int, score float8) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF books FOR VALUES FROM (0) TO (300); CREATE TABLE late PARTITION OF books FOR VALUES FROM (300) TO (900);
         CREATE TABLE notes (book int8, note text); CREATE INDEX ON notes (book);
         INSERT INTO books SELECT n, 'Book ' || n, n FROM generate_series(1, 600) n;
         CREATE VIEW shelf AS SELECT id, title, score, ARRAY(SELECT note FROM notes WHERE book = id ORDER BY note) AS notes FROM books",
    )
    .await;
    let configure = |bases: &str| {
        site.configure(&format!(
            "collections.books.table = 'books'\ncollections.shelf = {{ table = 'shelf', text_fields = ['title', 'notes'], base_tables = [{bases}], \
             popularity = {{ table = 'books', score_column = 'score', metrics.all.metric = 'loans' }} }}"
        ));
    };
    configure("{ table = 'books', key = 'id' }");
    for command in [
        "migrate",
        "triggers install shelf",
        "triggers install books",
        "popularity shelf --setup",
        "refresh shelf",
        "refresh books",
    ] {
        site.ok(command).await;
    }
    assert!(
        site.count("freshet.ranges WHERE run_id = 1 AND phase = 'load'")
            .await
            > 3
    );
    site.sql("CREATE TABLE later PARTITION OF books FOR VALUES FROM (900) TO (999)")
        .await;
    site.fails("doctor", 1, "public.later, public.notes go unseen")
        .await;
    configure("{ table = 'books', key = 'id' }, { table = 'notes', key = 'book' }");
    for command in ["triggers install shelf", "triggers install books", "doctor"] {
        site.ok(command).await;
    }
    site.sql(
        "INSERT INTO notes VALUES (5, 'a bird'), (5, 'more'), (6, 'moved'); UPDATE notes SET book = 7 WHERE book = 6;
         INSERT INTO later VALUES (950, 'Direct', 1); UPDATE books SET id = 800 WHERE id = 1; DELETE FROM early WHERE id = 2",
    )
    .await;
    let queued = async || {
        site.json("status").await["collections"]["shelf"]["backlog"]["changes"]
            .as_i64()
            .unwrap()
    };
    let before = queued().await;
    site.sql("INSERT INTO notes SELECT 9, n FROM generate_series(1, 100) n; UPDATE notes SET note = note || '!' WHERE book = 9").await;
    assert!(
        queued().await - before <= 300,
        "rows that share a key are not joined with each other"
    );
    site.ok("popularity shelf").await;
    site.ok("sync").await;
    for collection in ["shelf", "books"] {
        site.assert_in_step(collection).await;
        site.ok(&format!("verify {collection}")).await;
    }
    assert_eq!(
        site.documents("shelf").await["5"]["sensitivity"]["any"],
        true
    );

    site.sql("CREATE VIEW other_shelf AS TABLE shelf").await;
    site.fails(
        "refresh shelf --table other_shelf",
        2,
        "triggers can follow only one view",
    )
    .await;
    site.fails(
        "refresh books --table late",
        2,
        "public.late is a partition",
    )
    .await;
}
