//! `freshet uninstall`.

use serde_json::{Value, json};

use crate::support::Site;

/// Everything in the catalog that an installation could add.
const OBJECTS: &str = "
    SELECT relname::text FROM pg_class WHERE oid >= 16384 UNION ALL SELECT proname FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT tgname FROM pg_trigger UNION ALL SELECT nspname FROM pg_namespace ORDER BY 1";

#[tokio::test]
async fn it_lists_and_then_removes_all_that_freshet_made_and_nothing_else() {
    let site = Site::with_shelf().await;
    site.sql("CREATE TRIGGER mine BEFORE UPDATE ON goods FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()").await;
    let before = site.texts(OBJECTS).await;
    assert!(site.ok("uninstall --yes").await.contains("nothing"));
    for command in [
        "init --table goods --include brand",
        "init --table brand",
        "migrate",
        "triggers install goods",
        "triggers install brand",
        "refresh goods",
        "refresh goods",
        "refresh brand",
        "moderate goods mark 3",
    ] {
        site.ok(command).await;
    }
    // It is no longer in the settings, and is still freshet's.
    let settings = site
        .settings_text()
        .replace("cache_seconds = 5", "cache_seconds = 600");
    site.write(
        "freshet.toml",
        settings.split("[collections.brand]").next().unwrap(),
    );
    site.ok("search goods").await;
    let lookalike = site.alias(&format!("goods-{}", "a".repeat(32)));
    site.engine("PUT", &lookalike, Value::Null).await;
    for command in [
        "SET @session:1 x",
        "SET @rescache:goods:mine x",
        "ZADD @rescachekeys:1 9999999999 @rescache:goods:mine",
    ] {
        site.redis(command).await;
    }

    let keys = site.redis_keys("").await;
    let listed = site.json("uninstall").await;
    assert_eq!(listed["triggers"], json!(["brand", "goods"]));
    assert_eq!(listed["indices"].as_array().unwrap().len(), 3);
    for (theirs, undo, cause) in [
        (
            "CREATE VIEW my_runs AS TABLE freshet.runs",
            "DROP VIEW my_runs",
            "my_runs",
        ),
        (
            "CREATE TABLE freshet.notes ()",
            "DROP TABLE freshet.notes",
            "notes",
        ),
        (
            "CREATE SEQUENCE freshet.invoice",
            "DROP SEQUENCE freshet.invoice",
            "invoice",
        ),
        (
            "CREATE TYPE freshet.mood AS ENUM ()",
            "DROP TYPE freshet.mood",
            "mood",
        ),
        (
            "CREATE TABLE log (run int8 REFERENCES freshet.runs)",
            "DROP TABLE log",
            "log",
        ),
        (
            "INSERT INTO freshet.kept_collections VALUES ('brand')",
            "DELETE FROM freshet.kept_collections",
            "another settings file",
        ),
    ] {
        site.sql(theirs).await;
        site.fails("uninstall --yes", 1, cause).await;
        site.sql(undo).await;
    }
    assert_eq!(
        (site.indices().await.len(), site.redis_keys("").await),
        (4, keys)
    );

    site.ok("uninstall --yes").await;
    assert_eq!(site.texts(OBJECTS).await, before);
    assert_eq!(site.indices().await, [lookalike]);
    assert_eq!(
        site.redis_keys("").await,
        ["rescache:goods:mine", "rescachekeys:1", "session:1"]
    );
    assert!(!std::path::Path::new(listed["folder"].as_str().unwrap()).exists());
    site.sql("UPDATE goods SET name = 'Pan'").await;
}

#[tokio::test]
async fn in_a_copy_it_leaves_the_indices_and_still_removes_the_scoring_trigger() {
    let site = Site::with_live_shelf("popularity.metrics.all.metric = 'price'").await;
    site.ok("popularity goods --setup --trigger").await;
    let indices = site.indices().await;
    site.write("bare.toml", "");
    let listed = site.json("--config bare.toml uninstall").await;
    assert_eq!(listed["indices_left"], json!(indices));
    site.edit_settings(
        "[collections.goods]\n",
        &format!("[collections.goods]\nalias = '{}'\n", site.alias("copy")),
    );
    assert_eq!(
        site.json("uninstall --yes").await["indices_left"],
        json!(indices)
    );
    assert_eq!(site.indices().await, indices);
    assert_eq!(site.count("pg_trigger WHERE NOT tgisinternal").await, 0);
    assert_eq!(site.count("goods_popularity_metrics").await, 0);
}

#[tokio::test]
async fn an_alias_of_the_users_is_neither_taken_by_up_nor_lost_to_uninstall() {
    let site = Site::with_shelf().await;
    let (alias, theirs) = (site.alias("goods"), site.alias("theirs"));
    site.engine("PUT", &theirs, json!({"aliases": {&alias: {}}}))
        .await;
    let up = "up --table goods --listen 0";
    site.fails(up, 1, &theirs).await;

    site.ok("migrate").await;
    site.ok("refresh goods --hold").await;
    assert_eq!(site.serve_with(up).await.terminate().await, Some(0));
    assert_eq!(site.texts("SELECT state FROM freshet.runs").await, ["held"]);

    site.ok("promote goods").await;
    site.fails("uninstall --yes", 1, "freshet rollback goods")
        .await;
    site.ok("rollback goods").await;
    site.ok("uninstall --yes").await;
    assert_eq!(
        site.engine("GET", &format!("{alias}/_alias"), Value::Null)
            .await,
        json!({theirs: {"aliases": {alias: {}}}})
    );
}
