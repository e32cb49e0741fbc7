//! What the last release's own command stored opens in this build, and needs no rebuild.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::{Site, in_time, variable};

const PRODUCTS: &str = "
    CREATE TYPE stock AS ENUM ('few', 'many');
    CREATE TABLE products (
        id bigint PRIMARY KEY, name text, price numeric, weight real, labels text[], extra jsonb,
        stock stock, is_new boolean, code uuid, released date, updated timestamptz, place point
    );
    INSERT INTO products
    SELECT id, 'kettle ' || id || CASE WHEN id % 7 = 0 THEN ' for water' ELSE '' END, id / 4.0,
        id * 1.5, ARRAY['kitchen', 'l' || id], jsonb_build_object('size', id), 'few', id % 2 = 0,
        md5(id::text)::uuid, date '2020-01-01' + id, timestamptz '2021-03-04 05:06:07.8Z', point(id, 1)
    FROM generate_series(1, 250) id";

const SETTINGS: &str = "
collections.image.text_features = ['title']
collections.image.pool = { min_per_topic = 2, min_hours_since_edit = 0 }
collections.audio = {}
collections.products.table = 'products'
collections.products.text_fields = ['name']
collections.products.columns = ['id', 'name', 'price', 'weight', 'labels', 'extra', 'stock', 'is_new', \
'code', 'released', 'updated', 'place::text']";

const COLLECTIONS: [&str; 3] = ["image", "audio", "products"];

/// An installation that the released command made and used. Further commands are this build's.
async fn made_by_the_release() -> Site {
    let mut site = Site::empty().await;
    let released = PathBuf::from(variable("FRESHET_TEST_RELEASED_COMMAND"));
    let this_build = std::mem::replace(&mut site.command, released);
    site.fill(1500, SETTINGS).await;
    site.sql(PRODUCTS).await;
    assert_eq!(
        site.text("SELECT max(version) FROM freshet.migrations")
            .await,
        "8"
    );

    site.ok("fingerprints add image starts-with-c --field title --kind prefix --value C")
        .await;
    site.ok("popularity image").await;
    site.ok("moderate products deindex 5").await;
    site.ok("moderate products mark 6").await;
    for collection in COLLECTIONS {
        site.ok(&format!("triggers install {collection}")).await;
        site.ok(&format!("refresh {collection}")).await;
        site.ok(&format!("refresh {collection}")).await;
    }
    site.ok("pool fill image").await;
    site.ok("sync").await;
    site.ok("reprocess image").await;
    site.ok("search products kettle --page-size 500").await;
    site.command = this_build;
    site
}

/// Each document of the collection's index, with the version that it was written under.
async fn versioned_documents(site: &Site, collection: &str) -> Value {
    let alias = site.alias(collection);
    site.engine("POST", &format!("{alias}/_refresh"), Value::Null)
        .await;
    let everything = json!({"size": 10_000, "version": true, "sort": "freshet.digest"});
    let search = format!("{alias}/_search");
    site.engine("POST", &search, everything).await["hits"]["hits"].take()
}

#[tokio::test]
async fn nothing_that_the_release_stored_needs_a_rebuild() {
    let site = made_by_the_release().await;
    let indices = site.indices().await;
    let triggers = "SELECT tgname FROM pg_trigger WHERE NOT tgisinternal AND tgname !~ ':replica$' ORDER BY tgrelid, tgname";
    let runs = site.count("freshet.runs").await;
    let trigger_names = site.texts(triggers).await;
    let tasks = site.count("freshet.tasks").await;
    assert!(tasks > 0);

    site.ok("migrate").await;
    site.ok("doctor").await;
    site.ok("sync").await;
    assert_eq!(site.count("freshet.runs").await, runs);
    for collection in COLLECTIONS {
        let before = versioned_documents(&site, collection).await;
        let counts = site.counts(&format!("reprocess {collection}")).await;
        let counted = counts
            .as_object()
            .unwrap()
            .iter()
            .filter(|(_, count)| **count != 0);
        let outcomes: Vec<_> = counted.map(|(name, _)| name).collect();
        assert_eq!(outcomes, ["ranges_current"], "{collection}: {counts}");
        site.ok(&format!("verify {collection}")).await;
        site.assert_in_step(collection).await;
        assert!(
            versioned_documents(&site, collection).await == before,
            "{collection} was written"
        );
        site.ok(&format!("triggers install {collection}")).await;
    }
    site.ok("pool pick image").await;
    assert_eq!(site.count("freshet.tasks").await, tasks);
    assert_eq!(site.indices().await, indices);
    assert_eq!(site.texts(triggers).await, trigger_names);
}

#[tokio::test]
async fn its_triggers_are_renewed_under_writes_and_a_later_migration_is_followed() {
    let site = made_by_the_release().await;
    site.ok("migrate").await;
    let general =
        "pg_trigger WHERE tgfoid = 'freshet.queue_rows'::regproc AND tgname !~ ':truncate$'";
    assert_eq!(site.count(general).await, 9);
    let runs = site.count("freshet.runs").await;
    let writing = async {
        for id in 1000.. {
            site.sql(&format!(
                "INSERT INTO products (id, name) VALUES ({id}, 'meanwhile')"
            ))
            .await;
            if site.count(general).await == 0 {
                break;
            }
        }
    };
    tokio::join!(
        in_time("the triggers are renewed", writing),
        site.ok("sync")
    );
    site.ok("sync").await;
    site.assert_in_step("products").await;
    assert_eq!(site.count("freshet.runs").await, runs);

    site.sql("ALTER TABLE products ALTER price TYPE numeric USING price * 2")
        .await;
    site.ok("sync").await;
    site.assert_in_step("products").await;
}

#[tokio::test]
async fn its_queue_cache_decisions_and_former_index_go_on_working() {
    let site = made_by_the_release().await;
    site.sql("UPDATE products SET name = 'queued by the release' WHERE id = 1")
        .await;
    let cached = site.redis_keys("rescache:").await;
    assert_eq!(cached.len(), 1);

    site.ok("migrate").await;
    site.ok("search products kettle --page-size 500").await;
    assert_eq!(
        site.redis_keys("rescache:").await,
        cached,
        "the stored response was not used"
    );
    site.sql("UPDATE products SET name = 'queued after the upgrade' WHERE id = 2")
        .await;
    site.ok("sync").await;
    assert_eq!(site.redis_keys("rescache:").await, Vec::<String>::new());

    for _ in ["live", "former"] {
        let documents = site.documents("products").await;
        assert_eq!(documents["1"]["name"], "queued by the release");
        assert_eq!(documents["2"]["name"], "queued after the upgrade");
        assert!(!documents.contains_key("5"));
        assert_eq!(
            documents["6"]["sensitivity"]["user_reported_sensitivity"],
            true
        );
        site.ok("verify products").await;
        site.ok("rollback products").await;
    }
}
