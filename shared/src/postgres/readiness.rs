//! What the command asks of schema `freshet` beyond `migrate`'s own checks. It only reads Postgres.

use anyhow::Result;

use super::{Session, copies, migrate};

/// Whether the schema has the tables that the commands need and belongs to no installation, as
/// after a dump with no rows.
pub async fn is_usable_without_rows(session: &Session) -> Result<bool> {
    let has_tables = copies::migrations_in_effect(session).await? >= migrate::NEEDED;
    Ok(has_tables && migrate::applied(session).await? == 0)
}

/// Fails unless the schema has all that `serve` needs.
pub async fn check_servable(session: &Session) -> Result<()> {
    migrate::require_writable(session, migrate::NEEDED_TO_SERVE).await
}
