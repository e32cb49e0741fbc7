//! Failovers between real servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use tokio::net::{TcpListener, TcpStream};

use super::scripts;
use crate::support::kettles::{KETTLES, assert_healthy, go_live, live_index, name_of, settings};
use crate::support::own_postgres::OwnPostgres;
use crate::support::own_redis::{OwnRedis, site_with_redis_at};
use crate::support::served::Served;
use crate::support::until;

const PROGRAMS: &str = "FRESHET_TEST_POSTGRES_PROGRAMS";

#[tokio::test]
async fn a_standby_that_lost_commits_or_a_whole_refresh_is_mended_as_the_manual_says() {
    let [repair, rebuild] = scripts("A failover of Postgres");
    let first = OwnPostgres::started(PROGRAMS);
    let (second, third);
    let site = first.site().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    go_live(&site).await;

    second = first.standby();
    site.sql("UPDATE t SET name = 'lost' WHERE id = 1").await;
    site.ok("sync").await;
    first.fail_over_to(&second);
    site.shell(&repair, &[]).await;
    assert_eq!(name_of(&site, 1).await, "kettle 1");

    third = second.standby();
    site.ok("refresh c").await;
    let lost = live_index(&site).await;
    second.fail_over_to(&third);
    let refusal = site
        .fails("verify c --repair", 1, "freshet refresh c")
        .await;
    assert!(
        refusal.contains("failover") && refusal.contains("copy"),
        "{refusal}"
    );
    let printed = site.shell(&rebuild, &[]).await;
    assert!(
        printed.contains(&format!("the index {lost} is this installation's")),
        "{printed}"
    );
    assert_healthy(&site).await;
}

/// An address that leads each new connection to the port that `target` has by then.
async fn movable_address(target: Arc<AtomicU16>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    // In a thread, because a site clears its keys away while the test's own runtime stands still.
    let listener = listener.into_std().unwrap();
    let relaying = async move {
        let listener = TcpListener::from_std(listener).unwrap();
        while let Ok((mut client, _)) = listener.accept().await {
            let address = ("127.0.0.1", target.load(Ordering::Relaxed));
            tokio::spawn(async move {
                let mut server = TcpStream::connect(address).await?;
                tokio::io::copy_bidirectional(&mut client, &mut server).await
            });
        }
    };
    std::thread::spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(relaying));
    port
}

/// The `x-cache` header, and whether the row with this number is found.
async fn search_for(served: &Served, number: i32) -> (String, bool) {
    let request = served.request("GET", &format!("/v1/c/?q=kettle+{number}"));
    let response = request.send().await.unwrap();
    let cache = response.headers()["x-cache"].to_str().unwrap().to_owned();
    let page: serde_json::Value = response.json().await.unwrap();
    (cache, page["result_count"].as_i64().unwrap() == 1)
}

#[tokio::test]
async fn after_a_failover_of_redis_no_search_shows_a_deleted_row() {
    let [flush] = scripts("A failover of Redis");
    let first = OwnRedis::start(&["--repl-diskless-sync-delay", "0"]).await;
    let second = OwnRedis::start(&["--replicaof", "127.0.0.1", &first.port.to_string()]).await;
    first.until_it_says("INFO", "state=online").await;
    let target = Arc::new(AtomicU16::new(first.port));
    let mut site = site_with_redis_at(movable_address(target.clone()).await).await;
    go_live(&site).await;
    let served = site.serve().await;
    let cache_search = async |number| {
        let is_cached = async || search_for(&served, number).await == ("hit".into(), true);
        until("the search is cached", is_cached).await;
    };
    let delete = async |number| {
        site.sql(&format!("DELETE FROM t WHERE id = {number}"))
            .await;
        until("the row is gone", async || {
            !search_for(&served, number).await.1
        })
        .await;
    };

    // The old primary becomes a replica, and the connections to it stay open.
    cache_search(7).await;
    assert_eq!(first.ask("FAILOVER").await.trim(), "OK");
    second.until_it_says("ROLE", "master").await;
    first.until_it_says("ROLE", "connected").await;
    target.store(second.port, Ordering::Relaxed);
    delete(7).await;

    // The replica has the response, and is promoted without its invalidation.
    cache_search(8).await;
    second.ask("WAIT 1 0").await;
    first.until_it_says("KEYS *rescache:c:*", "search").await;
    first.ask("REPLICAOF NO ONE").await;
    delete(8).await;
    second.ask("REPLICAOF 127.0.0.1 1").await;
    target.store(first.port, Ordering::Relaxed);
    assert!(!search_for(&served, 8).await.1);
    cache_search(9).await;
    assert!(!search_for(&served, 8).await.1);

    // The address leads to a replica for a while, so the invalidation stays owed.
    first.ask("REPLICAOF 127.0.0.1 1").await;
    delete(9).await;
    let status = async || site.run("status", b"").await;
    until("status fails", async || status().await.status == 1).await;
    assert!(
        status()
            .await
            .stdout
            .contains("an invalidation is owed to Redis")
    );
    first.ask("REPLICAOF NO ONE").await;
    until("status passes", async || status().await.status == 0).await;
    assert!(!search_for(&served, 9).await.1);

    site.shell(&flush, &[]).await;
    assert_eq!(site.redis_keys("rescache:").await, Vec::<String>::new());
}
