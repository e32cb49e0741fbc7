//! freshet holds nothing in Postgres while it waits, and gives way to the application's locks.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshet_shared::message::Queue;
use freshet_shared::runtime::Services;
use serde_json::json;

use super::{KETTLES, kettles, live, name_of, settings};
use crate::support::{Broker, Fate, Hook, Proxy, Site, until};

const OPEN_TRANSACTIONS: &str =
    "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()
                                 AND backend_type = 'client backend' AND xact_start IS NOT NULL";

/// Holds up each call to a service until no transaction is open. Those for which that never happens
/// are recorded.
fn hold_until_nothing_is_open(direct: &Arc<Services>) -> (Hook, Arc<Mutex<Vec<String>>>) {
    let offenders = Arc::new(Mutex::new(Vec::new()));
    let (direct, recorded) = (direct.clone(), offenders.clone());
    let hook: Hook = Arc::new(move |call| {
        let (direct, recorded) = (direct.clone(), recorded.clone());
        Box::pin(async move {
            let session = direct.session_without_deadline().await.unwrap();
            for _ in 0..1000 {
                let open: i64 = session
                    .value(&format!("SELECT count(*) FROM {OPEN_TRANSACTIONS}"), &[])
                    .await
                    .unwrap();
                if open == 0 || !recorded.lock().unwrap().is_empty() {
                    return;
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            recorded.lock().unwrap().push(call);
        })
    });
    (hook, offenders)
}

#[tokio::test]
async fn no_job_has_a_transaction_open_while_it_waits_for_the_engine_or_a_queue() {
    let mut site = Site::live(
        250,
        "defaults.text_features = ['title']\ndefaults.pool.min_per_topic = 3",
    )
    .await;
    let proxy = Proxy::before(&mut site).await;
    let (hook, offenders) = hold_until_nothing_is_open(&site.direct);
    proxy.record().before_each = Some(hook.clone());
    let broker = Broker::new(&site);
    *broker.memory.before_each.lock().unwrap() = Some(hook);

    let decision = json!({
        "type": "moderate",
        "collection": "image",
        "action": "deindex",
        "identifiers": [site.identifier(1).await],
        "decided_at": chrono::Utc::now(),
    });
    for (queue, message) in [
        (Queue::Index, json!({"type": "tick"})),
        (Queue::Moderation, decision),
        (
            Queue::Terms,
            json!({"type": "refresh", "collection": "image"}),
        ),
        (
            Queue::Terms,
            json!({"type": "refresh", "collection": "image", "options": {"table": "nowhere"}}),
        ),
        (
            Queue::Terms,
            json!({"type": "reprocess", "collection": "image", "options": {"force": true}}),
        ),
        (
            Queue::Reprocess,
            json!({"type": "verify", "collection": "image", "options": {"repair": true}}),
        ),
        (
            Queue::Popularity,
            json!({"type": "popularity", "collection": "image"}),
        ),
        (
            Queue::Pool,
            json!({"type": "fill_pool", "collection": "image"}),
        ),
    ] {
        site.sql("UPDATE image SET title = title || ' bird' WHERE id IN (5, 150)")
            .await;
        broker.send(queue, message).await;
        broker.deliver_all().await;
        assert_eq!(*offenders.lock().unwrap(), Vec::<String>::new());
    }
    for command in [
        "sync",
        "refresh image --hold",
        "promote image",
        "rollback image",
        "refresh image --hold",
        "cancel image",
        "pool pick image",
    ] {
        site.ok(command).await;
        assert_eq!(
            *offenders.lock().unwrap(),
            Vec::<String>::new(),
            "{command}"
        );
    }
    let finished = site
        .text("SELECT string_agg(kind, ' ' ORDER BY id) FROM freshet.runs WHERE state = 'done'")
        .await;
    assert_eq!(
        finished,
        "refresh refresh reprocess verify popularity refresh"
    );
}

#[tokio::test]
async fn a_migration_and_a_vacuum_pass_while_the_engine_hangs_and_the_wait_is_named() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    proxy.script([], || Fate::Hang);
    site.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    let mut sync = site.watch("sync");
    until("the write hangs", async || !proxy.record().bulks.is_empty()).await;
    site.sql("BEGIN; SET LOCAL lock_timeout = '2s'; ALTER TABLE t ADD x int; ALTER TABLE t DROP x; COMMIT").await;
    until("no snapshot holds a vacuum back", async || {
        site.count(OPEN_TRANSACTIONS).await == 0
    })
    .await;
    sync.until_it_says("waiting for the search engine").await;

    sync.kill().await;
    proxy.heal();
    site.ok("sync").await;
    assert_eq!(name_of(&site, 1).await, "edited");
}

#[tokio::test]
async fn a_busy_engine_and_a_lock_are_named_while_they_are_waited_for() {
    let mut site = kettles().await;
    let lock = site.begin("LOCK t").await;
    let process: i32 = lock.value("SELECT pg_backend_pid()", &[]).await.unwrap();
    let proxy = Proxy::before(&mut site).await;
    proxy.script([], || Fate::Answer(429));
    let mut refresh = site.watch("refresh c");
    refresh
        .until_it_says(&format!("AccessExclusiveLock on t by process {process}"))
        .await;
    lock.commit().await.unwrap();
    refresh.until_it_says("answered 429").await;
    proxy.heal();
    assert!(refresh.succeeds().await);
}

#[tokio::test]
async fn a_locked_table_holds_up_no_other_collection_and_no_deindex() {
    let site = kettles().await;
    site.sql(&KETTLES.replace(" t ", " other ")).await;
    site.configure(&format!("{}\ncollections.d.table = 'other'", settings("")));
    for command in ["triggers install d", "refresh d"] {
        site.ok(command).await;
    }
    site.sql("UPDATE t SET name = 'late' WHERE id = 1").await;
    let lock = site.begin("LOCK t").await;
    let follower = site.watch("sync --follow");
    for name in ["first", "second"] {
        site.sql(&format!("UPDATE other SET name = '{name}' WHERE id = 1"))
            .await;
        until("the other collection has its edit", async || {
            site.documents("d").await["1"]["name"] == name
        })
        .await;
    }
    follower.kill().await;
    for command in [
        "moderate d deindex 2",
        "moderate c deindex 2",
        "moderate c mark 3",
    ] {
        site.ok(command).await;
    }
    let documents = site.documents("c").await;
    assert!(!documents.contains_key("2") && documents["3"]["sensitivity"]["any"] == true);
    site.fails("sync", 1, "AccessExclusiveLock on t").await;

    lock.commit().await.unwrap();
    super::assert_healthy(&site).await;
    assert_eq!(name_of(&site, 1).await, "late");
}

#[tokio::test]
async fn a_migration_of_a_moderation_table_and_then_the_main_one_is_never_the_deadlock_victim() {
    let site = live(
        &format!("{KETTLES}; CREATE TABLE gone (id int PRIMARY KEY)"),
        "deleted_table = 'gone'",
    )
    .await;
    site.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    let migration = site.begin("ALTER TABLE gone ADD reason text").await;
    let mut jobs = [
        site.watch("sync --follow"),
        site.watch("verify c"),
        site.watch("preview c"),
    ];
    // By then a reader that simply waited would have made its one check for a deadlock, and found
    // none.
    tokio::time::sleep(Duration::from_millis(2500)).await;
    migration
        .script("ALTER TABLE t ALTER n SET DEFAULT 0; LOCK t")
        .await
        .unwrap();
    migration.commit().await.unwrap();
    assert!(jobs[1].succeeds().await && jobs[2].succeeds().await);
    until("the edit shows", async || {
        name_of(&site, 1).await == "edited"
    })
    .await;
}

#[tokio::test]
async fn a_slow_read_is_cancelled_for_a_migration_and_then_repeated() {
    let slow = "CREATE TABLE pace (seconds float8); INSERT INTO pace VALUES (0);
                CREATE FUNCTION is_slow(id int) RETURNS bool LANGUAGE sql AS 'SELECT pg_sleep(seconds) IS NOT NULL FROM public.pace'";
    let site = live(&format!("{KETTLES}; {slow}"), "filter = 'is_slow(id)'").await;
    site.sql("UPDATE pace SET seconds = 600").await;
    let mut verify = site.watch("verify c");
    let sleeping = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    until("a read is under way", async || {
        site.count(sleeping).await > 0
    })
    .await;
    site.sql("BEGIN; SET LOCAL lock_timeout = '20s'; LOCK t; UPDATE pace SET seconds = 0; COMMIT")
        .await;
    assert!(verify.succeeds().await);
}
