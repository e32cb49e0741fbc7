//! Whether a row is marked as sensitive or deindexed, by the application's tables and by freshet's
//! own decisions. It reads those, and writes neither.

use anyhow::Result;

use super::Table;
use crate::key::KeySpec;
use crate::postgres::Session;
use crate::settings::Collection;
use crate::store::decisions::{self, Aspect};
use crate::store::unsettled_decisions;

/// A table of the application's that lists the identifiers which have one aspect: `mature_table`
/// or `deleted_table`.
pub struct ModerationTable {
    /// As the catalog has it.
    pub table: Table,
    identifier: KeySpec,
    aspect: Aspect,
}

impl ModerationTable {
    /// `None` where the settings name no table for the aspect. A named one must exist.
    pub async fn find(
        session: &Session,
        collection: &Collection,
        aspect: Aspect,
    ) -> Result<Option<Self>> {
        let Some(name) = aspect.host_table(collection) else {
            return Ok(None);
        };
        Self::new(Table::require(session, name).await?, collection, aspect).map(Some)
    }

    pub(super) fn new(table: Table, collection: &Collection, aspect: Aspect) -> Result<Self> {
        let identifier = table.key(&collection.identifier)?;
        Ok(Self {
            table,
            identifier,
            aspect,
        })
    }

    /// Those of `identifiers` that have the aspect. It does not read the collection's own table.
    pub async fn flagged_among(
        &self,
        session: &Session,
        collection: &Collection,
        identifiers: &[String],
    ) -> Result<Vec<String>> {
        let identifier = &self.identifier;
        let text = identifier.text();
        let values = identifier.cast_list("asked");
        let columns = identifier.column_list();
        let is_flagged = flag_sql(collection, Some(self), identifier, self.aspect);
        let sql = format!(
            "SELECT {text} FROM (SELECT {values} FROM unnest($1) asked) t ({columns}) WHERE \
             {is_flagged}"
        );
        session
            .column(&sql, &[&identifier.well_formed(identifiers)])
            .await
    }
}
/// The condition for a row to have the aspect.
pub(crate) fn flag_sql(
    collection: &Collection,
    host: Option<&ModerationTable>,
    identifier: &KeySpec,
    aspect: Aspect,
) -> String {
    format!(
        "({})",
        flag_conditions(collection, host, identifier, aspect).join(" OR ")
    )
}

/// A row has the aspect if any of these holds.
pub(super) fn flag_conditions(
    collection: &Collection,
    host: Option<&ModerationTable>,
    identifier: &KeySpec,
    aspect: Aspect,
) -> Vec<String> {
    let name = &collection.name;
    let Some(host) = host else {
        return vec![decisions::is_active_sql(name, &identifier.text(), aspect)];
    };
    let table = &host.table.name;
    let in_host_table = format!(
        "EXISTS (SELECT FROM {table} m WHERE {})",
        identifier.equals_columns_of("m")
    );
    // A decision hides its row even before the application's table shows it.
    let is_unsettled = unsettled_decisions::is_active_sql(name, &identifier.text(), aspect);
    vec![in_host_table, is_unsettled]
}
