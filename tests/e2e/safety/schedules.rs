//! A refresh that no person asked for leaves the operator's choices alone.

use freshet_shared::message::Queue;
use serde_json::json;

use crate::support::kettles::{KETTLES, go_live, kettles, live_index, settings};
use crate::support::{Broker, Site, until};

/// In a stack's way and in `serve`'s. Each sends a notice with `reason`, and starts no run.
async fn assert_left_out(site: &mut Site, reason: &str) {
    let (indices, live) = (site.indices().await, live_index(site).await);
    let runs = site.count("freshet.runs").await;
    let notices = |site: &Site| {
        let record = site.stand_ins.record();
        let is_about_it = |text: &&String| text.contains("is left out") && text.contains(reason);
        record.notices.iter().filter(is_about_it).count()
    };

    let broker = Broker::new(site);
    broker.send(Queue::Terms, json!({"type": "refresh"})).await;
    broker.deliver_all().await;
    assert_eq!(notices(site), 1);

    site.configure(&format!(
        "schedules.refresh = 'cron(0 0 1 1 ? 2020)'\n{}",
        settings("")
    ));
    site.sql("INSERT INTO freshet.schedules (job, due_at) VALUES ('refresh of c', '2019-06-01')")
        .await;
    let served = site.serve().await;
    until("serve has left it out", async || notices(site) == 2).await;
    served.terminate().await;

    assert_eq!(site.count("freshet.runs").await, runs);
    assert_eq!(
        site.count("freshet.requests WHERE refusal IS NOT NULL")
            .await,
        0
    );
    assert_eq!(
        (site.indices().await, live_index(site).await),
        (indices, live)
    );
}

async fn put_foreign_index_behind_alias(site: &Site) {
    let (index, alias) = (site.alias("theirs"), site.alias("c"));
    site.engine("PUT", &index, json!({})).await;
    let mut actions = vec![json!({"add": {"index": index, "alias": alias}})];
    for old in site.behind("c*").await {
        let removal = json!({"remove": {"index": old, "alias": alias, "must_exist": false}});
        actions.push(removal);
    }
    site.engine("POST", "_aliases", json!({"actions": actions}))
        .await;
}

#[tokio::test]
async fn a_held_index_is_not_discarded() {
    let mut site = kettles().await;
    site.ok("refresh c --hold").await;
    assert_left_out(&mut site, "freshet promote c").await;
    site.ok("promote c").await;
}

#[tokio::test]
async fn a_foreign_index_that_is_not_recorded_yet_keeps_its_alias() {
    let mut site = Site::empty().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    site.ok("migrate").await;
    put_foreign_index_behind_alias(&site).await;
    assert_left_out(&mut site, "did not make the live index").await;
}

#[tokio::test]
async fn an_alias_that_was_taken_over_is_not_taken_back() {
    let mut site = kettles().await;
    let other = Site::empty().await;
    other.sql(KETTLES).await;
    other.write("freshet.toml", &site.settings_text());
    go_live(&other).await;
    assert_left_out(&mut site, "taken over").await;

    let theirs = live_index(&site).await;
    site.sql("ALTER TABLE t ADD colour text").await;
    site.fails("sync", 1, "taken over").await;
    assert_eq!(live_index(&site).await, theirs);
}

#[tokio::test]
async fn an_alias_that_is_moved_during_the_load_makes_the_index_wait() {
    let site = kettles().await;
    let broker = Broker::new(&site);
    broker.send(Queue::Terms, json!({"type": "refresh"})).await;
    broker.deliver_until("start_refresh").await;
    let start = broker.take(|_| 0).unwrap();
    broker.deliver(&start).await.unwrap();
    put_foreign_index_behind_alias(&site).await;
    broker.deliver_all().await;
    assert_eq!(site.count("freshet.runs WHERE state = 'held'").await, 1);
    assert_eq!(live_index(&site).await, site.alias("theirs"));

    site.ok("promote c").await;
    site.assert_in_step("c").await;
}
