//! The application migrates, and `sync` alone makes the index right.

mod background;
mod columns;
mod partitions;
pub mod random;
mod relations;
mod replication;
mod settings;
mod tools;
mod triggers;

use crate::support::Site;

pub const NO_RUN: &[&str] = &[];
pub const REPROCESS: &[&str] = &["reprocess"];
const REFRESH: &[&str] = &["refresh"];

/// A copy of the rows that meet `ROWS` takes the place of `t`, as online migration tools do it.
const SWAP: &str = "
    CREATE TABLE copy (LIKE t INCLUDING ALL); INSERT INTO copy SELECT * FROM t WHERE ROWS;
    ALTER TABLE t RENAME TO old; ALTER TABLE copy RENAME TO t";

async fn latest_run(site: &Site) -> String {
    site.text("SELECT coalesce(max(id), 0) FROM freshet.runs")
        .await
}

/// The kind of each refresh and reprocess after the run with this id.
async fn runs_after(site: &Site, id: &str) -> Vec<String> {
    site.texts(&format!(
        "SELECT kind FROM freshet.runs WHERE id > {id} AND kind <> 'verify' ORDER BY id"
    ))
    .await
}

/// One `sync` after `migration` takes exactly `runs`, and leaves the index of `c` right.
pub async fn follows(site: &Site, migration: &str, runs: &[&str]) {
    let before = latest_run(site).await;
    site.sql(migration).await;
    site.ok("sync").await;
    assert_eq!(runs_after(site, &before).await, runs, "{migration}");
    site.assert_in_step("c").await;
}

/// Nothing is left to report, and capture alone carries a later `write`.
pub async fn assert_followed(site: &Site, write: &str) {
    site.ok("verify c").await;
    site.ok("doctor").await;
    let before = latest_run(site).await;
    site.sql(write).await;
    assert_ne!(site.json("sync").await["changes"], 0, "{write}");
    assert_eq!(latest_run(site).await, before, "{write}");
    site.assert_in_step("c").await;
}

pub fn notices(site: &Site) -> String {
    site.stand_ins.record().notices.join("\n")
}
