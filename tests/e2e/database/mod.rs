//! `docs/database.md`, with each of its commands as it stands.

mod across_versions;
mod dumps;
mod failovers;

use crate::support::manual::blocks;

const PAGE: &str = "docs/database.md";

/// The scripts of one section, for the collection `c`. A script that is added there fails the test
/// that takes them, until that runs it.
fn scripts<const COUNT: usize>(heading: &str) -> [String; COUNT] {
    let mut scripts = blocks(PAGE, heading, "sh");
    for script in &mut scripts {
        *script = script.replace(" products", " c");
    }
    scripts.try_into().unwrap()
}

#[test]
fn every_script_of_the_page_is_in_a_section_that_a_test_runs() {
    let sections = [
        "Backups and restores",
        "Test databases",
        "Partial dumps",
        "pg_upgrade",
        "Blue/green",
        "Staging copies",
        "A failover of Postgres",
        "A failover of Redis",
    ];
    let of_sections = sections.map(|heading| blocks(PAGE, heading, "sh"));
    assert_eq!(of_sections.concat(), blocks(PAGE, "", "sh"));
}
