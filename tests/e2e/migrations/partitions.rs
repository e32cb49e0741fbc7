//! A new partition costs only its own rows.

use freshet_shared::message::Queue;
use serde_json::json;

use super::{NO_RUN, REPROCESS, assert_followed, follows, latest_run};
use crate::support::kettles::{PARTITIONED, live};
use crate::support::{Broker, Proxy, until};

const NEW_PARTITION: &str = "CREATE TABLE next PARTITION OF t FOR VALUES FROM (300) TO (400)";

#[tokio::test]
async fn an_empty_one_writes_nothing_and_an_attached_one_only_its_rows() {
    let mut site = live(PARTITIONED, "").await;
    let proxy = Proxy::before(&mut site).await;
    follows(&site, NEW_PARTITION, NO_RUN).await;
    assert_eq!(proxy.take_writes().len(), 0);
    assert_followed(&site, "INSERT INTO next VALUES (300, 'direct')").await;

    proxy.take_writes();
    let attach = "
        CREATE TABLE filled (LIKE t); INSERT INTO filled SELECT g, 'old' FROM generate_series(1000, 1999) g;
        ALTER TABLE t ATTACH PARTITION filled FOR VALUES FROM (1000) TO (2000)";
    follows(&site, attach, NO_RUN).await;
    assert_eq!(proxy.take_writes().len(), 1000);
    assert_followed(&site, "DELETE FROM filled WHERE id = 1000").await;
}

#[tokio::test]
async fn a_row_that_came_and_went_before_its_triggers_leaves_no_document() {
    let site = live(PARTITIONED, "").await;
    site.sql(&format!(
        "{NEW_PARTITION}; INSERT INTO t VALUES (300, 'brief'), (301, 'brief')"
    ))
    .await;
    // It drains, and adds no trigger.
    let broker = Broker::new(&site);
    let drain = json!({"type": "drain", "urgent": false});
    broker.send(Queue::Changes, drain).await;
    broker.deliver_all().await;
    assert!(site.documents("c").await.contains_key("300"));
    follows(
        &site,
        "DELETE FROM next WHERE id = 300; UPDATE next SET name = 'edited'",
        NO_RUN,
    )
    .await;
}

#[tokio::test]
async fn a_row_that_only_a_refresh_saw_leaves_no_document() {
    let site = live(PARTITIONED, "").await;
    let broker = Broker::new(&site);
    let refresh = json!({"type": "refresh", "collection": "c"});
    broker.send(Queue::Terms, refresh).await;
    broker.deliver_until("\"range\"").await;
    site.sql(NEW_PARTITION).await;
    site.sql("INSERT INTO next VALUES (300, 'brief')").await;
    broker.deliver_all().await;
    assert!(site.documents("c").await.contains_key("300"));
    follows(&site, "DELETE FROM next", REPROCESS).await;
}

#[tokio::test]
async fn one_of_an_included_table_needs_no_run_under_serve() {
    let notes = "
        CREATE TABLE note (id int, t_id int, words text) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF note FOR VALUES FROM (0) TO (10)";
    let mut site = live(
        &format!("{PARTITIONED}; {notes}"),
        "include.note.on.id = 't_id'",
    )
    .await;
    site.edit_settings("range_rows", "schema_settle_seconds = 0\nrange_rows");
    let first_run = latest_run(&site).await;
    let _served = site.serve().await;
    site.sql(
        "CREATE TABLE late (LIKE note); INSERT INTO late VALUES (10, 7, 'attached');
         ALTER TABLE note ATTACH PARTITION late FOR VALUES FROM (10) TO (20)",
    )
    .await;
    let is_shown = async || site.documents("c").await["7"]["note"][0]["words"] == "attached";
    until("the note is shown", is_shown).await;
    site.ok("sync").await;
    assert_eq!(latest_run(&site).await, first_run);
}

#[tokio::test]
async fn many_partitions_get_one_line() {
    let site = live(PARTITIONED, "").await;
    for start in 300..330 {
        let bounds = format!("FROM ({start}) TO ({})", start + 1);
        site.sql(&format!(
            "CREATE TABLE p{start} PARTITION OF t FOR VALUES {bounds}"
        ))
        .await;
    }
    let printed = site.ok("triggers install c").await;
    assert_eq!(
        printed,
        "triggers installed on public.t and 32 more tables\n"
    );
    follows(&site, "INSERT INTO p300 VALUES (300, 'direct')", NO_RUN).await;
}
