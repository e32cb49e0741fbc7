//! Triggers are dropped, disabled and removed, and their own functions queue what the general ones
//! do.

use super::{NO_RUN, REPROCESS, SWAP, assert_followed, follows};
use crate::support::Site;
use crate::support::kettles::{KETTLES, kettles, live, settings, use_own_role};

const EDIT: &str = "UPDATE t SET name = name || '!' WHERE id IN (1, 150)";
const OWN_FUNCTIONS: &str = "pg_proc WHERE proname ~ '^queue_[0-9a-f]{16}$'";

#[tokio::test]
async fn triggers_that_are_dropped_or_disabled_are_renewed_and_made_up_for() {
    let site = kettles().await;
    for migration in [
        format!("DROP TRIGGER \"freshet:c:0:update\" ON t; {EDIT}"),
        format!("ALTER TABLE t DISABLE TRIGGER USER; {EDIT}"),
        format!("ALTER TABLE t DISABLE TRIGGER ALL; {EDIT}; ALTER TABLE t ENABLE TRIGGER ALL"),
    ] {
        site.stand_ins.record().purges.clear();
        follows(&site, &migration, REPROCESS).await;
        assert!(
            site.stand_ins
                .purged()
                .contains(&"https://api.example/c/150".to_owned())
        );
    }
    assert!(
        site.ok("status")
            .await
            .contains("the triggers of public.t were missing or had been changed; renewed them")
    );
    assert_followed(&site, EDIT).await;
    assert_eq!(site.count(OWN_FUNCTIONS).await, 4);
}

#[tokio::test]
async fn triggers_that_the_user_removed_stay_away() {
    let site = kettles().await;
    site.ok("triggers remove c").await;
    follows(&site, "", NO_RUN).await;
    follows(&site, &SWAP.replace("ROWS", "true"), &["refresh"]).await;
    assert_eq!(
        site.count("pg_trigger WHERE tgname LIKE 'freshet:%'").await,
        0
    );
    assert_eq!(site.count(OWN_FUNCTIONS).await, 0);

    site.sql(EDIT).await;
    site.ok("triggers install c").await;
    assert!(site.ok("doctor").await.contains("writes went unseen"));
    follows(&site, "", REPROCESS).await;
}

#[tokio::test]
async fn a_write_in_a_replica_session_is_queued() {
    let rows =
        format!("{KETTLES}; CREATE TABLE gone (id int); CREATE TABLE note (id int, body text)");
    let site = live(
        &rows,
        "deleted_table = 'gone', include.note = { on.id = 'id', value = 'body' }",
    )
    .await;
    let as_replica = |writes: &str| {
        format!("BEGIN; SET LOCAL session_replication_role = replica; {writes}; COMMIT")
    };
    let writes = format!(
        "{EDIT}; INSERT INTO t VALUES (900, 'new', 1); DELETE FROM t WHERE id = 2; UPDATE t SET id = 901 WHERE id = 3;
         INSERT INTO gone VALUES (4); INSERT INTO note VALUES (5, 'a'), (6, 'b'); UPDATE note SET id = 7 WHERE id = 6"
    );
    assert_followed(&site, &as_replica(&writes)).await;
    // A function that no longer fits its table still queues.
    site.sql("ALTER TABLE note ADD unseen int").await;
    site.sql(&as_replica("UPDATE note SET body = 'edited'"))
        .await;
    assert_eq!(site.count("freshet.related_changes").await, 2);
    assert_followed(&site, &as_replica("TRUNCATE note, gone")).await;
}

/// What each statement queues, as one text.
async fn queued_by(site: &Site, statements: &[&str]) -> Vec<String> {
    let queued = "
        SELECT concat(
            (SELECT string_agg(entry, '; ' ORDER BY entry) FROM (
                SELECT concat_ws(' ', source, lane, purge, key) FROM freshet.changes, unnest(keys) key
                UNION SELECT 'purge ' || unnest(identifiers) FROM freshet.changes WHERE purge
                UNION SELECT 'join ' || unnest(join_values) FROM freshet.related_changes) entries (entry)),
            (SELECT string_agg(reason, '; ') FROM freshet.missed_writes))";
    let mut all = Vec::new();
    for statement in statements {
        let transaction = site.begin(statement).await;
        let text: String = transaction.value(queued, &[]).await.unwrap();
        all.push(format!("{statement}: {text}"));
        transaction.script("ROLLBACK").await.unwrap();
    }
    all
}

#[tokio::test]
async fn own_functions_queue_what_the_general_ones_do_whatever_the_session_has_set() {
    let rows = r#"
        CREATE TABLE t (day date, id int, slug text, name text, "odd '$1"" name" int, seen int, unseen int, PRIMARY KEY (day, id));
        INSERT INTO t SELECT '2020-01-31', g, 's' || g, 'kettle', g, 0, 0 FROM generate_series(1, 1200) g;
        CREATE UNIQUE INDEX ON t (slug);
        CREATE TABLE note (id int, weight float8, unseen int); INSERT INTO note SELECT g / 2, 0.1, 0 FROM generate_series(2, 1200) g;
        CREATE SCHEMA sly;
        CREATE FUNCTION sly.record_image_ne(record, record) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN false; END'"#;
    let more = r#"key = ['day', 'id'], identifier = 'slug', columns = ['name', 'seen', "odd '$1\" name"], quiet_columns = ['seen'], include.note = { on.id = 'id', value = 'weight' }"#;
    let site = live(rows, more).await;
    site.sql("INSERT INTO freshet.tasks VALUES ('c', 's2', '', '', '[]', '')")
        .await;
    site.ok("triggers install c").await;

    let mut statements = Vec::new();
    for rows in ["id = 0", "id = 1", "id = 2", "id <= 3", "true"] {
        for write in [
            "UPDATE t SET name = 'edited'",
            "UPDATE t SET seen = 1",
            "UPDATE t SET unseen = 1",
            r#"UPDATE t SET "odd '$1"" name" = NULL"#,
            "UPDATE t SET id = -id",
            "UPDATE t SET slug = NULL",
            "DELETE FROM t",
            "INSERT INTO t SELECT day + 1, id FROM t",
            "UPDATE note SET weight = 0.1000001",
            "UPDATE note SET unseen = 1",
            "UPDATE note SET id = NULL",
            "DELETE FROM note",
            "INSERT INTO note SELECT id FROM t",
        ] {
            let session = "SET LOCAL DateStyle = 'German'; SET LOCAL extra_float_digits = -15; \
                SET LOCAL search_path = sly, pg_catalog, public";
            statements.push(format!("{session}; {write} WHERE {rows}"));
        }
    }
    statements.push("UPDATE note SET weight = 2 WHERE id = 600".into());
    statements.push("UPDATE note SET unseen = 2 WHERE id = 600".into());
    let statements = Vec::from_iter(statements.iter().map(String::as_str));
    let by_own = queued_by(&site, &statements).await;
    assert!(
        by_own[13].ends_with("purge s1; t 1 t 2020-01-31|1"),
        "{}",
        by_own[13]
    );

    site.sql(
        "DO $$ DECLARE definition text; BEGIN
             FOR definition IN SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgname ~ '^freshet:.*(insert|update|delete)$' LOOP
                 EXECUTE regexp_replace(replace(definition, 'CREATE', 'CREATE OR REPLACE'), 'queue_[0-9a-f]{16}',
                     CASE WHEN definition ~ 'freshet:c:r' THEN 'queue_related' ELSE 'queue_rows' END);
             END LOOP;
         END $$",
    )
    .await;
    for (own, general) in by_own.iter().zip(queued_by(&site, &statements).await) {
        assert_eq!(*own, general);
    }
}

#[tokio::test]
async fn a_function_plans_no_query_anew_and_leaves_the_sessions_settings_alone() {
    let site = kettles().await;
    let writes = "UPDATE t SET n = 0 WHERE id = 1; UPDATE t SET n = 0 WHERE id < 9; INSERT INTO t VALUES (900);
        DELETE FROM t WHERE id = 900; UPDATE t SET n = 0 WHERE false";
    let transaction = site
        .begin(&format!("SET LOCAL track_functions = pl; {writes}"))
        .await;
    let calls = "SELECT coalesce(sum(calls), 0)::int8 FROM pg_stat_xact_user_functions WHERE funcname = 'changed_rows_query'";
    assert_eq!(transaction.value::<i64>(calls, &[]).await.unwrap(), 0);

    transaction
        .script("SET LOCAL work_mem = '5MB'; INSERT INTO t SELECT generate_series(1000, 2500)")
        .await
        .unwrap();
    assert_eq!(transaction.value::<i64>(calls, &[]).await.unwrap(), 1);
    assert_eq!(
        transaction
            .value::<String>("SHOW work_mem", &[])
            .await
            .unwrap(),
        "5MB"
    );
}

#[tokio::test]
async fn a_backfill_under_outdated_triggers_uses_up_no_transaction_id_of_its_own() {
    let site = kettles().await;
    site.sql(
        "ALTER TABLE t ADD colour text;
         DO $$ BEGIN FOR number IN 1..100 LOOP UPDATE t SET colour = 'red' WHERE id = number; END LOOP; END $$",
    )
    .await;
    assert_eq!(site.count("freshet.changes WHERE purge").await, 100);
    assert_eq!(
        site.count("(SELECT DISTINCT xmin::text FROM freshet.changes) writers")
            .await,
        1
    );
}

#[tokio::test]
async fn a_write_with_a_lock_timeout_passes_while_the_queue_is_locked() {
    let site = kettles().await;
    let rebuilding = site.begin("REINDEX TABLE freshet.changes").await;
    site.sql(
        "BEGIN; SET LOCAL lock_timeout = 20; UPDATE t SET name = 'edited' WHERE id = 1; COMMIT",
    )
    .await;
    rebuilding.commit().await.unwrap();
    follows(&site, "", NO_RUN).await;
}

#[tokio::test]
async fn triggers_that_still_work_hold_up_no_rebuild_while_the_table_is_busy() {
    let site = kettles().await;
    site.sql("ALTER TABLE t ADD colour text DEFAULT 'red'")
        .await;
    let backfill = site
        .begin("UPDATE t SET colour = 'blue' WHERE id = 1")
        .await;
    follows(&site, "", &["refresh"]).await;
    backfill.commit().await.unwrap();
    assert_followed(&site, EDIT).await;
}

#[tokio::test]
async fn a_role_that_can_create_no_function_gets_the_general_ones() {
    let mut site = Site::empty().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    site.ok("migrate").await;
    let grants = "GRANT SELECT, TRIGGER ON t TO ROLE; GRANT USAGE ON SCHEMA freshet TO ROLE;
        GRANT ALL ON ALL TABLES IN SCHEMA freshet TO ROLE; GRANT ALL ON ALL SEQUENCES IN SCHEMA freshet TO ROLE;
        GRANT ALL ON ALL FUNCTIONS IN SCHEMA freshet TO ROLE";
    use_own_role(&mut site, grants).await;
    for command in ["triggers install c", "refresh c"] {
        site.ok(command).await;
    }
    assert_eq!(site.count(OWN_FUNCTIONS).await, 0);
    follows(
        &site,
        &format!("ALTER TABLE t DISABLE TRIGGER USER; {EDIT}"),
        REPROCESS,
    )
    .await;
    assert_followed(&site, EDIT).await;
}
