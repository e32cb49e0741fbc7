//! Everything at once under faults, on servers of its own, which it restarts.

use freshet_shared::settings::CaptureMethod;

use crate::support::storm::{Deed, Storm};
use crate::support::{Proxy, Site, local_services, variable};

const SET: &str = "chaos";

const DEEDS: [Deed; 26] = {
    use Deed::*;
    [
        Edit,
        Edit,
        Edit,
        Insert,
        Insert,
        Delete,
        Moderate,
        Moderate,
        HostModerates,
        Search,
        Search,
        Search,
        Refresh,
        Popularity,
        NewTerms,
        CutConnections,
        HangEngine,
        Migrate,
        Migrate,
        RemoveWriteAlias,
        WriteToShop,
        WriteToShop,
        WriteToShop,
        WriteToShop,
        WriteToShop,
        RefreshShop,
    ]
};

async fn site(capture: CaptureMethod) -> (Site, Proxy) {
    let addresses = local_services(SET, &["up"]).await;
    let mut site = Site::on(|name| addresses[name].clone()).await;
    site.uses_log = capture == CaptureMethod::Log;
    site.fill(250, "").await;
    site.ok("capture start image").await;
    site.ok("refresh image").await;
    site.open_shop("collections.image = {}").await;
    let proxy = Proxy::before(&mut site).await;
    (site, proxy)
}

/// Returns what is wrong afterwards.
async fn round(
    site: &Site,
    proxy: &Proxy,
    seed: u64,
    restart: Option<(&str, &str)>,
) -> Option<String> {
    let storm = Storm::new(site, proxy, seed);
    let restart = async {
        let Some((service, signal)) = restart else {
            return;
        };
        tokio::time::sleep(std::time::Duration::from_millis(storm.below(500) as u64)).await;
        // No statement can pass while Postgres itself is down.
        let _outage = if service == "postgres" {
            Some(storm.application_turn.lock().await)
        } else {
            None
        };
        local_services(SET, &["stop", service, signal]).await;
        local_services(SET, &["start", service]).await;
    };
    tokio::join!(storm.rage(&DEEDS, 40), restart);
    storm.calm().await;
    proxy.take_writes();
    if let Some(failure) = storm.failed_statements().pop() {
        return Some(format!("a statement of the application failed: {failure}"));
    }

    for collection in ["image", "products"] {
        let verified = site.run(&format!("verify {collection}"), b"").await;
        if verified.status != 0 {
            return Some(verified.stdout + &verified.stderr);
        }
    }
    if let Some(wrong) = site.wrong_product().await {
        return Some(wrong);
    }
    for work in site.texts("SELECT identifier FROM api_deletedimage").await {
        if site.is_in_a_cached_response(&work).await {
            return Some(format!("{work} is deindexed, and in a cached response"));
        }
    }
    site.texts("SELECT id FROM freshet.runs WHERE state = 'running' OR state <> 'done' AND report ->> 'cause' IS NULL")
        .await
        .pop()
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_or_stale_whatever_fails() {
    assert_clean_rounds(CaptureMethod::Triggers).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_or_stale_with_the_log() {
    assert_clean_rounds(CaptureMethod::Log).await;
}

async fn assert_clean_rounds(capture: CaptureMethod) {
    let (first, rounds): (u64, u64) = (
        variable("CHAOS_SEED").parse().unwrap(),
        variable("CHAOS_ROUNDS").parse().unwrap(),
    );
    let (site, proxy) = site(capture).await;
    for seed in first..first + rounds {
        // Postgres and the engine crash. Redis shuts down, since one that loses writes is outside
        // the guarantee.
        let restart = match (seed % 25, seed % 5) {
            (3, _) => Some(("opensearch", "KILL")),
            (_, 1) => Some(("postgres", "QUIT")),
            (_, 2) => Some(("redis", "TERM")),
            _ => None,
        };
        assert_eq!(
            round(&site, &proxy, seed, restart).await,
            None,
            "with seed {seed}"
        );
        println!("round {seed} is clean");
    }
    // No repair has covered for a write that was lost.
    assert_eq!(
        site.count("freshet.log_captures WHERE last_gap IS NOT NULL")
            .await,
        0
    );
    println!( "runs: {:?}",
        site.texts("SELECT concat_ws(' ', count(*), kind, state) FROM freshet.runs GROUP BY kind, state ORDER BY kind")
            .await
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn without_external_versions_the_check_fails() {
    let (site, proxy) = site(CaptureMethod::Triggers).await;
    proxy.record().strips_versions = true;
    for seed in 1..=30 {
        if let Some(wrong) = round(&site, &proxy, seed, None).await {
            return assert!(wrong.contains("documents differ from Postgres"), "{wrong}");
        }
    }
    panic!("thirty rounds without versions left no stale document");
}
