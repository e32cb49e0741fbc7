//! The slot harms no database, and heals when it is lost.

use freshet_shared::internal::capture::ChangeLog;

use super::{OnLog, OwnPostgres, PROGRAMS};
use crate::migrations::{REPROCESS, assert_followed, follows, notices};
use crate::support::kettles::{KETTLES, live_index, name_of, settings, use_own_role};
use crate::support::{Broker, until};

const DROP_SLOT: &str = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots";

#[tokio::test]
async fn it_advances_while_only_others_write_and_its_passes_write_nothing() {
    let mut site = OnLog::live(KETTLES, "").await;
    site.sql("CREATE DATABASE other").await;
    let write_elsewhere = |site: &OnLog| {
        let url = site.server.url("other");
        let sql = "CREATE TABLE IF NOT EXISTS busy (n int); INSERT INTO busy SELECT generate_series(1, 20000)";
        site.server
            .run(&format!("psql {url} -c '{sql}' -c CHECKPOINT"));
    };
    write_elsewhere(&site);
    assert!(site.json("status").await["slot"]["unread_bytes"].as_i64() > Some(1_000_000));

    let postgres = Broker::new(&site).call().postgres().unwrap();
    site.sql("SELECT pg_create_logical_replication_slot('witness', 'test_decoding')")
        .await;
    for _ in 0..100 {
        site.sql("SELECT pg_logical_emit_message(true, 'other', 'something to read')")
            .await;
        ChangeLog::read(&postgres).await.unwrap();
    }
    let rows_written =
        "pg_logical_slot_get_changes('witness', NULL, NULL) WHERE data LIKE 'table %'";
    assert_eq!(site.count(rows_written).await, 0);
    site.sql("SELECT pg_drop_replication_slot('witness')").await;

    let served = site.serve().await;
    write_elsewhere(&site);
    let written = site.text("SELECT pg_current_wal_lsn()").await;
    until("the slot holds none of that", async || {
        site.sql("CHECKPOINT").await;
        site.count(&format!(
            "pg_replication_slots WHERE restart_lsn >= '{written}'"
        ))
        .await
            == 1
    })
    .await;
    let name = site
        .text("SELECT slot_name FROM pg_replication_slots")
        .await;
    let held = served
        .metric(&format!("freshet_slot_held_bytes{{slot=\"{name}\"}}"))
        .await;
    assert!(held.is_some_and(|bytes| bytes < 1e6), "{held:?}");
    assert!(
        site.ok("status")
            .await
            .contains(&format!("the replication slot {name} holds"))
    );
}

#[tokio::test]
async fn a_slot_that_is_dropped_or_overrun_is_made_again_and_the_index_is_repaired_in_place() {
    let site = OnLog::live(KETTLES, "").await;
    let index = live_index(&site).await;
    site.sql("DELETE FROM t WHERE id = 1").await;
    site.sql(DROP_SLOT).await;
    assert!(
        site.ok("status")
            .await
            .contains("PROBLEM: the replication slot")
    );
    site.fails("doctor", 1, "`freshet sync` makes a new one")
        .await;
    follows(&site, "DELETE FROM t WHERE id = 2", REPROCESS).await;
    assert!(notices(&site).contains("freshet has made a new one"));

    assert!(
        site.ok("doctor")
            .await
            .contains("max_slot_wal_keep_size has no limit")
    );
    site.sql("ALTER SYSTEM SET max_slot_wal_keep_size = '1MB'")
        .await;
    site.sql("SELECT pg_reload_conf()").await;
    until("the slot is overrun", async || {
        site.sql("UPDATE t SET n = n + 1 WHERE id = 3; SELECT pg_switch_wal()")
            .await;
        site.sql("CHECKPOINT").await;
        site.count("pg_replication_slots WHERE wal_status = 'lost'")
            .await
            == 1
    })
    .await;
    site.sql("ALTER SYSTEM SET max_slot_wal_keep_size = '1GB'")
        .await;
    follows(&site, "SELECT pg_reload_conf()", REPROCESS).await;
    assert!(notices(&site).contains("outgrew max_slot_wal_keep_size"));
    assert!(!site.ok("doctor").await.contains("has no limit"));
    assert_followed(&site, "DELETE FROM t WHERE id = 4").await;
    assert_eq!(live_index(&site).await, index);
}

#[tokio::test]
async fn a_follower_heals_after_a_failover() {
    let standby;
    let site = OnLog::empty().await;
    site.sql(KETTLES).await;
    site.configure(&format!("schema_settle_seconds = 0\n{}", settings("")));
    crate::support::kettles::go_live(&site).await;
    site.sql("UPDATE t SET name = 'unread' WHERE id = 1").await;
    standby = site.server.standby();
    site.server.fail_over_to(&standby);

    let follower = site.watch("sync --follow");
    until("it is repaired", async || {
        name_of(&site, 1).await == "unread"
    })
    .await;
    site.sql("UPDATE t SET name = 'followed' WHERE id = 2")
        .await;
    until("it follows", async || name_of(&site, 2).await == "followed").await;
    follower.kill().await;
    assert!(notices(&site).contains("a failover"));
}

#[tokio::test]
async fn a_part_of_the_log_that_cannot_be_read_is_passed_over_and_made_up_for() {
    let site = OnLog::live(KETTLES, "").await;
    site.sql("CREATE TABLE other AS SELECT generate_series(1, 90000); DELETE FROM t WHERE id = 1")
        .await;
    let limit = format!("ALTER DATABASE {} SET temp_file_limit = '64kB'", site.name);
    follows(&site, &limit, REPROCESS).await;
    assert!(notices(&site).contains("a part of the log could not be read"));
}

#[tokio::test]
async fn it_goes_with_the_last_collection_and_with_an_uninstall() {
    let site = OnLog::live(KETTLES, "").await;
    site.configure(&format!("{}\ncollections.d.table = 't'", settings("")));
    site.ok("capture start d").await;
    site.ok("capture stop c").await;
    assert_eq!(site.slots().await, 1);
    site.ok("capture stop d").await;
    assert_eq!(site.slots().await, 0);

    // Writes from while it was off are made up for.
    site.sql("DELETE FROM t WHERE id = 1").await;
    site.ok("capture start c").await;
    follows(&site, "SELECT", REPROCESS).await;

    site.ok("capture start d").await;
    site.configure(&settings(""));
    assert!(
        site.ok("collections list")
            .await
            .contains("d is not in the settings")
    );
    assert!(
        site.ok("uninstall")
            .await
            .contains("the replication slot freshet_")
    );
    site.ok("uninstall --yes").await;
    assert_eq!(site.slots().await, 0);

    site.ok("migrate").await;
    site.ok("capture start c").await;
    site.sql("DROP SCHEMA freshet CASCADE").await;
    site.ok("uninstall --yes").await;
    assert_eq!(site.slots().await, 0);
}

#[tokio::test]
async fn a_slot_that_no_collection_reads_is_reported_and_can_be_dropped() {
    let mut site = OnLog::live(KETTLES, "").await;
    site.sql("DROP SCHEMA freshet CASCADE").await;
    site.uses_log = false;
    site.configure(&settings(""));
    site.ok("migrate").await;
    assert!(
        site.ok("status")
            .await
            .contains("the replication slot freshet_")
    );
    site.fails("doctor", 1, "no collection reads it").await;
    site.ok("capture stop c").await;
    assert_eq!(site.slots().await, 0);
}

#[tokio::test]
async fn doctor_names_all_that_is_missing_with_each_mend() {
    let server = OwnPostgres::of(PROGRAMS);
    server.create_data();
    server.start_with("-c wal_level=replica -c max_replication_slots=0");
    let mut site = OnLog::on(server).await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    use_own_role(&mut site, "GRANT SELECT ON t TO ROLE").await;
    site.ok("migrate").await;
    for command in ["doctor", "capture start c"] {
        let printed = site
            .fails(command, 1, "ALTER SYSTEM SET wal_level = logical")
            .await;
        for mend in [
            "rds.logical_replication",
            "cloudsql.logical_decoding",
            "GRANT rds_replication",
            "no slot is free",
        ] {
            assert!(printed.contains(mend), "{printed}");
        }
    }

    // A role that can only read the table will do.
    site.server.stop();
    site.server.start();
    let role = site.name.clone();
    site.sql(&format!("ALTER ROLE {role} REPLICATION")).await;
    crate::support::kettles::go_live(&site).await;
    assert_followed(&site, "DELETE FROM t WHERE id = 1").await;

    site.sql(&format!("ALTER ROLE {role} NOREPLICATION")).await;
    site.fails("sync", 1, "may not use a slot").await;
    assert!(
        site.ok("status")
            .await
            .contains("PROBLEM: the write-ahead log cannot be read")
    );
    site.sql(&format!("ALTER ROLE {role} REPLICATION")).await;
    site.ok("sync").await;
    assert_followed(&site, "DELETE FROM t WHERE id = 2").await;
}
