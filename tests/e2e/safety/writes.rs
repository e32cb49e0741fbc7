//! A fault of the index, the database or their settings removes no document, loses no change, and
//! is loud.

use serde_json::{Value, json};

use super::{
    KETTLES, assert_healthy, change_alias, go_live, kettles, live, live_index, name_of,
    set_on_index, settings, use_own_role,
};
use crate::support::{Fate, Proxy, Site};

#[tokio::test]
async fn rows_that_a_policy_hides_are_not_taken_for_deleted_unless_the_settings_say_so() {
    let mut site = Site::empty().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    use_own_role(&mut site, "GRANT SELECT, TRIGGER ON t TO ROLE").await;
    go_live(&site).await;
    site.sql("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id > 50); UPDATE t SET n = 0 WHERE id <= 50").await;
    for (command, status) in [
        ("sync", 1),
        ("doctor", 1),
        ("reprocess c", 2),
        ("verify c --repair", 1),
        ("refresh c", 2),
        ("preview c", 1),
    ] {
        site.fails(command, status, "row_security = true").await;
        assert_eq!(site.documents("c").await.len(), 200, "{command}");
    }
    assert!(site.ok("status").await.contains("row-level security"));
    site.ok("moderate c deindex 70").await;
    assert_eq!(name_of(&site, 70).await, Value::Null);

    site.configure(&settings("row_security = true"));
    assert_healthy(&site).await;
    assert_eq!(site.documents("c").await.len(), 149);
}

#[tokio::test]
async fn a_write_alias_that_was_removed_or_moved_is_put_back() {
    let site = kettles().await;
    let index = live_index(&site).await;
    let write_alias = format!("{index}-write");
    change_alias(&site, "remove", &index, &write_alias).await;
    site.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    site.fails("doctor", 1, &write_alias).await;
    site.ok("sync").await;
    assert_eq!(name_of(&site, 1).await, "edited");

    change_alias(&site, "remove", &index, &write_alias).await;
    site.engine(
        "PUT",
        &site.alias("other"),
        json!({"aliases": {&write_alias: {}}}),
    )
    .await;
    site.ok("moderate c deindex 2").await;
    change_alias(&site, "remove", &index, &write_alias).await;
    site.set_terms("kettle teapot urn");
    site.ok("reprocess c").await;
    assert_eq!(site.documents("other").await.len(), 0);
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_deleted_index_or_alias_is_loud_and_keeps_its_changes_until_it_is_replaced() {
    let site = kettles().await;
    let index = live_index(&site).await;
    change_alias(&site, "remove", &index, &site.alias("c")).await;
    for command in ["sync", "doctor", "verify c"] {
        site.fails(command, 1, "does not point at").await;
    }
    site.ok(&format!("rollback c --to {index}")).await;
    assert_healthy(&site).await;

    site.engine("DELETE", &index, Value::Null).await;
    site.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    site.fails("sync", 1, "has been deleted").await;
    assert_eq!(site.count("freshet.changes").await, 1);
    site.ok("refresh c").await;
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_refusal_that_is_not_about_the_document_deletes_nothing() {
    let mut site = kettles().await;
    let index = live_index(&site).await;
    set_on_index(&site, &index, "index.default_pipeline", json!("missing")).await;
    site.sql("UPDATE t SET name = 'edited'").await;
    site.fails("sync", 1, "stay queued").await;
    site.fails("doctor", 1, "index.default_pipeline").await;
    site.fails("reprocess c", 1, "default_pipeline").await;
    assert_eq!(
        (
            site.documents("c").await.len(),
            site.count("freshet.refusals").await
        ),
        (200, 0)
    );
    site.ok("moderate c deindex 2").await;
    set_on_index(&site, &index, "index.default_pipeline", Value::Null).await;

    let proxy = Proxy::before(&mut site).await;
    proxy.decide(|body| {
        if body.contains("\"name\"") {
            Fate::Answer(413)
        } else {
            Fate::Forward
        }
    });
    site.fails("sync", 1, "stay queued").await;
    assert_eq!(site.documents("c").await.len(), 199);
    proxy.heal();
    site.ok("sync").await;
    site.ok("reprocess c").await;
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_column_of_a_new_type_is_the_mappings_fault_and_a_refresh_replaces_the_index() {
    let site = live(KETTLES, "on_schema_change = 'stop'").await;
    let former = live_index(&site).await;
    site.sql("ALTER TABLE t ALTER n TYPE text; UPDATE t SET n = 'many' WHERE id <= 20")
        .await;
    site.fails("sync", 1, "freshet refresh c").await;
    assert_eq!(site.documents("c").await.len(), 200);
    site.ok("refresh c").await;
    assert_eq!(site.documents("c").await["1"]["n"], "many");
    site.fails("sync", 1, &former).await;
    site.engine("DELETE", &former, Value::Null).await;
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_replaced_table_is_loud() {
    let site = live(KETTLES, "on_schema_change = 'stop'").await;
    site.sql("CREATE TABLE copy (LIKE t INCLUDING ALL); INSERT INTO copy TABLE t; DROP TABLE t; ALTER TABLE copy RENAME TO t").await;
    site.ok("triggers install c").await;
    site.sql("UPDATE t SET name = 'edited' WHERE id < 3").await;
    site.fails("sync", 1, "is no longer the table").await;
    assert!(
        site.ok("status")
            .await
            .contains("2 edits did not reach the live index")
    );
    site.ok("refresh c").await;
    assert_healthy(&site).await;
}

#[tokio::test]
async fn doctor_names_the_setting_that_stops_writes() {
    let site = kettles().await;
    let index = live_index(&site).await;
    for block in ["index.blocks.write", "index.blocks.read_only_allow_delete"] {
        set_on_index(&site, &index, block, json!(true)).await;
        site.fails("doctor", 1, block).await;
        set_on_index(&site, &index, block, Value::Null).await;
    }
    let before = site.documents("c").await;
    site.ok("doctor").await;
    assert_eq!(site.documents("c").await, before);
    site.sql(&format!(
        "ALTER DATABASE {} SET default_transaction_read_only = on",
        site.name
    ))
    .await;
    site.fails("doctor", 1, "default_transaction_read_only")
        .await;
}
