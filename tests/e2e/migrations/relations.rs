//! Tables are swapped and moved, views are made again, and partitions come and go.

use super::{NO_RUN, REFRESH, REPROCESS, SWAP, assert_followed, follows, latest_run, runs_after};
use crate::support::kettles::{KETTLES, PARTITIONED, kettles, live, live_index, settings};
use crate::support::{Broker, Site};

const EDIT: &str = "UPDATE t SET name = name || '!' WHERE id IN (1, 150)";

async fn triggers_on(site: &Site, table: &str) -> i64 {
    site.count(&format!("pg_trigger WHERE tgrelid = '{table}'::regclass"))
        .await
}

#[tokio::test]
async fn a_view_that_is_made_again_is_followed() {
    let rows = format!("{KETTLES}; ALTER TABLE t RENAME TO base; CREATE VIEW t AS TABLE base");
    let site = live(&rows, "base_tables = [{ table = 'base', key = 'id' }]").await;
    site.sql("UPDATE base SET name = 'before' WHERE id = 1; DROP VIEW t")
        .await;
    site.sql("ALTER TABLE base ALTER n TYPE bigint; UPDATE base SET name = 'between' WHERE id = 2")
        .await;
    site.fails("sync", 2, "there is no table or view \"t\"")
        .await;
    follows(
        &site,
        "CREATE VIEW t AS TABLE base; DELETE FROM base WHERE id = 3",
        REPROCESS,
    )
    .await;
    assert!(!site.ok("status").await.contains("did not reach"));

    let upper = "CREATE OR REPLACE VIEW t AS SELECT id, upper(name) AS name, n FROM base";
    follows(&site, upper, REPROCESS).await;

    // A change is undone after a document was made under it.
    site.sql("CREATE OR REPLACE VIEW t AS TABLE base; UPDATE base SET n = 0 WHERE id = 9")
        .await;
    let ordinary = freshet_shared::message::Urgency::Ordinary;
    batch_indexer::changes::drain_all(&Broker::new(&site).call(), ordinary)
        .await
        .unwrap();
    follows(&site, upper, REPROCESS).await;

    let retyped = "DROP VIEW t; ALTER TABLE base ALTER n TYPE text; CREATE VIEW t AS TABLE base";
    follows(&site, retyped, REFRESH).await;
    assert_followed(&site, "UPDATE base SET n = 'many' WHERE id = 4").await;
}

#[tokio::test]
async fn a_copy_that_is_renamed_into_place_is_followed() {
    let site = kettles().await;
    follows(
        &site,
        &format!("{}; {EDIT}", SWAP.replace("ROWS", "id <> 5")),
        REFRESH,
    )
    .await;
    assert_followed(&site, EDIT).await;
    // The former index is made from it.
    assert_eq!(triggers_on(&site, "old").await, 5);
    follows(
        &site,
        &format!(
            "DROP TABLE old; {}; DROP TABLE old",
            SWAP.replace("ROWS", "true")
        ),
        REFRESH,
    )
    .await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_table_that_is_swapped_in_half_empty_is_not_promoted_until_it_has_been_filled() {
    let site = kettles().await;
    let (index, before) = (live_index(&site).await, latest_run(&site).await);
    site.sql(&SWAP.replace("ROWS", "id <= 10")).await;
    for command in ["sync", "sync", "doctor"] {
        site.fails(command, 1, "much smaller than the live index")
            .await;
    }
    assert_eq!(
        (live_index(&site).await, site.documents("c").await.len()),
        (index, 200)
    );

    site.sql("INSERT INTO t SELECT * FROM old WHERE id > 10")
        .await;
    site.ok("sync").await;
    assert_eq!(runs_after(&site, &before).await, REFRESH);
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_table_that_moves_to_another_schema_needs_only_its_setting() {
    let site = kettles().await;
    site.sql(&format!(
        "{EDIT}; CREATE SCHEMA shop; ALTER TABLE t SET SCHEMA shop; DELETE FROM shop.t WHERE id = 2"
    ))
    .await;
    site.fails(
        "sync",
        2,
        "it is now called shop.t; in the settings file, change line 2",
    )
    .await;
    site.configure(&settings("").replace("'t'", "'shop.t'"));
    follows(&site, "", NO_RUN).await;
    assert_followed(&site, "DELETE FROM shop.t WHERE id = 3").await;
}

#[tokio::test]
async fn partitions_are_attached_detached_and_dropped() {
    let site = live(PARTITIONED, "").await;
    let attach = "CREATE TABLE top (LIKE t); INSERT INTO top VALUES (300, 'attached', 1);
        ALTER TABLE t ATTACH PARTITION top FOR VALUES FROM (300) TO (400); INSERT INTO top VALUES (301, 'straight', 1)";
    follows(&site, attach, NO_RUN).await;
    assert_followed(&site, "INSERT INTO top VALUES (302, 'later', 1)").await;

    let away_and_back = "ALTER TABLE t DETACH PARTITION top; DELETE FROM top WHERE id = 300;
        ALTER TABLE t ATTACH PARTITION top FOR VALUES FROM (300) TO (400)";
    follows(&site, away_and_back, REPROCESS).await;
    follows(
        &site,
        "ALTER TABLE t DETACH PARTITION top CONCURRENTLY",
        REPROCESS,
    )
    .await;
    assert_eq!(triggers_on(&site, "top").await, 0);
    follows(&site, "DROP TABLE high", REPROCESS).await;
    assert_eq!(site.documents("c").await.len(), 100);
    assert_followed(&site, EDIT).await;

    site.sql("ALTER TABLE t DETACH PARTITION low").await;
    site.fails("sync", 1, "it is empty").await;
    assert_eq!(site.documents("c").await.len(), 100);
    site.sql("ALTER TABLE t ATTACH PARTITION low FOR VALUES FROM (0) TO (101)")
        .await;
    site.ok("sync").await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn children_come_and_go() {
    let site = kettles().await;
    let inherit = "CREATE TABLE child (LIKE t); INSERT INTO child VALUES (900, 'heir', 1); ALTER TABLE child INHERIT t";
    follows(&site, inherit, NO_RUN).await;
    assert_followed(&site, "UPDATE child SET n = 2").await;
    follows(&site, "ALTER TABLE child NO INHERIT t", REPROCESS).await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_refreshed_materialized_view_is_followed_unless_it_has_lost_its_rows() {
    let site = Site::empty().await;
    site.sql(&format!(
        "{KETTLES}; ALTER TABLE t RENAME TO base; CREATE MATERIALIZED VIEW t AS TABLE base; CREATE UNIQUE INDEX ON t (id)"
    ))
    .await;
    site.configure(&settings(""));
    site.ok("migrate").await;
    site.ok("refresh c").await;
    follows(&site, "UPDATE base SET n = 0 WHERE id = 1", NO_RUN).await;
    follows(&site, "REFRESH MATERIALIZED VIEW t", REPROCESS).await;
    follows(
        &site,
        "DELETE FROM base WHERE id = 2; REFRESH MATERIALIZED VIEW CONCURRENTLY t",
        REPROCESS,
    )
    .await;

    site.sql("ALTER TABLE base ADD x int; CREATE TABLE kept AS TABLE base; TRUNCATE base; REFRESH MATERIALIZED VIEW t").await;
    site.fails("sync", 1, "it is empty").await;
    assert_eq!(site.documents("c").await.len(), 199);
    follows(
        &site,
        "INSERT INTO base TABLE kept; REFRESH MATERIALIZED VIEW t",
        REPROCESS,
    )
    .await;
    site.ok("doctor").await;
}

#[tokio::test]
async fn included_tables_are_followed_too() {
    let rows = format!(
        "{KETTLES}; CREATE TYPE tier AS ENUM ('plain');
         CREATE TABLE brand (id int PRIMARY KEY, label text, tier tier DEFAULT 'plain');
         INSERT INTO brand SELECT g, 'brand ' || g FROM generate_series(1, 50) g;
         CREATE TABLE note (id int, body text) PARTITION BY RANGE (id);
         CREATE TABLE first_notes PARTITION OF note FOR VALUES FROM (0) TO (10); INSERT INTO note VALUES (1, 'first');
         CREATE MATERIALIZED VIEW total AS SELECT id, count(*) AS notes FROM note GROUP BY id"
    );
    let includes = "include.brand.on.n = 'id', include.note = { on.id = 'id', columns = ['body'] }, \
        include.total = { on.id = 'id', value = 'notes' }";
    let site = live(&rows, includes).await;
    for (migration, runs) in [
        ("ALTER TABLE note ADD unseen int DEFAULT 1", NO_RUN),
        ("ALTER TABLE brand ADD country text DEFAULT 'no'", REFRESH),
        (
            "ALTER TABLE brand ALTER label TYPE text USING upper(label)",
            REPROCESS,
        ),
        ("ALTER TYPE tier RENAME VALUE 'plain' TO 'basic'", REPROCESS),
        (
            "CREATE TABLE copy (LIKE brand INCLUDING ALL); INSERT INTO copy VALUES (1, 'only');
             DROP TABLE brand; ALTER TABLE copy RENAME TO brand",
            REPROCESS,
        ),
        (
            "CREATE TABLE later_notes PARTITION OF note FOR VALUES FROM (10) TO (20);
             INSERT INTO later_notes VALUES (11, 'later')",
            NO_RUN,
        ),
        ("REFRESH MATERIALIZED VIEW total", REPROCESS),
        ("DROP TABLE first_notes", REPROCESS),
    ] {
        follows(&site, migration, runs).await;
    }
    assert_followed(
        &site,
        "UPDATE brand SET label = 'renamed'; UPDATE later_notes SET body = 'edited'",
    )
    .await;
}
