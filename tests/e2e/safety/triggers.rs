//! No trigger fails a statement of the application's, and what one could not queue is made up for
//! or reported.

use super::{
    KETTLES, PARTITIONED, assert_healthy, go_live, kettles, live, name_of, settings, use_own_role,
};
use crate::support::Site;

/// A table of the same database, reached as if it were another's.
async fn create_foreign_partition(site: &Site) {
    site.sql(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE TABLE far (id int, name text, n int);
         DO $$ BEGIN EXECUTE format('CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname %L)',
             '127.0.0.1', current_setting('port'), '{}'); END $$;
         DO $$ BEGIN EXECUTE format('CREATE USER MAPPING FOR CURRENT_USER SERVER own OPTIONS (user %L)', current_user); END $$;
         CREATE FOREIGN TABLE remote PARTITION OF t FOR VALUES FROM (300) TO (400) SERVER own OPTIONS (table_name 'far')",
        site.name
    ))
    .await;
}

#[tokio::test]
async fn an_update_of_a_table_with_a_generated_column_is_queued() {
    let site = kettles().await;
    // Virtual columns came with Postgres 18, where `make test-newest` runs this.
    let is_18 = site
        .text("SELECT current_setting('server_version_num')::int >= 180000")
        .await
        == "true";
    site.sql(&format!(
        "ALTER TABLE t ADD twice int GENERATED ALWAYS AS (n * 2) {}",
        if is_18 { "VIRTUAL" } else { "STORED" }
    ))
    .await;
    site.ok("refresh c").await;
    site.sql("UPDATE t SET n = 50 WHERE id = 1").await;
    assert_eq!(site.count("freshet.changes").await, 1);
    site.ok("sync").await;
    assert_eq!(site.documents("c").await["1"]["twice"], 100);
}

#[tokio::test]
async fn a_partition_that_freshet_may_not_read_is_truncated_and_the_index_follows() {
    let mut site = Site::empty().await;
    site.sql(PARTITIONED).await;
    site.configure(&settings(""));
    use_own_role(
        &mut site,
        "GRANT SELECT ON t TO ROLE; GRANT TRIGGER ON t, low, high TO ROLE",
    )
    .await;
    go_live(&site).await;
    site.sql("TRUNCATE low").await;
    site.fails("doctor", 1, "could not be queued").await;
    site.ok("sync").await;
    assert_eq!(site.documents("c").await.len(), 100);
    assert!(
        site.stand_ins
            .purged()
            .contains(&"https://api.example/c/7".to_owned())
    );
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_truncate_under_an_older_snapshot_misses_no_row() {
    let site = kettles().await;
    let old = site.session().await;
    old.script("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        .await
        .unwrap();
    site.sql("INSERT INTO t VALUES (900, 'later', 1)").await;
    site.ok("sync").await;
    old.script("TRUNCATE t; COMMIT").await.unwrap();
    site.ok("sync").await;
    assert_eq!(site.documents("c").await.len(), 0);
}

#[tokio::test]
async fn triggers_are_installed_on_all_of_the_tables_or_on_none() {
    let mut site = Site::empty().await;
    site.sql(&PARTITIONED.replace(" PRIMARY KEY", "")).await;
    site.configure(&settings(""));
    create_foreign_partition(&site).await;
    use_own_role(&mut site, "GRANT SELECT, TRIGGER ON t, low TO ROLE").await;
    site.ok("migrate").await;
    let ours = "pg_trigger WHERE tgname LIKE 'freshet:%'";
    assert_ne!(site.run("triggers install c", b"").await.status, 0);
    assert_eq!(site.count(ours).await, 0);
    site.fails("triggers install c", 2, "remote is a foreign table")
        .await;
    site.sql("INSERT INTO t VALUES (350, 'far', 1); DROP FOREIGN TABLE remote")
        .await;
    site.fails("triggers install c", 1, "public.high").await;
    assert_eq!(site.count(ours).await, 0);
}

#[tokio::test]
async fn a_foreign_partition_that_comes_later_takes_writes_after_one_sync_which_is_loud() {
    let site = live(
        &format!(
            "{}; CREATE INDEX ON low (id)",
            PARTITIONED.replace(" PRIMARY KEY", "")
        ),
        "",
    )
    .await;
    create_foreign_partition(&site).await;
    site.fails("sync", 1, "remote is a foreign table").await;
    site.sql("INSERT INTO t VALUES (350, 'far', 1); UPDATE t SET name = 'all'; DROP FOREIGN TABLE remote").await;
    site.ok("triggers install c").await;
    site.ok("sync").await;
    assert_eq!(name_of(&site, 1).await, "all");
}

#[tokio::test]
async fn a_table_that_inherits_is_indexed_and_followed() {
    let site = kettles().await;
    site.sql("CREATE TABLE child () INHERITS (t); INSERT INTO child VALUES (900, 'heir', 1)")
        .await;
    site.fails("doctor", 1, "public.child go unseen").await;
    site.ok("sync").await;
    assert_eq!(name_of(&site, 900).await, "heir");
    site.sql("UPDATE child SET name = 'edited'; UPDATE t SET n = 2 WHERE id = 900")
        .await;
    assert_eq!(
        site.texts("SELECT source FROM freshet.changes").await,
        ["t", "t"]
    );
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_write_through_the_parent_of_the_indexed_table_is_followed() {
    let site = live(
        &format!("{KETTLES}; CREATE TABLE goods (id int, name text); ALTER TABLE t INHERIT goods"),
        "",
    )
    .await;
    site.sql("UPDATE goods SET name = 'edited' WHERE id = 1; DELETE FROM goods WHERE id = 2")
        .await;
    assert_healthy(&site).await;
}

#[tokio::test]
async fn whatever_is_renamed_dropped_or_revoked_the_writes_pass_and_are_made_up_for() {
    let mut site = Site::empty().await;
    site.sql(&format!("{KETTLES}; CREATE TABLE gone (id int)"))
        .await;
    site.configure(&settings("deleted_table = 'gone'"));
    use_own_role(&mut site, "GRANT ALL ON t, gone TO ROLE").await;
    go_live(&site).await;
    let faults = [
        (
            "ALTER TABLE t RENAME id TO number; ALTER TABLE gone RENAME id TO number",
            "ALTER TABLE t RENAME number TO id; ALTER TABLE gone RENAME number TO id",
        ),
        (
            "REVOKE INSERT ON freshet.changes FROM ROLE",
            "GRANT INSERT ON freshet.changes TO ROLE",
        ),
        (
            "REVOKE ALL ON freshet.tasks, freshet.decisions FROM ROLE",
            "GRANT ALL ON freshet.tasks, freshet.decisions TO ROLE",
        ),
        (
            "ALTER TABLE freshet.changes RENAME TO moved",
            "ALTER TABLE freshet.moved RENAME TO changes",
        ),
        (
            "ALTER TABLE freshet.changes RENAME lane TO moved",
            "ALTER TABLE freshet.changes RENAME moved TO lane",
        ),
        (
            "ALTER TABLE freshet.changes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
            "ALTER TABLE freshet.changes DISABLE ROW LEVEL SECURITY",
        ),
    ];
    for (round, (fault, fix)) in (1..).zip(faults) {
        site.sql(&fault.replace("ROLE", &site.name)).await;
        site.sql(&format!(
            "UPDATE t SET name = 'round {round}' WHERE n = 1; DELETE FROM t WHERE n = 10{round}; INSERT INTO t VALUES (90{round}, 'new', 0);
             INSERT INTO gone VALUES (5{round})"
        ))
        .await;
        site.sql(&fix.replace("ROLE", &site.name)).await;
        assert!(
            site.ok("status").await.contains("could not be queued"),
            "{fault}"
        );
        site.ok("sync").await;
        site.assert_in_step("c").await;
    }
    assert_healthy(&site).await;

    site.sql("ALTER SCHEMA freshet RENAME TO moved; UPDATE t SET n = 0; DELETE FROM gone; TRUNCATE t; ALTER SCHEMA moved RENAME TO freshet").await;
}

#[tokio::test]
async fn single_writes_use_up_no_transaction_id_of_their_own() {
    let site = kettles().await;
    site.sql("DO $$ BEGIN FOR number IN 1..100 LOOP UPDATE t SET n = 0 WHERE id = number; END LOOP; END $$").await;
    assert_eq!(
        site.count("(SELECT DISTINCT xmin::text FROM freshet.changes) writers")
            .await,
        1
    );
}

#[tokio::test]
async fn the_scoring_trigger_stops_no_migration_and_fails_no_write() {
    let site = Site::with_works(20, "").await;
    site.ok("popularity image --setup --trigger").await;
    for migration in [
        "ALTER TABLE image ALTER provider TYPE text",
        "ALTER TABLE image_popularity_metrics RENAME TO moved",
        "ALTER TABLE image DROP standardized_popularity",
        "ALTER TABLE image DROP meta_data",
    ] {
        site.sql(&format!("{migration}; INSERT INTO image (license, provider) VALUES ('by', 'flickr'); UPDATE image SET provider = 'met'")).await;
    }
    assert_eq!(site.count("image").await, 24);
}

#[tokio::test]
async fn every_job_works_under_a_publication_of_all_tables() {
    let site = Site::with_works(
        150,
        "defaults.text_features = ['title']\ndefaults.pool.min_per_topic = 3",
    )
    .await;
    site.sql("CREATE PUBLICATION everything FOR ALL TABLES")
        .await;
    let deindex = format!("moderate image deindex {}", site.identifier(1).await);
    for command in [
        "triggers install image",
        "refresh image",
        "popularity image",
        "pool fill image",
        &deindex,
        "reprocess image --force",
        "refresh image",
        "refresh image",
        "verify image",
    ] {
        site.ok(command).await;
    }
    let without_identity =
        "pg_class WHERE relnamespace = 'freshet'::regnamespace AND relkind = 'r' AND relreplident <> 'f'
                            AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)";
    assert_eq!(site.count(without_identity).await, 0);
}
