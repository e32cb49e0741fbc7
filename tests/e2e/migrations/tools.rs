//! Real tools: Alembic migrates, and `pg_dump` and `psql` restore.

use tokio::process::Command;

use super::{REPROCESS, assert_followed, follows, latest_run, runs_after};
use crate::support::kettles::{go_live, kettles, name_of, settings};
use crate::support::{Site, in_checkout, until, variable};

async fn run(command: &mut Command) {
    let output = command.output().await.unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Runs one of Postgres's programs on the site's database and its file `dump.sql`.
async fn on_the_dump(site: &Site, program: &str, arguments: &[&str]) {
    let mut command = Command::new(format!(
        "{}/{program}",
        variable("FRESHET_TEST_POSTGRES_PROGRAMS")
    ));
    command.current_dir(site.folder.path()).args(arguments);
    run(command.args(["--file", "dump.sql", &site.variables["DATABASE_URL"]])).await;
}

async fn dump(site: &Site, arguments: &[&str]) {
    on_the_dump(site, "pg_dump", &[&["--clean"], arguments].concat()).await;
}

async fn restore(site: &Site) {
    on_the_dump(site, "psql", &["-Xq", "-v", "ON_ERROR_STOP=1"]).await;
}

async fn alembic(site: &Site, arguments: [&str; 2]) {
    let mut command = Command::new(variable("FRESHET_TEST_ALEMBIC"));
    command
        .current_dir(in_checkout("tests/fixtures/alembic"))
        .args(arguments);
    command
        .env("DATABASE_URL", &site.variables["DATABASE_URL"])
        .env("PYTHONDONTWRITEBYTECODE", "1");
    run(&mut command).await;
}

#[tokio::test]
async fn alembic_migrates_up_and_down_with_no_step_of_ours_between() {
    let site = Site::empty().await;
    alembic(&site, ["upgrade", "create"]).await;
    site.configure(&settings(""));
    go_live(&site).await;
    let before = latest_run(&site).await;
    let mut follower = site.spawn("sync --follow");

    alembic(&site, ["upgrade", "head"]).await;
    until("the last revision shows", async || {
        site.documents("c").await["7"]["stock"] == "scarce"
    })
    .await;
    assert_eq!(runs_after(&site, &before).await, ["refresh"]);
    site.assert_in_step("c").await;

    alembic(&site, ["downgrade", "create"]).await;
    until("the first revision shows", async || {
        site.documents("c").await["7"]["cents"] == 700
    })
    .await;
    follower.kill().await.unwrap();
    site.ok("sync").await;
    assert_followed(&site, "UPDATE t SET cents = 1 WHERE id = 1").await;
}

#[tokio::test]
async fn an_older_dump_of_the_table_alone_can_be_restored_after_a_migration() {
    let site = kettles().await;
    dump(&site, &["--table", "t"]).await;
    follows(&site, "ALTER TABLE t ADD colour text", &["refresh"]).await;
    restore(&site).await;
    follows(&site, "", &["refresh"]).await;
    assert_followed(&site, "DELETE FROM t WHERE id = 3").await;
}

#[tokio::test]
async fn an_index_that_is_ahead_of_a_restored_dump_is_taken_back() {
    let site = kettles().await;
    dump(&site, &[]).await;
    follows(&site, "UPDATE t SET name = 'later' WHERE id = 1; INSERT INTO t VALUES (900); DELETE FROM t WHERE id = 2", &[]).await;

    restore(&site).await;
    follows(&site, "", REPROCESS).await;
    assert_eq!(name_of(&site, 1).await, "kettle 1");
    assert!(
        site.ok("status")
            .await
            .contains("the database was restored")
    );
    assert_followed(&site, "DELETE FROM t WHERE id = 3").await;
}
