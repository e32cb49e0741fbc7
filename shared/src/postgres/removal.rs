//! Drops schema `freshet`, unless something of the user's would go with it. It touches only
//! Postgres.

use anyhow::Result;

use super::{Postgres, Session, migrate};
use crate::refused;

/// The tables, views, sequences, types and functions in the schema. The sequences of columns and the
/// triggers' own functions are left out.
const CONTENTS: &str = "
    SELECT relname::text FROM pg_class
    WHERE relnamespace = 'freshet'::regnamespace AND relkind IN ('r', 'p', 'v', 'm', 'f', 'c', 'S')
        AND NOT (relkind = 'S' AND EXISTS (
            SELECT FROM pg_depend
            WHERE classid = 'pg_class'::regclass AND objid = pg_class.oid AND deptype IN ('a', 'i')))
    UNION SELECT typname::text FROM pg_type
    WHERE typnamespace = 'freshet'::regnamespace AND typtype IN ('e', 'd', 'r')
    UNION SELECT proname::text FROM pg_proc
    WHERE pronamespace = 'freshet'::regnamespace AND proname !~ '^queue_[0-9a-f]{16}$'";

/// What lies outside the schema and depends on something in it, but for freshet's own triggers.
const DEPENDENTS: &str = "
    WITH inside AS MATERIALIZED (
        SELECT classid, objid FROM pg_depend
        WHERE refobjid >= 16384 AND deptype = 'n'
            AND (pg_identify_object(refclassid, refobjid, 0)).schema = 'freshet')
    SELECT DISTINCT pg_describe_object(classid, objid, 0)
    FROM inside, pg_identify_object_as_address(classid, objid, 0) address
    WHERE split_part(object_names[1], '.', 1) <> 'freshet'
        AND NOT (type = 'trigger' AND starts_with(object_names[3], 'freshet:'))";

/// Whether the database has the schema.
pub async fn has_schema(session: &Session) -> Result<bool> {
    let sql = "SELECT to_regnamespace('freshet') IS NOT NULL";
    session.value(sql, &[]).await
}

/// Refuses if dropping the schema would also drop something that freshet did not make.
pub async fn check_only_ours(session: &Session) -> Result<()> {
    let mut others: Vec<String> = session.column(DEPENDENTS, &[]).await?;
    for name in session.column::<String>(CONTENTS, &[]).await? {
        if !migrate::creates(&name) {
            others.push(format!("{name} in schema freshet"));
        }
    }
    if others.is_empty() {
        return Ok(());
    }
    Err(refused!(
        "freshet did not make these, and they would go with its schema: {}; drop or move them first",
        others.join(", ")
    ))
}

/// Remove the triggers first, so that this locks none of the application's tables.
pub async fn drop_schema(postgres: &Postgres) -> Result<()> {
    let attempt = || async move {
        let transaction = postgres.begin_giving_way().await?;
        check_only_ours(&transaction).await?;
        transaction.script("DROP SCHEMA freshet CASCADE").await?;
        transaction.commit().await
    };
    postgres.retry_while_locked(attempt).await
}
