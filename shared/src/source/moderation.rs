//! The SQL that says whether a work is `sensitive` or `deindexed`.

use anyhow::Result;

use super::{Key, Table};
use crate::postgres::{Session, quote_name, quote_text};
use crate::settings::Collection;

/// Whether the work is `sensitive` or `deindexed`: by the host's table for that, or else by freshet's own record.
pub async fn moderation_flag(
    session: &Session,
    collection: &Collection,
    identifier: &Key,
    aspect: &str,
) -> Result<String> {
    Ok(format!("({})", conditions(session, collection, identifier, aspect).await?.join(" OR ")))
}

/// The same by freshet's own record alone. With triggers, that follows the host's table.
pub fn recorded_flag(collection: &Collection, identifier: &str, aspect: &str) -> String {
    format!(
        "coalesce((SELECT d.active FROM freshet.decisions d WHERE d.collection = {} AND d.identifier = {identifier} \
         AND d.aspect = '{aspect}' ORDER BY d.decided_at DESC, d.active DESC LIMIT 1), false)",
        quote_text(&collection.name),
    )
}

/// The flag is set if any of these holds.
pub(super) async fn conditions(
    session: &Session,
    collection: &Collection,
    identifier: &Key,
    aspect: &str,
) -> Result<Vec<String>> {
    let recorded = recorded_flag(collection, &identifier.text(), aspect);
    let host_table = if aspect == "sensitive" { &collection.mature_table } else { &collection.deleted_table };
    let Some(name) = host_table else { return Ok(vec![recorded]) };
    let table = Table::require(session, name).await?;
    let column = quote_name(&table.column(&collection.identifier)?.name);
    let in_host_table = format!("EXISTS (SELECT FROM {} m WHERE m.{column} = {})", table.name, identifier.sql);

    // A decision hides its work even before the host's table shows it. The first test runs once, and spares each row the rest.
    let unsettled = format!(
        "SELECT FROM freshet.unsettled_decisions u WHERE u.collection = {} AND u.aspect = '{aspect}' AND u.active",
        quote_text(&collection.name)
    );
    let own = identifier.text();
    let is_unsettled = format!(
        "CASE WHEN EXISTS ({unsettled}) THEN EXISTS ({unsettled} AND u.identifier = {own}) AND {recorded} ELSE false END"
    );
    Ok(vec![in_host_table, is_unsettled])
}
