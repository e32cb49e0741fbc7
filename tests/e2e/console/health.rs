//! Each kind of problem shows with its remedy, and goes once it is mended. That of the model is in
//! `meaning/faults.rs`.

use serde_json::json;

use super::{CARD_HEALTH, Console, check_screen, stop_engine};
use crate::log::OnLog;
use crate::support::kettles::{
    KETTLES, go_live, kettles, live, live_index, settings, use_own_role,
};
use crate::support::own_redis::{OwnRedis, site_with_redis_at};
use crate::support::{Proxy, until};

#[tokio::test]
async fn an_engine_that_is_down_shows_with_no_write_waiting_and_the_doctor_follows() {
    let mut site = kettles().await;
    let proxy = Proxy::before(&mut site).await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
    stop_engine(&proxy);
    console
        .assert_problem_comes_and_goes("start it, or correct ELASTICSEARCH_URL", async {
            proxy.heal()
        })
        .await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;

    console.click("nav [data-page=doctor]").await;
    console.until_it_shows("#doctor", "No check failed").await;
    check_screen(&console, "doctor").await;
    stop_engine(&proxy);
    console.until_it_shows("#doctor .badge.bad", "failed").await;
    proxy.heal();
    console.until_it_shows("#doctor", "No check failed").await;
}

#[tokio::test]
async fn an_alias_that_is_moved_or_removed_by_hand_and_a_failed_drain_show() {
    let mut site = kettles().await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
    let [alias, empty] = ["c", "empty"].map(|name| site.alias(name));
    let live = live_index(&site).await;
    site.engine("PUT", &empty, json!({})).await;
    let remove = json!({"remove": {"index": live, "alias": alias}});
    let add = json!({"add": {"index": empty, "alias": alias}});
    let remedy = format!("rollback c --to {live}");
    for actions in [json!([remove, add]), json!([remove])] {
        site.engine("POST", "_aliases", json!({"actions": actions}))
            .await;
        console
            .assert_problem_comes_and_goes(&format!("freshet {remedy}"), site.ok(&remedy))
            .await;
    }

    site.engine("POST", "_aliases", json!({"actions": [add]}))
        .await;
    let take_off = json!({"actions": [{"remove": add["add"]}]});
    console
        .assert_problem_comes_and_goes(
            "searches mix two indices",
            site.engine("POST", "_aliases", take_off),
        )
        .await;

    let settings = format!("{live}/_settings");
    let block = async |is_blocked| {
        site.engine("PUT", &settings, json!({"index.blocks.write": is_blocked}))
            .await
    };
    block(true).await;
    site.sql("UPDATE t SET name = 'blocked' WHERE id = 1").await;
    console
        .assert_problem_comes_and_goes("the changes of c stay queued", block(false))
        .await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
}

#[tokio::test]
async fn the_problems_that_postgres_knows_of_show() {
    let hidden = "CREATE TABLE hidden (id int PRIMARY KEY CONSTRAINT small CHECK (id < 5))";
    let mut site = live(
        &format!("{KETTLES}; {hidden}"),
        "on_schema_change = 'stop', deleted_table = 'hidden'",
    )
    .await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;

    site.sql("ALTER TABLE t ADD more int").await;
    console
        .assert_problem_comes_and_goes("run freshet refresh c yourself", site.ok("refresh c"))
        .await;

    site.sql(
        "ALTER TABLE t DISABLE TRIGGER USER;
         INSERT INTO freshet.missed_writes (collection, table_name, reason) VALUES ('c', 'public.t', 'a test')",
    )
    .await;
    let renew = console.assert_problem_comes_and_goes(
        "go unseen; run freshet triggers install c",
        site.ok("triggers install c"),
    );
    console
        .assert_problem_comes_and_goes("statements could not be queued", renew)
        .await;

    site.fails("moderate c deindex 9", 1, "small").await;
    let mend = site.sql("ALTER TABLE hidden DROP CONSTRAINT small");
    console
        .assert_problem_comes_and_goes("not yet in mature_table or deleted_table", mend)
        .await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
}

#[tokio::test]
async fn a_check_that_hangs_is_a_problem_and_leaves_no_statement_running() {
    // Postgres runs an immutable function while it plans. Only the polls' transactions are read-only.
    let slow_function = "CREATE TABLE delay AS SELECT 0 AS seconds;
        CREATE FUNCTION slow() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            PERFORM pg_sleep(seconds) FROM delay WHERE current_setting('transaction_read_only') = 'on';
            RETURN 1;
        END $$";
    let mut site = live(
        &format!("{KETTLES}; {slow_function}"),
        "fields.one = 'slow()'",
    )
    .await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;

    site.sql("UPDATE delay SET seconds = 3600").await;
    let mend = async {
        let served = &console.served;
        assert_eq!(served.metric("freshet_postgres_up").await, Some(1.0));
        let problems = served.metric("freshet_problems{collection=\"c\"}").await;
        assert_eq!(problems, Some(1.0));
        site.sql("UPDATE delay SET seconds = 0").await;
    };
    console
        .assert_problem_comes_and_goes("its checks took over", mend)
        .await;
    let sleeping = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    until("the statements that were given up end", async || {
        site.count(sleeping).await == 0
    })
    .await;
}

#[tokio::test]
async fn the_page_follows_the_settings_file_with_its_errors_and_its_collections() {
    let mut site = kettles().await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
    let restore = async || site.configure(&settings(""));

    site.configure(&settings("no_such_key = 1"));
    assert!(
        console.served.get("/_freshet/doctor").await.json[0]["detail"]
            .to_string()
            .contains("no_such_key")
    );
    console
        .assert_problem_comes_and_goes("no_such_key", restore())
        .await;

    site.configure(&settings(&format!("alias = '{}'", site.alias("other"))));
    console
        .assert_problem_comes_and_goes("alias", restore())
        .await;

    site.configure("collections.d.table = 't'");
    console
        .assert_problem_comes_and_goes(
            "freshet collections rename c d",
            site.ok("collections keep c"),
        )
        .await;
    assert_eq!(console.texts("main h2").await, ["d"]);
    console.go("/search/d").await;
    console.until_it_shows("#answer", "no index").await;
    restore().await;
    console
        .until_it_shows("main", "There is no collection “d”")
        .await;
    assert_eq!(console.errors().await, Vec::<serde_json::Value>::new());
}

#[tokio::test]
async fn it_is_not_healthy_while_status_fails_for_an_owed_invalidation() {
    let redis = OwnRedis::start(&[]).await;
    let mut site = site_with_redis_at(redis.port).await;
    go_live(&site).await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
    redis.ask("REPLICAOF 127.0.0.1 1").await;
    site.sql("DELETE FROM t WHERE id = 1").await;
    until("status fails", async || {
        site.run("status", b"").await.status == 1
    })
    .await;
    console
        .assert_problem_comes_and_goes("is owed to Redis", redis.ask("REPLICAOF NO ONE"))
        .await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
    site.ok("status").await;
}

#[tokio::test]
async fn the_slot_and_its_problems_show_and_so_does_a_postgres_that_is_down() {
    let mut site = OnLog::empty().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    use_own_role(&mut site, "GRANT SELECT ON t TO ROLE").await;
    let role = site.name.clone();
    site.sql(&format!("ALTER ROLE {role} REPLICATION")).await;
    go_live(&site).await;
    let console = Console::open(&mut site, "/").await;
    console.until_it_shows("#slot", "Log that it holds").await;
    console.until_it_shows("main", "by the log").await;
    check_screen(&console, "slot").await;

    site.sql(&format!("ALTER ROLE {role} NOREPLICATION")).await;
    let grant = format!("ALTER ROLE {role} REPLICATION");
    console
        .assert_problem_comes_and_goes(&grant, site.sql(&grant))
        .await;

    site.server.stop();
    let start = async {
        check_screen(&console, "no-postgres").await;
        site.server.start();
    };
    console
        .assert_problem_comes_and_goes("start it, or correct DATABASE_URL", start)
        .await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
}
