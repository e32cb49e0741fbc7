//! Only a promotion or a rollback moves the aliases, and either can be cut short and repeated.

use serde_json::{Value, json};

use super::{assert_healthy, change_alias, kettles, live_index, name_of, set_on_index};
use crate::support::{Fate, NOWHERE, Proxy, until};

#[tokio::test]
async fn an_index_template_shows_no_unchecked_index_and_cancel_promotes_nothing() {
    let mut site = kettles().await;
    let (old, template) = (
        site.behind("c").await,
        format!("_index_template/{}", site.name),
    );
    site.engine(
        "PUT",
        &template,
        json!({
            "index_patterns": [site.alias("c-*")],
            "template": {"aliases": {site.alias("c"): {}}},
        }),
    )
    .await;
    let proxy = Proxy::before(&mut site).await;
    proxy.script([Fate::Forward], || Fate::Hang);
    let refresh = site.watch("refresh c");
    until("it is loading", async || proxy.record().bulks.len() > 1).await;
    assert_eq!(site.behind("c").await, old);
    refresh.kill().await;
    proxy.heal();
    for command in ["cancel c", "refresh c --hold", "cancel c"] {
        site.ok(command).await;
        assert_eq!(
            (site.behind("c").await, site.documents("c").await.len()),
            (old.clone(), 200),
            "{command}"
        );
    }
    site.fails("doctor", 1, "take the alias out of the template")
        .await;
    site.engine("DELETE", &template, Value::Null).await;

    // As if the template had come between the index's creation and an upgrade.
    let held = site.json("refresh c --hold").await["report"]["details"]["index"].take();
    change_alias(&site, "add", held.as_str().unwrap(), &site.alias("c")).await;
    site.fails("doctor", 1, "searches mix two indices").await;
    site.ok("cancel c").await;
    assert_eq!(site.indices().await, old);
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_held_index_that_takes_no_writes_holds_up_no_purge() {
    let site = kettles().await;
    let held = site.json("refresh c --hold").await["report"]["details"]["index"].take();
    set_on_index(
        &site,
        held.as_str().unwrap(),
        "index.blocks.write",
        json!(true),
    )
    .await;
    site.ok("moderate c deindex 1").await;
    assert!(
        site.stand_ins
            .purged()
            .contains(&"https://api.example/c/1".to_owned())
    );
    site.fails("promote c", 1, held.as_str().unwrap()).await;
    set_on_index(
        &site,
        held.as_str().unwrap(),
        "index.blocks.write",
        json!(false),
    )
    .await;
    site.ok("promote c").await;
    assert_eq!(
        (live_index(&site).await.as_str(), name_of(&site, 1).await),
        (held.as_str().unwrap(), Value::Null)
    );
}

#[tokio::test]
async fn a_lost_reply_or_a_later_failure_does_not_fail_a_rollback_and_one_to_a_name_can_be_repeated()
 {
    let mut site = kettles().await;
    let first = live_index(&site).await;
    site.ok("refresh c").await;
    let second = live_index(&site).await;
    let proxy = Proxy::before(&mut site).await;
    let mut is_first = true;
    proxy.intercept(move |path, _| {
        (path == "/_aliases" && std::mem::take(&mut is_first)).then_some(Fate::CutReply)
    });
    site.ok("rollback c").await;
    assert_eq!(live_index(&site).await, first);

    let redis = site.set("REDIS_URL", &format!("redis://{NOWHERE}"));
    for _ in 0..2 {
        site.ok(&format!("rollback c --to {second}")).await;
        assert_eq!(live_index(&site).await, second);
    }
    site.fails("rollback c --to another", 1, &first).await;
    site.fails("sync", 1, "Redis").await;
    site.set("REDIS_URL", &redis);
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_rollback_that_died_after_moving_the_aliases_is_finished_and_not_undone() {
    for next_command in ["rollback c", "moderate c deindex 1"] {
        let site = kettles().await;
        let first = live_index(&site).await;
        site.ok("refresh c").await;
        site.ok("rollback c").await;
        site.sql("UPDATE freshet.indices SET state = CASE state WHEN 'live' THEN 'former' ELSE 'live' END").await;
        site.redis("SET @rescache:c:old anything").await;
        site.ok(next_command).await;
        assert_eq!(
            (live_index(&site).await, site.redis_keys("rescache:").await),
            (first, Vec::new())
        );
        assert_healthy(&site).await;
    }
}

#[tokio::test]
async fn promote_finishes_a_run_that_died_after_its_index_went_live() {
    let site = kettles().await;
    for command in ["refresh c --hold", "promote c"] {
        site.ok(command).await;
    }
    let promoted = live_index(&site).await;
    site.sql("UPDATE freshet.runs SET state = 'running', report = NULL WHERE id = 2")
        .await;
    assert_eq!(site.json("promote c").await["state"], "done");
    assert_eq!(live_index(&site).await, promoted);
    site.fails("promote c", 1, "no held index").await;
}
