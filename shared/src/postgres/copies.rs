//! Tells a copy of schema `freshet` that cannot be used as it is. It only reads Postgres.

use anyhow::Result;

use super::Session;
use crate::refused;

/// The number of a migration, and a table or a function that first exists with it. The newest is
/// first, and a new migration needs a line here.
const FIRST_OBJECTS: [(usize, &str); 8] = [
    (15, "log_captures"),
    (14, "vectors"),
    (13, "make_way_for_id"),
    (12, "schedules"),
    (11, "captures"),
    (10, "related_changes"),
    (9, "leases"),
    (8, "progress"),
];

/// The number of migrations whose objects the schema has, whatever it has recorded. It is 0 for a
/// schema that no release made.
pub(super) async fn migrations_in_effect(session: &Session) -> Result<usize> {
    let sql = "
        SELECT relname::text FROM pg_class WHERE relnamespace = to_regnamespace('freshet')
        UNION SELECT proname::text FROM pg_proc WHERE pronamespace = to_regnamespace('freshet')";
    let names: Vec<String> = session.column(sql, &[]).await?;
    let newest = FIRST_OBJECTS
        .iter()
        .find(|(_, object)| names.iter().any(|name| name == object));
    Ok(newest.map_or(0, |(number, _)| *number))
}

/// Refuses a database that receives schema `freshet` from another. A row written here could have
/// the key of one that arrives, and that would stop the application's subscription.
pub(super) async fn refuse_subscriber(session: &Session) -> Result<()> {
    let sql = "
        SELECT quote_ident(subname) FROM pg_subscription
        WHERE subenabled AND oid IN (
            SELECT srsubid FROM pg_subscription_rel JOIN pg_class ON pg_class.oid = srrelid
            WHERE relnamespace = to_regnamespace('freshet'))";
    let Some(name) = session.column::<String>(sql, &[]).await?.pop() else {
        return Ok(());
    };
    Err(refused!(
        "this database receives schema freshet through the subscription {name}, and a write here \
         could stop that; point DATABASE_URL at the publisher or, once the application has switched, \
         run `DROP SUBSCRIPTION {name}` or `ALTER SUBSCRIPTION {name} DISABLE`"
    ))
}
