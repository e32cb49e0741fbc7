//! Nothing holds up a deindex, and the newer decision stands.

use serde_json::Value;

use super::{KETTLES, assert_healthy, kettles, live, name_of};
use crate::support::Site;

async fn with_a_table_of_deindexed() -> Site {
    live(
        &format!("{KETTLES}; CREATE TABLE gone (id int PRIMARY KEY); INSERT INTO gone VALUES (1)"),
        "deleted_table = 'gone'",
    )
    .await
}

#[tokio::test]
async fn an_older_decision_that_commits_later_does_not_win() {
    let site = with_a_table_of_deindexed().await;
    let older = site
        .begin("DELETE FROM gone WHERE id = 1; INSERT INTO gone VALUES (2)")
        .await;
    for command in ["moderate c deindex 1", "moderate c restore 2", "sync"] {
        site.ok(command).await;
    }
    older.commit().await.unwrap();
    assert!(
        !site.ok("preview c").await.contains("\"kettle 1\""),
        "it shows before the next sync"
    );
    site.fails("doctor", 1, "not yet in").await;
    assert_healthy(&site).await;
    assert_eq!(
        (name_of(&site, 1).await, name_of(&site, 2).await),
        (Value::Null, "kettle 2".into())
    );
    assert_eq!(site.texts("TABLE gone").await, ["1"]);
}

#[tokio::test]
async fn a_later_statement_of_that_transaction_is_the_newer_decision() {
    let site = with_a_table_of_deindexed().await;
    let open = site.begin("INSERT INTO gone VALUES (9)").await;
    site.ok("moderate c deindex 2").await;
    open.script("DELETE FROM gone WHERE id = 2").await.unwrap();
    open.commit().await.unwrap();
    assert_healthy(&site).await;
    assert_eq!(name_of(&site, 2).await, "kettle 2");
}

#[tokio::test]
async fn no_migration_holds_up_a_deindex() {
    let site = kettles().await;
    let faults = [
        ("ALTER TABLE t ADD seen circle", "ALTER TABLE t DROP seen"),
        (
            "ALTER TABLE t RENAME name TO title",
            "ALTER TABLE t RENAME title TO name",
        ),
        (
            "ALTER TABLE t RENAME id TO number",
            "ALTER TABLE t RENAME number TO id",
        ),
        (
            "ALTER TABLE t RENAME TO moved; ALTER TABLE moved ADD seen circle",
            "ALTER TABLE moved DROP seen; ALTER TABLE moved RENAME TO t",
        ),
    ];
    for (id, (fault, fix)) in (8..).zip(faults) {
        site.sql(fault).await;
        if id > 8 {
            // A restore needs the row. It waits in the same lane, ahead of the deindex.
            let restored = site
                .run(&format!("moderate c restore {}", id - 1), b"")
                .await;
            assert!(
                restored.status != 0 && restored.stderr.contains("stay queued"),
                "{fault}: {}",
                restored.stderr
            );
        }
        site.ok(&format!("moderate c deindex {id}")).await;
        assert_eq!(name_of(&site, id).await, Value::Null, "{fault}");
        assert!(
            site.stand_ins
                .purged()
                .contains(&format!("https://api.example/c/{id}"))
        );
        site.sql(fix).await;
        assert_healthy(&site).await;
    }
}

#[tokio::test]
async fn a_moderation_table_that_is_locked_or_refuses_the_row_holds_up_no_deindex() {
    let site = with_a_table_of_deindexed().await;
    let lock = site.begin("LOCK gone").await;
    site.ok("moderate c deindex 2").await;
    assert_eq!(name_of(&site, 2).await, Value::Null);
    lock.commit().await.unwrap();

    site.sql("ALTER TABLE gone ADD CONSTRAINT not_three CHECK (id <> 3)")
        .await;
    site.fails("moderate c deindex 3 4", 1, "not_three").await;
    site.fails("sync", 1, "not_three").await;
    assert_eq!(
        (
            site.documents("c").await.len(),
            site.texts("TABLE gone ORDER BY 1").await
        ),
        (196, ["1", "2", "4"].map(String::from).into())
    );
    site.sql("ALTER TABLE gone DROP CONSTRAINT not_three").await;
    assert_healthy(&site).await;
    assert_eq!(site.count("gone").await, 4);
}
