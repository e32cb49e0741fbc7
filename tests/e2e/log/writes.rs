//! Each kind of write reaches the index and the caches.

use chrono::{TimeDelta, Utc};
use freshet_shared::internal::capture::ChangeLog;
use freshet_shared::message::Queue;
use serde_json::json;

use super::OnLog;
use crate::migrations::{NO_RUN, REPROCESS, assert_followed, follows, notices};
use crate::support::kettles::{KETTLES, PARTITIONED, assert_healthy, go_live, name_of, settings};
use crate::support::{Broker, Site};

pub async fn assert_odd_keys_are_followed(site: &Site) {
    let table = r#""a: ""b"", c""#;
    site.sql(&format!(
        "CREATE DOMAIN flag AS bool;
         CREATE TABLE {table} (
             \"k[1]:\" text, padded char(5), flag flag, at timestamptz, name text, large text,
             PRIMARY KEY (\"k[1]:\", padded, flag, at));
         ALTER TABLE {table} ALTER large SET STORAGE EXTERNAL;
         CREATE TABLE keyless (n int); INSERT INTO keyless VALUES (1), (2);
         ALTER DATABASE {0} SET timezone = 'Asia/Tokyo'; ALTER DATABASE {0} SET DateStyle = 'German';
         ALTER DATABASE {0} SET synchronous_commit = off",
        site.name
    ))
    .await;
    site.configure(&format!(
        "collections.c = {{ table = '{table}', key = ['k[1]:', 'padded', 'flag', 'at'], columns = ['name'] }}"
    ));
    go_live(site).await;
    for write in [
        "INSERT INTO TABLE SELECT key, 'ab', n % 2 = 0, '2030-01-02 03:04Z', 'new', repeat('x', 9000)
         FROM unnest(ARRAY['a|b', E'\\\\', 'it''s', E'two\\nlines', 'null']) WITH ORDINALITY keys (key, n)",
        "UPDATE TABLE SET name = 'edited'; UPDATE keyless SET n = 3; DELETE FROM keyless",
        // Another program's messages may hold any bytes.
        "SELECT pg_logical_emit_message(true, 'other', '\\x00ff'::bytea), pg_logical_emit_message(false, 'a, b', '\\xff'::bytea);
         UPDATE TABLE SET flag = NOT flag, at = at + '1 day' WHERE flag",
        "SET LOCAL synchronous_commit = off; DELETE FROM TABLE WHERE \"k[1]:\" <> 'null'",
    ] {
        follows(site, &write.replace("TABLE", table), NO_RUN).await;
    }
    assert_eq!(site.documents("c").await.len(), 1);
    assert_healthy(site).await;
}

#[tokio::test]
async fn odd_names_and_keys_are_spelled_as_the_index_has_them() {
    assert_odd_keys_are_followed(&OnLog::empty().await.site).await;
}

pub fn purged(site: &Site) -> Vec<String> {
    let urls = std::mem::take(&mut site.stand_ins.record().purges).concat();
    let mut paths = Vec::from_iter(
        urls.iter()
            .map(|url| url.replace("https://api.example", "")),
    );
    paths.sort();
    paths.dedup();
    paths
}

#[tokio::test]
async fn a_former_identifier_is_purged_though_the_log_lacks_it() {
    let slugs = "ALTER TABLE t ADD slug text UNIQUE; UPDATE t SET slug = 's' || id";
    let site = OnLog::live(&format!("{KETTLES}; {slugs}"), "identifier = 'slug'").await;
    purged(&site);
    let writes = "UPDATE t SET slug = 'renamed' WHERE id = 1; DELETE FROM t WHERE id = 2;
        INSERT INTO t VALUES (900, 'new', 0, 'new')";
    follows(&site, writes, NO_RUN).await;
    site.ok("sync").await;
    assert_eq!(purged(&site), ["/c/renamed", "/c/s1", "/c/s2"]);
}

#[tokio::test]
async fn with_whole_old_rows_an_edit_that_no_document_shows_queues_nothing() {
    let more = "ALTER TABLE t ADD note text, REPLICA IDENTITY FULL";
    let site = OnLog::live(
        &format!("{KETTLES}; {more}"),
        "columns = ['name', 'n'], fields.next = 'n + 1', quiet_columns = ['n']",
    )
    .await;
    purged(&site);
    site.sql("UPDATE t SET note = 'unseen'").await;
    assert_eq!(site.json("sync").await["changes"], 0);
    follows(
        &site,
        "UPDATE t SET n = 0 WHERE id = 1; UPDATE t SET name = NULL WHERE id = 2",
        NO_RUN,
    )
    .await;
    assert_eq!(purged(&site), ["/c/2"]);
}

#[tokio::test]
async fn a_truncate_and_new_partitions_are_followed() {
    let site = OnLog::live(PARTITIONED, "").await;
    for (migration, runs) in [
        (
            "UPDATE t SET id = id + 200 WHERE id < 9; UPDATE high SET name = 'direct'",
            NO_RUN,
        ),
        (
            "CREATE TABLE p3 PARTITION OF t FOR VALUES FROM (300) TO (400); INSERT INTO p3 VALUES (300, 'new')",
            NO_RUN,
        ),
        (
            "CREATE TABLE p4 (LIKE t INCLUDING ALL); INSERT INTO p4 VALUES (400, 'attached');
             ALTER TABLE t ATTACH PARTITION p4 FOR VALUES FROM (400) TO (500)",
            NO_RUN,
        ),
        ("TRUNCATE low", REPROCESS),
        ("DROP TABLE p3", REPROCESS),
        ("TRUNCATE t", REPROCESS),
    ] {
        follows(&site, migration, runs).await;
    }
    assert_eq!(site.documents("c").await.len(), 0);
    assert!(notices(&site).contains("public.low was truncated"));
    assert_followed(&site, "INSERT INTO t VALUES (1, 'again')").await;
}

#[tokio::test]
async fn a_view_follows_its_base_table_and_a_truncate_also_where_migrations_stop() {
    let site = OnLog::empty().await;
    site.sql(&format!(
        "{KETTLES}; CREATE VIEW v AS SELECT id, upper(name) AS name FROM t"
    ))
    .await;
    site.configure("collections.c = { table = 'v', on_schema_change = 'stop', base_tables = [{ table = 't', key = 'id' }] }");
    go_live(&site).await;
    assert_followed(
        &site,
        "UPDATE t SET name = 'edited' WHERE id < 5; DELETE FROM t WHERE id = 9",
    )
    .await;
    follows(
        &site,
        "TRUNCATE t; INSERT INTO t VALUES (1, 'alone')",
        REPROCESS,
    )
    .await;
}

#[tokio::test]
async fn the_applications_decisions_keep_their_time_and_our_own_are_recorded_once() {
    let hidden = "CREATE TABLE hidden (id int PRIMARY KEY)";
    let site = OnLog::live(&format!("{KETTLES}; {hidden}"), "deleted_table = 'hidden'").await;
    site.ok("moderate c deindex 1").await;
    assert_eq!(site.json("sync").await["changes"], 0);
    assert_eq!(site.count("freshet.decisions").await, 1);

    site.sql("INSERT INTO hidden VALUES (2); DELETE FROM hidden WHERE id = 1")
        .await;
    // It was made before the application's, which only the log has so far.
    let late = json!({
        "type": "moderate", "collection": "c", "action": "restore", "identifiers": ["2"],
        "decided_at": Utc::now() - TimeDelta::minutes(1),
    });
    let broker = Broker::new(&site);
    broker.send(Queue::Moderation, late).await;
    broker.deliver_all().await;
    site.ok("sync").await;
    assert_eq!(site.texts("TABLE hidden").await, ["2"]);
    assert_eq!(
        [name_of(&site, 1).await, name_of(&site, 2).await],
        [json!("kettle 1"), json!(null)]
    );
}

#[tokio::test]
async fn a_decision_in_a_large_transaction_has_the_time_of_its_commit() {
    let hidden = "CREATE TABLE hidden (id int PRIMARY KEY)";
    let site = OnLog::live(&format!("{KETTLES}; {hidden}"), "deleted_table = 'hidden'").await;
    site.sql("INSERT INTO hidden VALUES (1); INSERT INTO t SELECT generate_series(1000, 26000)")
        .await;
    let after_commit = site.text("SELECT clock_timestamp()").await;
    let postgres = Broker::new(&site).call().postgres().unwrap();
    ChangeLog::catch_up(&postgres).await.unwrap();
    let on_time = format!("freshet.decisions WHERE decided_at < '{after_commit}'");
    assert_eq!(site.count(&on_time).await, 1);
}

#[tokio::test]
async fn a_promotion_and_a_verify_wait_for_the_log() {
    let site = OnLog::live(KETTLES, "").await;
    site.ok("refresh c --hold").await;
    site.sql("UPDATE t SET name = 'before the promotion' WHERE id = 1")
        .await;
    site.ok("promote c").await;
    assert_eq!(name_of(&site, 1).await, "before the promotion");
    site.sql("DELETE FROM t WHERE id = 2").await;
    site.ok("verify c").await;
}

#[tokio::test]
async fn a_commit_that_waits_for_a_standby_is_queued_only_once_it_is_visible() {
    let site = OnLog::live(KETTLES, "").await;
    for setting in [
        "synchronous_commit = local",
        "synchronous_standby_names = 'absent'",
    ] {
        site.sql(&format!("ALTER SYSTEM SET {setting}")).await;
    }
    site.server.stop();
    site.server.start();
    let write =
        site.sql("SET LOCAL synchronous_commit = on; UPDATE t SET name = 'waited' WHERE id = 1");
    let waiting = "pg_stat_activity WHERE wait_event = 'SyncRep'";
    let syncing = async {
        crate::support::until("the commit waits", async || site.count(waiting).await == 1).await;
        let mut sync = site.watch("sync");
        sync.until_it_says("write-ahead log to be read").await;
        site.sql(&format!("SELECT pg_cancel_backend(pid) FROM {waiting}"))
            .await;
        assert!(sync.succeeds().await);
    };
    tokio::join!(write, syncing);
    assert_eq!(name_of(&site, 1).await, "waited");
}

#[tokio::test]
async fn more_lines_than_one_pass_takes_are_all_read() {
    let site = OnLog::empty().await;
    site.sql(&format!("{KETTLES}; CREATE TABLE other (n int)"))
        .await;
    site.configure(&settings(""));
    go_live(&site).await;
    for id in 1..=3 {
        site.sql("INSERT INTO other SELECT generate_series(1, 60000)")
            .await;
        site.sql(&format!("UPDATE t SET name = 'edited' WHERE id = {id}"))
            .await;
    }
    // The same keys, more often than are held in memory at once.
    site.sql("DO $$ BEGIN FOR round IN 1..120 LOOP UPDATE t SET n = round WHERE id > 3; END LOOP; END $$").await;
    follows(&site, "DELETE FROM t WHERE id = 4", NO_RUN).await;
}
