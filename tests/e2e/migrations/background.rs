//! `sync --follow` and the stack's tick follow a migration too.

use std::time::Duration;

use freshet_shared::message::Queue;
use serde_json::json;

use super::{REFRESH, SWAP, assert_followed, latest_run, runs_after};
use crate::support::kettles::{kettles, settings};
use crate::support::{Broker, Site, until};

const EDIT: &str = "UPDATE t SET name = name || '!' WHERE id IN (1, 150)";

/// Sends one tick, and delivers until the next letter holds `text`.
async fn tick_until(broker: &Broker, text: &str) {
    broker.send(Queue::Index, json!({"type": "tick"})).await;
    broker.deliver_until(text).await;
}

fn without_settling(site: &Site) -> Broker {
    site.configure(&format!("schema_settle_seconds = 0\n{}", settings("")));
    Broker::new(site)
}

#[tokio::test]
async fn a_follower_rebuilds_once_for_several_steps_and_takes_up_a_changed_file() {
    let site = kettles().await;
    let before = latest_run(&site).await;
    let mut follower = site.spawn("sync --follow");
    for step in [
        "ADD colour text DEFAULT 'red'",
        "ALTER n TYPE text",
        "RENAME colour TO shade",
    ] {
        site.sql(&format!("ALTER TABLE t {step}; {EDIT}")).await;
        tokio::time::sleep(Duration::from_millis(700)).await;
    }
    until("the new column is in the index", async || {
        site.documents("c").await["7"]["shade"] == "red"
    })
    .await;
    assert_eq!(runs_after(&site, &before).await, REFRESH);

    site.write("freshet.toml", "not = 'a setting'");
    site.sql("DELETE FROM t WHERE id = 200").await;
    until("the row is gone", async || {
        site.documents("c").await.len() == 199
    })
    .await;
    site.configure(&format!(
        "schema_settle_seconds = 0\n{}",
        settings("filter = 'id > 9'")
    ));
    until("the filter applies", async || {
        site.documents("c").await.len() == 190
    })
    .await;
    follower.kill().await.unwrap();
    site.ok("sync").await;
    assert_followed(&site, EDIT).await;
}

/// Changes the column's type after a refresh has taken the source's state, and before it creates its index.
const RETYPE_AT_THE_START: &str = "
    CREATE FUNCTION retype() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN ALTER TABLE public.t ALTER n TYPE int USING 1; RETURN NULL; END';
    CREATE TRIGGER retype AFTER INSERT ON freshet.source_states EXECUTE FUNCTION retype()";

#[tokio::test]
async fn a_refresh_whose_index_has_the_mapping_of_a_passing_type_is_replaced() {
    for (queue, message, command) in [
        (Queue::Index, "tick", "sync"),
        (Queue::Terms, "refresh", "refresh c"),
    ] {
        let site = kettles().await;
        let broker = without_settling(&site);
        let to_text = "ALTER TABLE t ALTER n TYPE text USING 'many'";
        site.sql(&format!("{to_text}; {RETYPE_AT_THE_START}")).await;
        broker.send(queue, json!({"type": message})).await;
        while site
            .count("freshet.runs WHERE state = 'running' AND phase = 'load'")
            .await
            == 0
        {
            broker.deliver(&broker.take(|_| 0).unwrap()).await.unwrap();
        }
        site.sql(&format!("DROP FUNCTION retype CASCADE; {to_text}; {EDIT}"))
            .await;

        site.ok(command).await;
        assert_eq!(site.documents("c").await["7"]["n"], "many", "{command}");
        assert_followed(&site, EDIT).await;
    }
}

#[tokio::test]
async fn one_tick_follows_a_swap_and_two_ticks_start_one_run() {
    let site = kettles().await;
    let broker = without_settling(&site);
    let before = latest_run(&site).await;
    site.sql(&format!("{}; {EDIT}", SWAP.replace("ROWS", "id <> 5")))
        .await;
    broker.send(Queue::Index, json!({"type": "tick"})).await;
    tick_until(&broker, "\0").await;
    assert_eq!(runs_after(&site, &before).await, REFRESH);
    site.assert_in_step("c").await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_rebuild_that_a_later_step_has_overtaken_is_never_promoted() {
    let site = kettles().await;
    let broker = without_settling(&site);
    site.sql("ALTER TABLE t ADD colour text DEFAULT 'red'")
        .await;
    tick_until(&broker, "\"range\"").await;
    assert!(site.documents("c").await["1"].get("colour").is_none());
    assert!(!site.ok("status").await.contains("PROBLEM"));

    site.sql("ALTER TABLE t ALTER n TYPE text").await;
    let ranges = std::mem::take(&mut *broker.memory.letters.lock().unwrap());
    tick_until(&broker, "\"start_refresh\"").await;
    ranges
        .into_iter()
        .for_each(|letter| broker.put_back(letter));
    broker.deliver_all().await;
    assert_eq!(
        site.texts("SELECT state FROM freshet.runs ORDER BY id")
            .await,
        ["done", "cancelled", "done"]
    );
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_process_with_older_settings_does_not_undo_the_newer() {
    let site = kettles().await;
    let older = without_settling(&site);
    site.configure(&settings("columns = ['name']"));
    site.ok("sync").await;
    let before = latest_run(&site).await;
    tick_until(&older, "\0").await;
    assert_eq!(latest_run(&site).await, before);
    assert!(site.documents("c").await["1"].get("n").is_none());
}

#[tokio::test]
async fn a_single_sync_finishes_the_run_of_a_process_that_was_killed() {
    let site = kettles().await;
    let broker = without_settling(&site);
    let before = latest_run(&site).await;
    site.sql("ALTER TABLE t ADD colour text DEFAULT 'red'")
        .await;
    tick_until(&broker, "\"range\"").await;
    site.ok("sync").await;
    assert_eq!(runs_after(&site, &before).await, REFRESH);
    site.assert_in_step("c").await;
}
