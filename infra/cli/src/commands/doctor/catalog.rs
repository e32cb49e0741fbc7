//! What `doctor` asks of Postgres itself. It reads only settings and the catalog.

use anyhow::Result;
use freshet_shared::postgres::Session;
use freshet_shared::source::Table;

pub async fn is_standby(session: &Session) -> Result<bool> {
    session.value("SELECT pg_is_in_recovery()", &[]).await
}

pub async fn is_read_only(session: &Session) -> Result<bool> {
    session
        .value("SELECT current_setting('transaction_read_only')::bool", &[])
        .await
}

pub async fn may_insert_and_delete(session: &Session, table: &Table) -> Result<bool> {
    let sql = "SELECT has_table_privilege($1, 'INSERT') AND has_table_privilege($1, 'DELETE')";
    session.value(sql, &[&table.oid]).await
}
