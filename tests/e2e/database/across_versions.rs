//! Upgrades from Debian's Postgres to the newest, whose programs `make test-newest` installs.

use std::sync::atomic::{AtomicBool, Ordering};

use super::scripts;
use crate::support::kettles::{KETTLES, assert_healthy, go_live, live_index, settings};
use crate::support::own_postgres::OwnPostgres;
use crate::support::site::bare_services;
use crate::support::{Site, until};

const OLDEST: &str = "FRESHET_TEST_OLDEST_POSTGRES_PROGRAMS";
const NEWEST: &str = "FRESHET_TEST_NEWEST_POSTGRES_PROGRAMS";

const MORE: &str = "
    CREATE TYPE stock AS ENUM ('few', 'many'); ALTER TABLE t ADD stock stock DEFAULT 'few';
    CREATE TABLE brand (id int PRIMARY KEY, label text); INSERT INTO brand VALUES (1, 'first');
    CREATE VIEW brand_view AS SELECT brand.id, upper(brand.label) AS label FROM brand";

const INCLUDE: &str = "include.brand = { table = 'brand_view', on.n = 'id', many = false, \
                       base_tables = [{ table = 'brand', key = 'id' }] }";

async fn live_on(server: &OwnPostgres) -> Site {
    let site = server.site().await;
    site.sql(&format!("{KETTLES}; {MORE}")).await;
    site.configure(&settings(INCLUDE));
    go_live(&site).await;
    site
}

#[tokio::test]
async fn pg_upgrade_causes_no_run_and_no_alarm() {
    let [upgrade, confirm] = scripts("pg_upgrade");
    let old = OwnPostgres::started(OLDEST);
    let mut new = OwnPostgres::of(NEWEST);
    new.port = old.port;
    let site = live_on(&old).await;
    site.sql("UPDATE t SET name = 'queued' WHERE id = 1").await;

    old.stop();
    new.create_data();
    new.run(&format!(
        "OLD_BIN={} NEW_BIN={} OLD_DATA={} NEW_DATA={}; export PGPORTOLD={} PGPORTNEW={}\n{upgrade}",
        old.programs,
        new.programs,
        old.data(),
        new.data(),
        old.port,
        old.port,
    ));
    new.start();

    let status = site.ok("status").await;
    assert!(!status.contains("PROBLEM"), "{status}");
    site.shell(&confirm, &[]).await;
    assert_eq!(site.count("freshet.runs WHERE kind <> 'verify'").await, 1);
    assert_eq!(site.count("freshet.schema_changes").await, 0);
    assert_healthy(&site).await;

    site.sql("ALTER TYPE stock RENAME VALUE 'few' TO 'scarce'")
        .await;
    assert_healthy(&site).await;
}

#[tokio::test]
async fn blue_green_from_a_schema_dump_needs_no_refresh() {
    let [subscribe, _] = scripts("Blue/green");
    switch_under_writes(&subscribe, Writes::FromTheStart).await;
}

#[tokio::test]
async fn blue_green_from_a_whole_dump_needs_no_refresh() {
    let subscribe = r#"
        pg_dump "$DATABASE_URL" | psql --set=ON_ERROR_STOP=1 "$NEW_URL"
        psql "$DATABASE_URL" -c 'CREATE PUBLICATION upgrade FOR ALL TABLES'
        psql "$NEW_URL" -c "CREATE SUBSCRIPTION upgrade CONNECTION '$DATABASE_URL' PUBLICATION upgrade
            WITH (copy_data = false)""#;
    switch_under_writes(subscribe, Writes::OnceSubscribed).await;
}

#[derive(PartialEq)]
enum Writes {
    FromTheStart,
    OnceSubscribed,
}

async fn switch_under_writes(subscribe: &str, writes: Writes) {
    let [_, switch] = scripts("Blue/green");
    let [blue, green] = [OLDEST, NEWEST].map(OwnPostgres::started);
    let mut site = live_on(&blue).await;
    let index = live_index(&site).await;
    green.run(&format!(
        "psql {} -c 'CREATE DATABASE app'",
        green.url("postgres")
    ));
    let green_url = green.url("app");
    let new_url = [("NEW_URL", green_url.as_str())];
    let on_green = bare_services(&[("DATABASE_URL".into(), green_url.clone())].into());
    let ask_green = async |query: &str| -> String {
        let session = on_green.session_without_deadline().await.unwrap();
        session.value(query, &[]).await.unwrap()
    };
    if writes == Writes::OnceSubscribed {
        site.shell(subscribe, &new_url).await;
    }

    let served = site.serve().await;
    let is_ending = AtomicBool::new(false);
    let writing = async {
        for round in (201..).take_while(|_| !is_ending.load(Ordering::Relaxed)) {
            site.sql(&format!(
                "INSERT INTO t VALUES ({round}, 'new', 1); DELETE FROM t WHERE id = {round} - 150;
                 UPDATE t SET name = 'edit {round}' WHERE id < 5; UPDATE brand SET label = '{round}'"
            ))
            .await;
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    let operating = async {
        if writes == Writes::FromTheStart {
            site.shell(subscribe, &new_url).await;
        }
        let copying = "SELECT count(*)::text FROM pg_subscription_rel WHERE srsubstate <> 'r'";
        until("all is copied", async || ask_green(copying).await == "0").await;
        for command in [
            "moderate c deindex 7",
            "moderate c mark 8",
            "verify c --repair",
        ] {
            site.ok(command).await;
        }
        is_ending.store(true, Ordering::Relaxed);
    };
    tokio::join!(writing, operating);
    assert_eq!(served.terminate().await, Some(0));
    site.sql("UPDATE t SET name = 'queued at the switch' WHERE id = 1")
        .await;
    let first_name = "SELECT name FROM t WHERE id = 1";
    let has_caught_up = async || ask_green(first_name).await == "queued at the switch";
    until("the copy has caught up", has_caught_up).await;
    let errors =
        "SELECT (apply_error_count + sync_error_count)::text FROM pg_stat_subscription_stats";
    assert_eq!(ask_green(errors).await, "0");

    let blue_url = site.set("DATABASE_URL", &green_url);
    site.fails("sync", 1, "DROP SUBSCRIPTION upgrade").await;
    site.set("DATABASE_URL", &blue_url);
    site.shell(&switch, &new_url).await;
    site.move_to(&green_url);
    site.sql("UPDATE t SET name = 'on green' WHERE id = 2; UPDATE brand SET label = 'green'")
        .await;
    site.ok("moderate c deindex 9").await;
    assert_healthy(&site).await;
    assert_eq!(live_index(&site).await, index);
    assert!(!site.documents("c").await.contains_key("7"));
}
