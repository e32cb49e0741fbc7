//! What only the lowest and the newest Postgres can show.

use super::lines::assert_lines_are_read;
use super::{OnLog, OwnPostgres};
use crate::support::kettles::{KETTLES, assert_healthy};

#[tokio::test]
async fn the_lines_of_postgres_14_are_read_and_its_writes_are_followed() {
    let site = OnLog::on(OwnPostgres::started("FRESHET_TEST_POSTGRES_14_PROGRAMS")).await;
    assert_lines_are_read(&site).await;
    super::writes::assert_odd_keys_are_followed(&site).await;
}

#[tokio::test]
async fn the_slot_fails_over_and_a_virtual_column_is_followed_but_is_no_key() {
    let virtual_column =
        "ALTER TABLE t ADD twice int GENERATED ALWAYS AS (n * 2) VIRTUAL, REPLICA IDENTITY FULL";
    let site = OnLog::live(
        &format!("{KETTLES}; {virtual_column}"),
        "columns = ['name', 'twice']",
    )
    .await;
    assert_eq!(site.count("pg_replication_slots WHERE failover").await, 1);
    site.sql("UPDATE t SET n = 500 WHERE id = 1").await;
    assert_healthy(&site).await;
    assert_eq!(site.documents("c").await["1"]["twice"], 1000);

    site.configure("collections.d = { table = 't', key = 'twice' }");
    site.fails("capture start d", 1, "is virtual").await;
}
