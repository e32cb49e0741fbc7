//! What the server and the role need for a slot. It reads only the catalog.

use anyhow::Result;

use super::slot::NAME_SQL;
use crate::postgres::Session;
use crate::refused;

/// Refuses with everything that is missing, and the mend for each kind of server.
pub(super) async fn check(session: &Session) -> Result<()> {
    let sql = format!(
        "SELECT current_setting('wal_level') AS wal_level, quote_ident(current_user) AS role,
            EXISTS (
                SELECT FROM pg_roles
                WHERE rolname = current_user AND (rolreplication OR rolsuper)
                    OR rolname = 'rds_replication' AND pg_has_role(oid, 'USAGE')) AS may_replicate,
            current_setting('max_replication_slots')::int8 AS most_slots,
            (SELECT count(*) FROM pg_replication_slots WHERE slot_name <> {NAME_SQL}) AS other_slots"
    );
    let row = session.row(&sql, &[]).await?;
    let mut missing = Vec::new();

    let wal_level: &str = row.get("wal_level");
    if wal_level != "logical" {
        missing.push(format!(
            "wal_level is {wal_level}, and the log needs logical; run `ALTER SYSTEM SET wal_level = logical` \
             (on RDS, set rds.logical_replication to 1; on Cloud SQL, turn on cloudsql.logical_decoding), \
             and restart Postgres"
        ));
    }
    let role: &str = row.get("role");
    if !row.get::<_, bool>("may_replicate") {
        missing.push(format!(
            "the role {role} may not use a slot; run `ALTER ROLE {role} REPLICATION`, also on Cloud SQL \
             (on RDS, `GRANT rds_replication TO {role}`)"
        ));
    }
    let most_slots: i64 = row.get("most_slots");
    if row.get::<_, i64>("other_slots") >= most_slots {
        missing.push(format!(
            "no slot is free, since max_replication_slots is {most_slots}; drop one that is unused, or run \
             `ALTER SYSTEM SET max_replication_slots = {}` (on RDS, in the parameter group; on Cloud SQL, \
             as a flag), and restart Postgres",
            most_slots + 1
        ));
    }
    if missing.is_empty() {
        return Ok(());
    }
    Err(refused!("{}", missing.join("\n")))
}

/// Whether Postgres gives the slot up before its log fills the disk.
pub(super) async fn has_size_limit(session: &Session) -> Result<bool> {
    let sql = "SELECT current_setting('max_slot_wal_keep_size') <> '-1'";
    session.value(sql, &[]).await
}
