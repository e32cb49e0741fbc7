//! Documents that show other tables, and every write that must reach them.

use fastrand::Rng;
use freshet_shared::message::Queue;
use serde_json::{Value, json};

use crate::support::{Broker, Site, shop, until};

async fn shop() -> Site {
    let site = Site::empty().await;
    site.open_shop("range_rows = 10").await;
    site.stand_ins.record().purges.clear();
    site
}

async fn queued(site: &Site) -> [i64; 2] {
    [
        site.count("freshet.changes").await,
        site.count("freshet.related_changes").await,
    ]
}

async fn found(site: &Site, search: &str) -> i64 {
    site.json(&format!("search {search}")).await["result_count"]
        .as_i64()
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn random_writes_from_several_connections_end_in_the_documents_that_sql_computes() {
    assert_random_writes_are_followed(&shop().await).await;
}

pub async fn assert_random_writes_are_followed(site: &Site) {
    assert_eq!(site.wrong_product().await, None);
    for seed in 0..6 {
        let follower = site.spawn("sync --follow");
        let writer = async |connection: u64| {
            let mut random = Rng::with_seed(seed * 10 + connection);
            for _ in 0..15 {
                let writes: Vec<_> = (0..random.usize(1..4))
                    .map(|_| site.random_write_to_shop(&mut random))
                    .collect();
                let script = format!(
                    "SET LOCAL deadlock_timeout = 50; {}; SELECT pg_sleep(0.01)",
                    writes.join("; ")
                );
                // The writers meet each other, and nothing else may fail them.
                if let Err(error) = site.session().await.script(&script).await {
                    let error = error.to_string();
                    assert!(
                        error.contains("deadlock")
                            || error.contains("violates")
                            || error.contains("moved to another partition"),
                        "{script}: {error}"
                    );
                }
            }
        };
        tokio::join!(writer(0), writer(1), writer(2));
        drop(follower);
        site.ok("sync").await;
        assert_eq!(site.wrong_product().await, None, "with seed {seed}");
    }
    // No repair has covered for a write that was lost.
    assert_eq!(site.count("freshet.runs WHERE kind <> 'refresh'").await, 0);
    site.ok("verify products").await;
}

#[tokio::test]
async fn a_write_costs_one_row_and_an_edit_that_no_document_shows_costs_none() {
    let site = shop().await;
    site.sql("UPDATE makers.brand SET note = 'x', name = name; UPDATE review SET views = 1; UPDATE product SET note = 'x'").await;
    assert_eq!(queued(&site).await, [0, 0]);

    assert_eq!(found(&site, "products fjord").await, 0);
    assert_eq!(found(&site, "products \"brand~1\"").await, 5);
    site.sql("UPDATE makers.brand SET name = 'Fjord' WHERE id = 1")
        .await;
    assert_eq!(queued(&site).await, [0, 1]);
    assert_eq!(
        site.json("status").await["collections"]["products"]["backlog"]["changes"],
        1
    );
    // What is still queued is no difference.
    site.ok("verify products").await;
    site.ok("sync").await;
    assert_eq!(site.wrong_product().await, None);
    assert_eq!(
        found(&site, "products \"brand~1\"").await,
        0,
        "the cached response was not invalidated"
    );
    assert!(
        site.stand_ins
            .purged()
            .contains(&"https://api.example/p/10".to_owned())
    );
    assert_eq!(
        found(&site, "products kettle --filter maker=Fjord").await,
        10
    );
    assert_eq!(
        found(
            &site,
            "products kettle --filter reviews.is_good=true --filter brand.name=Fjord"
        )
        .await,
        2
    );
    site.fails(
        "search products kettle --filter nothing=1",
        2,
        "no field \"nothing\"",
    )
    .await;
    site.fails(
        "search products kettle --filter successors=x",
        2,
        "does not fit",
    )
    .await;
}

#[tokio::test]
async fn terms_fingerprints_reprocess_and_verify_see_included_fields() {
    let site = shop().await;
    site.sql("UPDATE review SET body = 'A bird' WHERE id = 4")
        .await;
    site.ok("sync").await;
    assert_eq!(
        site.documents("products").await["5"]["sensitivity"]["sensitive_text"],
        true
    );
    site.ok("fingerprints add products seven --field brand.name --kind exact --value Brand~7")
        .await;
    assert_eq!(
        site.counts("reprocess products").await["documents_written"],
        4
    );
    assert_eq!(
        site.documents("products").await["7"]["fingerprints"],
        json!(["seven"])
    );
    site.ok("fingerprints remove products seven").await;

    site.ok("reprocess products").await;
    site.ok("triggers remove products").await;
    site.sql("UPDATE makers.country SET name = 'Noreg' WHERE code = 'no'")
        .await;
    site.fails("verify products", 1, "stale 9").await;
    assert_eq!(
        site.counts("reprocess products").await["documents_written"],
        9
    );
    assert_eq!(site.wrong_product().await, None);
    site.assert_in_step("products").await;
    assert_eq!(site.counts("reprocess products").await["rows_fetched"], 0);
}

#[tokio::test]
async fn a_large_fan_out_is_paged_survives_a_kill_and_lets_edits_pass() {
    let site = Site::empty().await;
    site.sql(
        "CREATE TABLE brand (id int PRIMARY KEY, name text); INSERT INTO brand VALUES (1, 'Large'), (2, 'Small');
         CREATE TABLE item (id int PRIMARY KEY, name text, brand_id int REFERENCES brand);
         INSERT INTO item SELECT n, 'x', CASE n WHEN 1 THEN 2 ELSE 1 END FROM generate_series(1, 45000) n",
    )
    .await;
    site.configure("range_rows = 50000\ncollections.items = { table = 'item', columns = ['name'], include.brand.value = 'name' }");
    for command in ["migrate", "triggers install items", "refresh items"] {
        site.ok(command).await;
    }
    assert!(
        site.ok("doctor")
            .await
            .contains("CREATE INDEX ON public.item (brand_id);")
    );
    site.sql("CREATE INDEX ON item (brand_id)").await;
    assert!(!site.ok("doctor").await.contains("CREATE INDEX"));

    site.sql("UPDATE brand SET name = 'Larger' WHERE id = 1")
        .await;
    site.sql("UPDATE brand SET name = 'Smaller' WHERE id = 2")
        .await;
    // The drain is killed once some pages of keys are queued, and not all.
    let broker = Broker::new(&site);
    broker
        .send(Queue::Changes, json!({"type": "drain", "urgent": false}))
        .await;
    let letter = broker.take(|_| 0).unwrap();
    let is_under_way = until("a page is queued", async || {
        site.count("freshet.related_changes WHERE after IS NOT NULL")
            .await
            > 0
    });
    tokio::select! {
        _ = broker.deliver(&letter) => panic!("the change was not paged"),
        () = is_under_way => {}
    }
    assert_eq!(site.count("freshet.changes WHERE lane <> 2").await, 0);
    let document = async |id: i32| {
        site.engine(
            "GET",
            &format!("{}/_source/{id}", site.alias("items")),
            Value::Null,
        )
        .await
    };
    assert_eq!(document(1).await["brand"], "Smaller");
    assert_eq!(document(45000).await["brand"], "Large");
    site.ok("moderate items deindex 44999").await;
    assert!(site.count("freshet.changes").await > 0);

    site.ok("sync").await;
    let count = format!("{}/_count?q=brand:Larger", site.alias("items"));
    assert_eq!(
        site.engine("GET", &count, Value::Null).await["count"],
        44998
    );
}

#[tokio::test]
async fn no_statement_fails_and_nothing_is_lost_when_an_included_table_changes() {
    let site = shop().await;
    site.sql("ALTER TABLE reply RENAME review_id TO about; INSERT INTO reply VALUES (4, 'While renamed')").await;
    site.sql("UPDATE tag SET name = 'waits'").await;
    site.fails("sync", 2, "has no column \"review_id\"").await;
    site.ok("moderate products deindex 1").await;
    assert!(!site.documents("products").await.contains_key("1"));
    site.sql("ALTER TABLE reply RENAME about TO review_id")
        .await;
    site.ok("moderate products restore 1").await;
    site.ok("sync").await;
    assert_eq!(site.wrong_product().await, None);

    site.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; TRUNCATE product_tag; COMMIT")
        .await;
    assert_eq!(
        site.count("freshet.related_changes WHERE join_values IS NULL")
            .await,
        1
    );
    site.sql("TRUNCATE review_odd").await;
    site.ok("sync").await;
    assert_eq!(site.wrong_product().await, None);

    // The triggers pass over a column that the new settings show, and watch a table that they drop.
    let settings = shop::SETTINGS
        .replace("columns = [\"body\"]", "columns = [\"body\", \"views\"]")
        .replace("shelf = {", "# {");
    site.configure_with_sections("", &settings);
    site.fails("doctor", 1, "freshet triggers install products")
        .await;
    site.ok("refresh products").await;
    site.sql("UPDATE shelf SET label = 'x'; UPDATE review SET views = 7")
        .await;
    assert_eq!(queued(&site).await, [0, 1]);
    site.ok("sync").await;
    site.assert_in_step("products").await;
    site.ok("doctor").await;
}

#[tokio::test]
async fn views_follow_lookup_tables_and_can_be_included() {
    let site = Site::empty().await;
    site.sql(
        "CREATE TABLE region (id int PRIMARY KEY, name text); CREATE TABLE brand (id int PRIMARY KEY, name text, region_id int);
         CREATE TABLE item (id int PRIMARY KEY, brand_id int); CREATE TABLE sale (item int, amount int);
         INSERT INTO region VALUES (1, 'North'), (2, 'South'); INSERT INTO brand SELECT n, 'Brand ' || n, n % 2 + 1 FROM generate_series(1, 4) n;
         INSERT INTO item SELECT n, n % 4 + 1 FROM generate_series(1, 12) n;
         CREATE VIEW listing AS SELECT i.id, brand_id, region_id, b.name AS brand, r.name AS region
             FROM item i JOIN brand b ON b.id = brand_id JOIN region r ON r.id = region_id;
         CREATE VIEW sold AS SELECT item AS id, sum(amount) AS total FROM sale GROUP BY item",
    )
    .await;
    let configure = |under_sold: &str| {
        site.configure(&format!(
            "collections.c.table = 'listing'
             collections.c.base_tables = [{{ table = 'item', key = 'id' }}, {{ table = 'brand', on.brand_id = 'id' }}, {{ table = 'region', on.region_id = 'id' }}]
             collections.c.include.sold = {{ on.id = 'id', many = false, value = 'total', base_tables = [{under_sold}] }}"
        ));
    };
    configure("");
    site.ok("migrate").await;
    site.fails("triggers install c", 2, "public.sold is included")
        .await;
    configure("{ table = 'sale', key = 'item' }");
    for command in ["triggers install c", "refresh c", "doctor"] {
        site.ok(command).await;
    }
    let repairs = async || site.count("freshet.runs WHERE kind = 'verify'").await;
    site.sql("UPDATE brand SET name = 'New' WHERE id = 1; DELETE FROM brand WHERE id = 2; UPDATE region SET name = 'Far'; INSERT INTO sale VALUES (4, 5), (4, 6)").await;
    site.ok("sync").await;
    site.assert_in_step("c").await;
    assert_eq!(site.documents("c").await["4"]["sold"], 11);
    assert_eq!(repairs().await, 0);

    // Only the view knew these rows' region.
    site.sql("DELETE FROM region WHERE id = 2").await;
    site.ok("sync").await;
    site.assert_in_step("c").await;
    assert_eq!(repairs().await, 1);
}

#[tokio::test]
async fn joins_by_a_collation_and_through_a_view_of_several_columns_lose_no_write() {
    let site = Site::empty().await;
    site.sql(
        "CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         CREATE TABLE brand (code text COLLATE any_case PRIMARY KEY, name text, is_private bool);
         CREATE TABLE item (id int PRIMARY KEY, tenant int, brand_code text, is_private bool);
         CREATE TABLE stock (a_tenant int, item_id int, amount int); CREATE TABLE unit (name text);
         CREATE VIEW level AS SELECT a_tenant AS tenant, item_id AS id, amount FROM stock, unit;
         INSERT INTO brand VALUES ('ACME', 'Old'); INSERT INTO item VALUES (1, 2, 'acme'); INSERT INTO unit VALUES ('kg')",
    )
    .await;
    let configure = |stock: &str| {
        site.configure(&format!(
            "collections.c = {{ table = 'item', columns = 'none', row_security = true, \
             include.brand = {{ on.brand_code = 'code', value = 'name' }}, \
             include.level = {{ on = {{ id = 'id', tenant = 'tenant' }}, value = 'amount', base_tables = [{{ table = 'stock', {stock} }}] }} }}"
        ));
    };
    configure("key = ['a_tenant', 'item_id']");
    site.ok("migrate").await;
    site.fails("triggers install c", 2, "with each column of the join")
        .await;
    configure("on = { tenant = 'a_tenant', id = 'item_id' }");
    site.ok("triggers install c").await;
    site.ok("refresh c").await;
    site.fails("doctor", 1, "public.unit go unseen").await;
    for write in [
        "UPDATE brand SET name = 'New'",
        "INSERT INTO stock VALUES (2, 1, 7)",
    ] {
        site.sql(write).await;
        site.ok("sync").await;
        site.assert_in_step("c").await;
    }
    assert_eq!(
        site.contents("c").await["1"],
        json!({"brand": "New", "level": [7]})
    );
    // A policy could go by these.
    site.sql("UPDATE brand SET is_private = true; UPDATE item SET is_private = true")
        .await;
    assert_eq!(queued(&site).await, [1, 1]);
}

#[tokio::test]
async fn a_wrong_include_is_refused_with_what_to_write() {
    let site = shop().await;
    for (include, cause) in [
        (
            "b = { table = 'makers.brand' }",
            "on = { brand_id = \"id\" } or on = { maker_id = \"id\" }",
        ),
        (
            "product = {}",
            "on = { replaces = \"id\" } or on = { id = \"replaces\" }",
        ),
        (
            "reply = {}",
            "no foreign key joins public.product and public.reply",
        ),
        (
            "review = { include.x = { table = 'none' } }",
            "include.review.include.x: there is no table",
        ),
        (
            "review = { filter = 'cents > 0' }",
            "include.review: filter does not work",
        ),
        (
            "review = { fields.n = 'count(*)' }",
            "fields.n does not work",
        ),
        (
            "review = { order_by = 'nothing' }",
            "order_by does not work",
        ),
        (
            "review = { value = 'body', columns = ['id'] }",
            "in place of an object",
        ),
        ("review = { limit = 0 }", "limit is 0"),
        ("review = { colums = [] }", "colums"),
    ] {
        site.configure(&format!(
            "collections.products = {{ table = 'product', include.{include} }}"
        ));
        site.fails("preview products", 2, cause).await;
    }
}
