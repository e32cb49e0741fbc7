//! From triggers to the log and back, and the commands that set the log up.

use std::sync::atomic::{AtomicBool, Ordering};

use freshet_shared::internal::capture::ChangeLog;

use super::writes::purged;
use super::{OWN_TRIGGERS, OnLog};
use crate::migrations::{REPROCESS, follows};
use crate::support::kettles::{KETTLES, assert_healthy, go_live, settings};
use crate::support::manual::blocks;
use crate::support::{Broker, until};

#[tokio::test(flavor = "multi_thread")]
async fn no_write_is_lost_and_no_run_is_needed_beside_a_collection_of_the_other_kind() {
    let mut site = OnLog::empty().await;
    site.uses_log = false;
    site.sql(&format!(
        "{KETTLES}; CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)"
    ))
    .await;
    let configure = |capture: &str| {
        site.configure(&format!(
            "{}\ncollections.d.table = 'u'",
            settings(&format!("capture = '{capture}'"))
        ));
    };
    configure("triggers");
    go_live(&site).await;
    site.ok("capture start d").await;
    site.ok("refresh d").await;
    let triggers_of_both = site.count(OWN_TRIGGERS).await;

    let is_over = AtomicBool::new(false);
    // Each row is written once, so no later write covers for one that was lost.
    let writing = async {
        for id in (1000..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            site.sql(&format!(
                "INSERT INTO t VALUES ({id}, 'new'); SELECT pg_sleep(0.003)"
            ))
            .await;
        }
    };
    let changing = async {
        for _ in 0..2 {
            configure("log");
            assert!(
                site.ok("doctor")
                    .await
                    .contains("still followed in the other way")
            );
            site.ok("capture start c").await;
            assert_eq!(
                (site.count(OWN_TRIGGERS).await, site.slots().await),
                (triggers_of_both / 2, 1)
            );
            site.sql("UPDATE u SET id = id + 1").await;
            site.ok("sync").await;
            configure("triggers");
            site.ok("capture start c").await;
            assert_eq!(
                (site.count(OWN_TRIGGERS).await, site.slots().await),
                (triggers_of_both, 0)
            );
        }
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(writing, changing);
    assert_healthy(&site).await;
    site.assert_in_step("d").await;
    assert_eq!(site.count("freshet.runs WHERE kind <> 'verify'").await, 2);
}

#[tokio::test]
async fn what_the_old_way_missed_is_made_up_for() {
    let mut site = OnLog::live(KETTLES, "").await;
    site.sql("ALTER TABLE t SET UNLOGGED").await;
    site.fails("sync", 1, "is unlogged").await;
    site.sql("DELETE FROM t WHERE id = 1").await;
    site.uses_log = false;
    site.configure(&settings(""));
    site.ok("capture start c").await;
    follows(&site, "SELECT", REPROCESS).await;

    site.sql("ALTER TABLE t SET LOGGED, DISABLE TRIGGER USER; DELETE FROM t WHERE id = 2")
        .await;
    site.configure(&settings("capture = 'log'"));
    site.ok("capture start c").await;
    follows(&site, "SELECT", REPROCESS).await;
}

#[tokio::test]
async fn a_former_identifier_that_the_log_queued_is_purged_under_triggers() {
    let slugs = "ALTER TABLE t ADD slug text UNIQUE; UPDATE t SET slug = 's' || id";
    let mut site = OnLog::live(&format!("{KETTLES}; {slugs}"), "identifier = 'slug'").await;
    purged(&site);
    site.sql("UPDATE t SET slug = 'renamed' WHERE id = 1").await;
    site.uses_log = false;
    site.configure(&settings("identifier = 'slug'"));
    for command in ["capture start c", "sync", "sync"] {
        site.ok(command).await;
    }
    assert_eq!(purged(&site), ["/c/renamed", "/c/s1"]);
}

/// In the settings only.
fn rename_c_to_e(site: &OnLog) {
    let with_same_alias = settings(&format!("alias = '{}'", site.alias("c")));
    site.configure(&with_same_alias.replace("collections.c", "collections.e"));
}

#[tokio::test]
async fn a_rename_keeps_a_gap_that_is_not_yet_repaired() {
    let site = OnLog::live(KETTLES, "").await;
    let postgres = Broker::new(&site).call().postgres().unwrap();
    site.sql("TRUNCATE t; INSERT INTO t VALUES (1, 'only', 1)")
        .await;
    ChangeLog::catch_up(&postgres).await.unwrap();
    rename_c_to_e(&site);
    site.ok("collections rename c e").await;
    site.ok("sync").await;
    assert_eq!(site.documents("c").await.len(), 1);
}

#[tokio::test]
async fn a_rename_waits_for_the_pass_that_is_under_way() {
    let site = OnLog::live(KETTLES, "").await;
    let postgres = Broker::new(&site).call().postgres().unwrap();
    rename_c_to_e(&site);
    site.sql(
        "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN NEW; END';
         CREATE TRIGGER pause BEFORE INSERT ON freshet.changes FOR EACH ROW EXECUTE FUNCTION pause();
         DELETE FROM t WHERE id = 1",
    )
    .await;
    let renaming = async {
        until("the pass is queuing", async || {
            site.count("pg_stat_activity WHERE wait_event = 'PgSleep'")
                .await
                > 0
        })
        .await;
        site.ok("collections rename c e").await;
    };
    let (read, ()) = tokio::join!(ChangeLog::catch_up(&postgres), renaming);
    read.unwrap();
    assert_eq!(
        site.texts("SELECT collection FROM freshet.changes").await,
        ["e"]
    );
}

#[tokio::test]
async fn a_renamed_collection_and_one_of_another_file_lose_no_write() {
    let site = OnLog::live(KETTLES, "").await;
    site.configure("collections.d.table = 't'");
    site.ok("collections keep c").await;
    site.ok("capture start d").await;
    site.sql("DELETE FROM t WHERE id = 1").await;
    site.ok("sync").await;
    assert_eq!(
        site.count("freshet.changes WHERE collection = 'c'").await,
        1
    );

    rename_c_to_e(&site);
    site.ok("collections forget d").await;
    site.ok("collections rename c e").await;
    site.sql("DELETE FROM t WHERE id = 2").await;
    site.ok("sync").await;
    assert_eq!(site.documents("c").await.len(), 198);
    assert_eq!(
        site.texts("SELECT collection FROM freshet.log_captures")
            .await,
        ["e"]
    );
}

#[tokio::test]
async fn the_manuals_steps_follow_a_table() {
    let site = OnLog::empty().await;
    site.sql("CREATE TABLE products (id int PRIMARY KEY, name text); INSERT INTO products VALUES (1, 'kettle')").await;
    site.write("freshet.toml", &format!("prefix = '{}-'", site.name));
    let [script] = blocks("docs/log-capture.md", "", "sh").try_into().unwrap();
    assert!(
        site.shell(&script, &[])
            .await
            .contains("the replication slot")
    );
    site.sql("INSERT INTO products VALUES (2, 'jug')").await;
    site.ok("sync").await;
    assert_eq!(site.documents("products").await.len(), 2);
}

#[tokio::test]
async fn init_and_up_take_the_log() {
    let site = OnLog::empty().await;
    site.sql(&format!(
        "{KETTLES}; CREATE TABLE part (id int PRIMARY KEY, t_id int REFERENCES t)"
    ))
    .await;
    site.ok("--config preset.toml init --capture log").await;
    site.ok("--config preset.toml migrate").await;
    let warnings = site
        .json("--config joined.toml init --table t --include part --capture log")
        .await;
    assert!(
        warnings
            .to_string()
            .contains("ALTER TABLE public.part REPLICA IDENTITY FULL"),
        "{warnings}"
    );

    site.write("freshet.toml", &format!("prefix = '{}-'", site.name));
    let served = site
        .serve_with("up --table t --capture log --listen 127.0.0.1:0")
        .await;
    assert!(
        served.printed.contains("a replication slot"),
        "{}",
        served.printed
    );
    site.sql("INSERT INTO t VALUES (900, 'ladle')").await;
    until("it is found", async || {
        served.found("t", "ladle").await == Some(1)
    })
    .await;
    assert_eq!(site.count(OWN_TRIGGERS).await, 0);
    site.fails(
        "up --table t --capture triggers --listen 127.0.0.1:0",
        2,
        "to change over",
    )
    .await;
}
