//! The settings change, name what is gone, or say that nothing is to be followed.

use super::{
    NO_RUN, REFRESH, REPROCESS, assert_followed, follows, latest_run, notices, runs_after,
};
use crate::support::kettles::{KETTLES, kettles, live, live_index, name_of, settings};
use crate::support::{Broker, Site};

const EDIT: &str = "UPDATE t SET name = name || '!' WHERE id IN (1, 150)";

#[tokio::test]
async fn changed_settings_are_followed_with_the_terms_that_the_index_has() {
    let mut site = kettles().await;
    site.sql("UPDATE t SET name = 'water jug' WHERE id = 50")
        .await;
    site.configure(&settings("filter = 'n > 20'"));
    site.fails("doctor", 1, "the settings changed").await;
    // Another machine, with no list of its own.
    let elsewhere = tempfile::tempdir().unwrap();
    site.set("FRESHET_STATE_DIR", elsewhere.path().to_str().unwrap());
    let list = site.set("SENSITIVE_TERMS_URL", "");
    follows(&site, "", REPROCESS).await;
    assert_eq!(site.documents("c").await.len(), 180);
    site.set("SENSITIVE_TERMS_URL", &list);

    site.configure(&settings("filter = 'n > 20', columns = ['name']"));
    follows(&site, "", REFRESH).await;
    site.configure(&settings(
        "filter = 'n > 20', columns = ['name'], index.shards = 2",
    ));
    follows(&site, "", NO_RUN).await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_filter_that_leaves_few_rows_meets_the_size_check() {
    let site = kettles().await;
    site.configure(&settings("filter = 'n > 190'"));
    site.fails("sync", 1, "--allow-smaller-index").await;
    assert_eq!(site.documents("c").await.len(), 200);
    site.ok("promote c --allow-smaller-index").await;
    assert_followed(&site, "DELETE FROM t WHERE id = 199").await;
}

#[tokio::test]
async fn another_key_adds_no_second_document_to_the_old_index() {
    let site = live(&format!("{KETTLES}; CREATE UNIQUE INDEX ON t (name)"), "").await;
    site.configure(&settings("key = 'name', on_schema_change = 'stop'"));
    site.ok("triggers install c").await;
    site.sql(EDIT).await;
    site.fails("sync", 1, "another key").await;
    assert_eq!(site.documents("c").await.len(), 200);
    site.configure(&settings("key = 'name'"));
    follows(&site, "", REFRESH).await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_write_under_older_settings_is_made_up_for() {
    let site = kettles().await;
    let older = Broker::new(&site);
    site.configure(&settings("filter = 'n > 20'"));
    follows(&site, "", REPROCESS).await;
    site.sql(EDIT).await;
    let ordinary = freshet_shared::message::Urgency::Ordinary;
    batch_indexer::changes::drain_all(&older.call(), ordinary)
        .await
        .unwrap();
    assert_eq!(name_of(&site, 1).await, "kettle 1!");
    follows(&site, "", REPROCESS).await;
}

#[tokio::test]
async fn a_setting_that_names_what_is_gone_holds_up_only_its_own_changes() {
    let site = Site::empty().await;
    site.sql(&format!(
        "{KETTLES}; CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u TABLE t"
    ))
    .await;
    let sections = "[collections.c]\ntable = 't'\ncolumns = ['name', 'n']\nfilter = 'n > 0'\n\
        [collections.other]\ntable = 'u'\ncolumns = ['n']";
    site.configure_with_sections("", sections);
    for command in [
        "migrate",
        "triggers install c",
        "triggers install other",
        "refresh c",
        "refresh other",
    ] {
        site.ok(command).await;
    }
    site.sql(&format!(
        "ALTER TABLE t RENAME n TO amount; {EDIT}; UPDATE u SET n = 0 WHERE id = 1"
    ))
    .await;
    for _ in 0..2 {
        let printed = site
            .fails("sync", 2, "(`columns = ['name', 'n']`) and line ")
            .await;
        assert!(
            printed.contains("(`filter = 'n > 0'`)") && !printed.contains("['n']"),
            "{printed}"
        );
    }
    assert_eq!(notices(&site).matches("has no column").count(), 1);
    assert_eq!(
        site.json("status").await["collections"]["c"]["backlog"]["changes"],
        2
    );
    site.assert_in_step("other").await;
    site.ok("moderate c deindex 7").await;
    assert!(name_of(&site, 7).await.is_null());

    let sections = sections.replace("'name', 'n'", "'name', 'amount'");
    site.configure_with_sections("", &sections);
    site.fails("sync", 2, "(`filter = 'n > 0'`)").await;
    site.configure_with_sections("", &sections.replace("n > 0", "amount > 0"));
    follows(&site, "", REFRESH).await;
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn stop_only_reports() {
    let site = live(KETTLES, "on_schema_change = 'stop'").await;
    let (index, before) = (live_index(&site).await, latest_run(&site).await);
    site.sql("ALTER TABLE t ALTER n TYPE int USING n + 1").await;
    for command in ["sync", "sync", "doctor"] {
        site.fails(
            command,
            1,
            "was rewritten; on_schema_change is \"stop\", so run `freshet reprocess c`",
        )
        .await;
    }
    assert_eq!(notices(&site).matches("was rewritten").count(), 1);
    assert_eq!(
        (
            live_index(&site).await,
            runs_after(&site, &before).await.len()
        ),
        (index, 0)
    );
    site.ok("reprocess c").await;
    assert_followed(&site, EDIT).await;

    site.sql("ALTER TABLE t DISABLE TRIGGER USER").await;
    site.fails("sync", 1, "go unseen").await;
    assert_eq!(site.count("pg_trigger WHERE tgenabled = 'D'").await, 5);
}

#[tokio::test]
async fn an_index_that_the_user_holds_or_asked_for_is_left_to_the_user() {
    let site = kettles().await;
    site.sql("CREATE TABLE staged (LIKE t INCLUDING ALL); INSERT INTO staged TABLE t")
        .await;
    site.ok("refresh c --table staged --hold").await;
    follows(&site, EDIT, NO_RUN).await;
    site.sql("ALTER TABLE t ADD colour text").await;
    site.fails("sync", 1, "would discard the held index").await;

    let before = latest_run(&site).await;
    site.sql("DROP TABLE t; ALTER TABLE staged RENAME TO t")
        .await;
    site.ok("sync").await;
    site.ok("promote c").await;
    site.ok("sync").await;
    assert_eq!(runs_after(&site, &before).await, NO_RUN);
    assert_followed(&site, EDIT).await;
}
