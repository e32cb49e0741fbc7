//! Columns are added, dropped, renamed, retyped and rewritten.

use super::{NO_RUN, REFRESH, REPROCESS, assert_followed, follows, notices};
use crate::support::kettles::{KETTLES, kettles, live, name_of, settings};

const EDIT: &str = "UPDATE t SET name = name || '!' WHERE id IN (1, 150)";

#[tokio::test]
async fn a_column_of_a_new_type_gets_a_new_index_and_loses_no_document() {
    let site = kettles().await;
    follows(
        &site,
        "ALTER TABLE t ALTER n TYPE text; UPDATE t SET n = 'many' WHERE id <= 20",
        REFRESH,
    )
    .await;
    let documents = site.documents("c").await;
    assert_eq!(
        (documents.len(), &documents["1"]["n"]),
        (200, &"many".into())
    );
    assert_followed(&site, "UPDATE t SET n = 'few' WHERE id = 1").await;

    let said = "the column \"n\" of public.t has another type; the index needs another mapping; starting a refresh";
    assert!(site.ok("status").await.contains(said));
    assert!(notices(&site).contains("has another type"));
}

#[tokio::test]
async fn columns_come_and_go_and_several_steps_cause_one_rebuild() {
    let site = kettles().await;
    follows(
        &site,
        "ALTER TABLE t ADD colour text DEFAULT 'red'",
        REFRESH,
    )
    .await;
    assert_eq!(site.documents("c").await["7"]["colour"], "red");
    for step in [
        "RENAME colour TO shade",
        "DROP n",
        "ADD size int",
        "ALTER id TYPE bigint",
    ] {
        site.sql(&format!("ALTER TABLE t {step}; {EDIT}")).await;
    }
    follows(&site, "DELETE FROM t WHERE id = 2", REFRESH).await;
    assert_followed(&site, "UPDATE t SET size = 1 WHERE id = 3").await;
}

#[tokio::test]
async fn values_that_change_with_no_write_are_reprocessed_in_place() {
    let site = live(
        &format!(
            "{KETTLES}; CREATE TYPE stock AS ENUM ('few', 'many'); CREATE DOMAIN stocks AS stock[];
             ALTER TABLE t ADD stock stocks DEFAULT '{{few}}', ADD m int DEFAULT 5;
             CREATE FUNCTION priced(n int) RETURNS int LANGUAGE sql RETURN n * 2"
        ),
        "fields.price = 'priced(id)'",
    )
    .await;
    for migration in [
        "ALTER TABLE t ALTER n TYPE int USING n + 1",
        "ALTER TYPE stock RENAME VALUE 'few' TO 'some'",
        "ALTER TABLE t RENAME n TO was_n; ALTER TABLE t RENAME m TO n; ALTER TABLE t RENAME was_n TO m",
        "ALTER TABLE t DROP n; ALTER TABLE t ADD n int DEFAULT 9",
        "CREATE OR REPLACE FUNCTION priced(n int) RETURNS int LANGUAGE sql RETURN n * 3",
    ] {
        site.ok("search c kettle").await;
        assert_eq!(site.redis_keys("rescache:").await.len(), 1);
        follows(&site, migration, REPROCESS).await;
        assert_eq!(site.redis_keys("rescache:").await.len(), 0);
    }
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn what_no_document_shows_causes_no_run_and_is_never_published() {
    let sql = format!(
        "{KETTLES}; CREATE TYPE stock AS ENUM ('few'); ALTER TABLE t ADD stock stock DEFAULT 'few'"
    );
    let site = live(&sql, "columns = ['id', 'name', 'stock']").await;
    for migration in [
        "VACUUM FULL t",
        "ALTER TABLE t ADD password text DEFAULT 'hunter' || random(); UPDATE t SET name = 'new' WHERE id = 1",
        "ALTER TABLE t ALTER name SET NOT NULL, ALTER name SET DEFAULT '', ALTER name TYPE varchar",
        "VACUUM FULL t",
        "CLUSTER t USING t_pkey; CREATE INDEX ON t (name); ANALYZE t",
        "ALTER TABLE t ALTER n TYPE text; ALTER TABLE t DROP n",
        "ALTER TYPE stock ADD VALUE 'many'",
    ] {
        follows(&site, migration, NO_RUN).await;
    }
    assert!(!format!("{:?}", site.documents("c").await).contains("hunter"));
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_renamed_key_is_loud_until_its_setting_follows_and_nothing_is_lost() {
    let site = live(KETTLES, "key = 'id'").await;
    site.sql("ALTER TABLE t RENAME id TO number; DELETE FROM t WHERE number = 1")
        .await;
    site.sql("UPDATE t SET name = 'edited' WHERE number = 2")
        .await;
    site.fails("sync", 2, "change line 2 (`collections.c = ")
        .await;
    site.fails("doctor", 1, "has no column \"id\"").await;
    assert_eq!(site.documents("c").await.len(), 200);

    site.configure(&settings("key = 'number'"));
    follows(&site, "", REFRESH).await;
    assert_eq!(
        (name_of(&site, 1).await.is_null(), name_of(&site, 2).await),
        (true, "edited".into())
    );
    assert_followed(&site, "DELETE FROM t WHERE number = 3").await;
}

#[tokio::test]
async fn a_new_column_that_looks_like_a_secret_is_left_out_and_reported_once() {
    let site = live(
        &format!("{KETTLES}; ALTER TABLE t ADD api_key text DEFAULT 'old'"),
        "",
    )
    .await;
    follows(
        &site,
        "ALTER TABLE t ADD password_hash text DEFAULT 'new'",
        NO_RUN,
    )
    .await;
    follows(
        &site,
        "ALTER TABLE t ADD colour text DEFAULT 'red'",
        REFRESH,
    )
    .await;
    let document = &site.documents("c").await["1"];
    assert_eq!([&document["api_key"], &document["colour"]], ["old", "red"]);
    assert!(document.get("password_hash").is_none());
    assert_eq!(notices(&site).matches("password_hash").count(), 1);
    assert!(site.ok("doctor").await.contains("password_hash"));

    site.edit_settings(
        "table = 't'",
        "table = 't', columns = ['name', 'password_hash']",
    );
    follows(&site, "", REFRESH).await;
    assert_eq!(site.documents("c").await["1"]["password_hash"], "new");
}
