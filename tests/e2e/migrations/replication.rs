//! freshet on a logical subscriber. It needs `wal_level = logical`, which the server of
//! `make test-newest` has.

use super::{assert_followed, latest_run};
use crate::support::kettles::{PARTITIONED, go_live, settings};
use crate::support::{Site, until};

const MORE_TABLES: &str = "
    CREATE TABLE brand (id int PRIMARY KEY, label text); INSERT INTO brand VALUES (1, 'first');
    CREATE TABLE gone (id int PRIMARY KEY)";

const CONTENTS: &str = "
    SELECT concat((SELECT jsonb_agg(t ORDER BY id) FROM t), (SELECT jsonb_agg(brand ORDER BY id) FROM brand),
        (SELECT jsonb_agg(gone ORDER BY id) FROM gone))";

#[tokio::test]
async fn a_subscribers_writes_are_queued_and_the_primary_is_untouched() {
    let (primary, subscriber) = (Site::empty().await, Site::empty().await);
    for site in [&primary, &subscriber] {
        site.sql(&format!("{PARTITIONED}; {MORE_TABLES}")).await;
    }
    subscriber.sql("TRUNCATE t, brand").await;
    subscriber.configure(&settings(
        "deleted_table = 'gone', include.brand.on.n = 'id'",
    ));
    go_live(&subscriber).await;
    let first_run = latest_run(&subscriber).await;

    // On one server, a subscription cannot create its own slot.
    let slot = &primary.name;
    primary
        .sql("CREATE PUBLICATION everything FOR ALL TABLES")
        .await;
    primary
        .sql(&format!(
            "SELECT pg_create_logical_replication_slot('{slot}', 'pgoutput')"
        ))
        .await;
    let url = &primary.variables["DATABASE_URL"];
    subscriber
        .sql(&format!("CREATE SUBSCRIPTION {slot} CONNECTION '{url}' PUBLICATION everything WITH (create_slot = false)"))
        .await;

    for writes in [
        "",
        "UPDATE t SET name = 'edited' WHERE id < 5; UPDATE t SET id = 250 WHERE id = 5; DELETE FROM t WHERE id = 6",
        "UPDATE brand SET label = 'renamed'; INSERT INTO brand VALUES (2, 'second'); INSERT INTO gone VALUES (7)",
        "TRUNCATE low, brand",
    ] {
        primary.sql(writes).await;
        let contents = primary.text(CONTENTS).await;
        until("the subscriber has caught up", async || {
            subscriber.text(CONTENTS).await == contents
        })
        .await;
        assert_ne!(subscriber.json("sync").await["changes"], 0, "{writes}");
        subscriber.assert_in_step("c").await;
    }
    assert_eq!(latest_run(&subscriber).await, first_run);
    assert_followed(&subscriber, "UPDATE t SET n = 0").await;

    subscriber
        .sql("DROP TRIGGER \"freshet:c:0:replica\" ON high")
        .await;
    subscriber
        .fails("doctor", 1, "writes to public.high go unseen")
        .await;
    assert_eq!(primary.count("pg_trigger WHERE NOT tgisinternal").await, 0);
    subscriber.sql(&format!("DROP SUBSCRIPTION {slot}")).await;
}
