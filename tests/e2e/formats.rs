//! What a release stored must open in every later one. Add a folder of fixtures for a new format;
//! never edit one.

use freshet_shared::ledger::Run;
use freshet_shared::message::Envelope;
use freshet_shared::settings::Settings;
use serde_json::Value;

use crate::support::{Site, in_checkout};

fn fixture(name: &str) -> String {
    std::fs::read_to_string(in_checkout(&format!("tests/fixtures/v1/{name}"))).unwrap()
}

fn holds(whole: &Value, part: &Value) -> bool {
    part.as_object().map_or(whole == part, |fields| {
        fields
            .iter()
            .all(|(name, value)| holds(&whole[name], value))
    })
}

#[test]
fn every_message_opens_with_all_that_it_held() {
    for body in fixture("messages.ndjson").lines() {
        let again = Envelope::decode(body).unwrap().encode();
        assert!(
            holds(
                &serde_json::from_str(&again).unwrap(),
                &serde_json::from_str(body).unwrap()
            ),
            "{body}\n{again}"
        );
    }
}

#[test]
fn every_setting_is_still_taken() {
    let settings = Settings::parse(fixture("freshet.toml").as_bytes()).unwrap();
    assert_eq!(settings.collection("products").unwrap().pool.keep_days, 30);
}

#[tokio::test]
async fn a_run_of_a_later_releases_kind_is_passed_over() {
    let site = Site::live(40, "").await;
    site.sql("INSERT INTO freshet.runs (collection, kind, params) VALUES ('image', 'audit', '{}')")
        .await;
    assert_eq!(site.progress().await.len(), 1);
    assert!(
        Run::all_running(&site.session().await)
            .await
            .unwrap()
            .is_empty()
    );
}

#[tokio::test]
async fn a_stored_ledger_migrates_and_its_runs_resume() {
    let site = Site::with_works(40, "").await;
    // Back to the schema of the first release.
    site.sql(
        "DROP FUNCTION freshet.count_ranges, freshet.add_progress, freshet.make_way_for_id,
             freshet.skip_if_subscribed CASCADE",
    )
    .await;
    site.sql("DROP TABLE freshet.progress; DROP INDEX freshet.ranges_failed")
        .await;
    site.sql(
        "DROP TABLE freshet.leases, freshet.last_version, freshet.missed_writes, freshet.unsettled_decisions, freshet.problems,
             freshet.skipped_changes, freshet.caches_in_use, freshet.kept_collections, freshet.related_changes,
             freshet.captures, freshet.source_states, freshet.schema_changes;
         DROP FUNCTION freshet.take_version, freshet.refuse_large_row, freshet.trigger_source, freshet.changed_rows_query,
             freshet.check_truncated;
         ALTER TABLE freshet.refusals DROP field, DROP is_indexed; ALTER TABLE freshet.parked_documents DROP routing;
         ALTER TABLE freshet.text_features DROP draft",
    )
    .await;
    let released = include_str!("../../shared/migrations/V2__changes.sql");
    let (_, function) = released
        .split_once("CREATE FUNCTION freshet.queue_rows")
        .unwrap();
    let (function, _) = function.split_once("END $$;").unwrap();
    site.sql(&format!(
        "CREATE OR REPLACE FUNCTION freshet.queue_rows{function}END $$"
    ))
    .await;
    site.sql("DELETE FROM freshet.migrations WHERE version > 5")
        .await;
    site.sql(&fixture("ledger.sql").replace("PREFIX-", &site.alias("")))
        .await;
    let before = site.progress().await;
    assert!(before.contains(&[3, 2, 1, 9]), "{before:?}");
    site.fails("doctor", 1, "freshet migrate").await;
    assert_eq!(site.json("migrate").await["applied"], 10);
    assert_eq!(site.progress().await, before);
    assert!(
        site.ok("status")
            .await
            .contains("verify of image (run 2): done")
    );
    assert_eq!(site.json("refresh image").await["id"], 1);
    assert_eq!(site.json("popularity image").await["id"], 3);
    site.ok("sync").await;
    site.assert_in_step("image").await;
    assert_eq!(
        site.documents("image").await["1"]["fingerprints"][0],
        "hosted"
    );
    assert!(
        site.stand_ins
            .purged()
            .iter()
            .any(|url| url.contains("/kept/"))
    );
}
