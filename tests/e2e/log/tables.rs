//! What the log does not show is refused at the start, or noticed later and made up for.

use super::OnLog;
use crate::migrations::{REPROCESS, assert_followed, follows, notices};
use crate::support::kettles::{KETTLES, go_live, settings};

/// The statement that a message gives between backticks.
fn statement_in(message: &str) -> &str {
    let mut parts = message.split('`');
    parts.find(|part| part.starts_with("ALTER TABLE")).unwrap()
}

#[tokio::test]
async fn a_table_that_the_log_cannot_serve_is_refused_with_the_statement_that_mends_it() {
    let site = OnLog::empty().await;
    site.sql("CREATE TABLE t (id int PRIMARY KEY, name text)")
        .await;
    site.ok("migrate").await;
    for (table, more_settings, cause) in [
        (
            "UNLOGGED TABLE u (id int PRIMARY KEY)",
            "table = 'u'",
            "is unlogged",
        ),
        (
            "TABLE u (id int UNIQUE)",
            "table = 'u'",
            "no replica identity",
        ),
        (
            "TABLE u (id int PRIMARY KEY DEFERRABLE)",
            "table = 'u'",
            "not deferrable",
        ),
        (
            "TABLE u (id int PRIMARY KEY, sku text UNIQUE)",
            "table = 'u', key = 'sku'",
            "outside its replica identity",
        ),
        (
            "TABLE u (id int PRIMARY KEY, t_id int REFERENCES t)",
            "table = 't', include.u = {}",
            "\"t_id\"",
        ),
        (
            "TABLE u (id int)",
            "table = 't', deleted_table = 'u'",
            "public.u has no replica identity",
        ),
    ] {
        site.sql(&format!("CREATE {table}")).await;
        site.configure(&format!("collections.c = {{ {more_settings} }}"));
        site.fails("doctor", 1, cause).await;
        let refusal = site.fails("capture start c", 1, cause).await;
        assert_eq!(site.slots().await, 0);
        site.sql(statement_in(&refusal)).await;
        site.ok("capture start c").await;
        site.ok("capture stop c").await;
        site.sql("DROP TABLE u").await;
    }
    site.fails("triggers install c", 2, "capture start c").await;
}

#[tokio::test]
async fn a_fault_that_comes_later_is_loud_until_it_is_mended_and_then_made_up_for() {
    let site = OnLog::live(KETTLES, "").await;
    for (number, fault) in (1..).zip(["SET UNLOGGED", "DROP CONSTRAINT t_pkey"]) {
        site.sql(&format!("CREATE INDEX ON t (id); ALTER TABLE t {fault}"))
            .await;
        let refusal = site.fails("sync", 1, "ALTER TABLE public.t").await;
        site.sql(&format!(
            "DELETE FROM t WHERE id = {number}; UPDATE t SET id = -id WHERE id = 5{number}"
        ))
        .await;
        site.fails("sync", 1, "ALTER TABLE public.t").await;
        assert!(site.ok("status").await.contains("PROBLEM: public.t"));
        follows(&site, statement_in(&refusal), REPROCESS).await;
        assert_followed(&site, "UPDATE t SET n = n + 1 WHERE id = 9").await;
    }
}

#[tokio::test]
async fn a_fault_that_is_undone_before_the_next_reading_is_made_up_for() {
    let site = OnLog::empty().await;
    site.sql(&format!(
        "CREATE SCHEMA shop; SET LOCAL search_path = shop; {KETTLES}"
    ))
    .await;
    site.configure(&settings("").replace("'t'", "'shop.t'"));
    go_live(&site).await;
    for (migration, said) in [
        (
            "ALTER TABLE shop.t SET UNLOGGED; DELETE FROM shop.t WHERE id = 1; ALTER TABLE shop.t SET LOGGED",
            "or unlogged",
        ),
        (
            "ALTER TABLE shop.t DROP CONSTRAINT t_pkey; UPDATE shop.t SET id = 902 WHERE id = 2;
             ALTER TABLE shop.t ADD PRIMARY KEY (id)",
            "its key or its replica identity changed",
        ),
        (
            "ALTER TABLE shop.t RENAME TO u; DELETE FROM shop.u WHERE id = 3; ALTER TABLE shop.u RENAME TO t",
            "only by name",
        ),
        (
            "ALTER SCHEMA shop RENAME TO away; DELETE FROM away.t WHERE id = 4; ALTER SCHEMA away RENAME TO shop",
            "only by name",
        ),
        (
            "ALTER TABLE shop.t REPLICA IDENTITY NOTHING; DELETE FROM shop.t WHERE id = 5;
             ALTER TABLE shop.t REPLICA IDENTITY DEFAULT",
            "does not say which row",
        ),
    ] {
        site.stand_ins.record().notices.clear();
        follows(&site, migration, REPROCESS).await;
        assert!(notices(&site).contains(said), "{}", notices(&site));
    }
    assert_followed(
        &site,
        "GRANT SELECT ON shop.t TO PUBLIC; ANALYZE shop.t; DELETE FROM shop.t WHERE id = 6",
    )
    .await;
}

#[tokio::test]
async fn a_staged_table_is_followed_through_its_swap() {
    let site = OnLog::live(KETTLES, "").await;
    site.sql("CREATE TABLE staged (LIKE t INCLUDING ALL); INSERT INTO staged TABLE t")
        .await;
    site.ok("refresh c --table staged --hold").await;
    site.sql("UPDATE staged SET name = 'staged' WHERE id = 1")
        .await;
    site.ok("promote c").await;
    assert_eq!(site.documents("c").await["1"]["name"], "staged");
    site.sql("DROP TABLE t; ALTER TABLE staged RENAME TO t")
        .await;
    site.ok("sync").await;
    assert_followed(&site, "DELETE FROM t WHERE id = 2").await;
}
