//! What a collection's source looks like, as a value. Reading it touches only the catalog.

use anyhow::Result;

use super::fields::{self, CastTypes};
use super::{ModerationTable, SchemaDiff, Table};
use crate::document::cell::{CellType, FixedColumn};
use crate::document::columns::Field;
use crate::key::KeySpec;
use crate::postgres::Session;
use crate::settings::Collection;
use crate::store::decisions::Aspect;

/// Every table that a collection's documents are made from, at one moment.
///
/// All SQL that reads the source follows from this value and the settings, with no further look at
/// the database.
pub struct SourceSchema {
    pub(super) table: Table,
    pub(super) key: KeySpec,
    pub(super) identifier: KeySpec,
    pub(super) selection: Selection,
    pub(super) sensitive_table: Option<ModerationTable>,
    pub(super) deindexed_table: Option<ModerationTable>,
}

/// What the document's shape takes from the table.
#[derive(Default)]
pub(super) struct Selection {
    pub columns: Vec<SelectedColumn>,
    /// One for each column, or none where the shape has fixed columns.
    pub fields: Vec<Field>,
}

/// One value that the shape is given.
pub(super) struct SelectedColumn {
    /// The table's column that it comes from.
    pub name: String,
    pub sql: String,
    pub cell_type: CellType,
}

impl SourceSchema {
    /// Refuses settings that name what `table` or a moderation table does not have.
    pub async fn read(session: &Session, collection: &Collection, table: Table) -> Result<Self> {
        let cast_types = CastTypes::read(session, collection, &table).await?;
        let mut schema = Self::of_table(collection, table, &cast_types)?;
        schema.sensitive_table =
            ModerationTable::find(session, collection, Aspect::Sensitive).await?;
        schema.deindexed_table =
            ModerationTable::find(session, collection, Aspect::Deindexed).await?;
        Ok(schema)
    }

    /// How the columns of the collection's table differ in `later`.
    pub fn diff(&self, later: &Self) -> SchemaDiff {
        SchemaDiff::between(&self.table.column_types(), &later.table.column_types())
    }

    /// With no moderation tables.
    pub(super) fn of_table(
        collection: &Collection,
        table: Table,
        cast_types: &CastTypes,
    ) -> Result<Self> {
        let key = table.key(&collection.key)?;
        let identifier = table.key(&collection.identifier)?;
        collection
            .shape
            .check_key(&collection.key, key.key_type())?;
        let selection = match collection.shape.fixed_columns() {
            Some(fixed) => select_fixed(&table, fixed)?,
            None => fields::select(collection, &table, cast_types)?,
        };
        Ok(Self {
            table,
            key,
            identifier,
            selection,
            sensitive_table: None,
            deindexed_table: None,
        })
    }
}

fn select_fixed(table: &Table, fixed: Vec<FixedColumn>) -> Result<Selection> {
    let mut selection = Selection::default();
    for FixedColumn {
        name,
        conversion,
        cell_type,
        if_missing,
    } in fixed
    {
        let sql = match if_missing {
            Some(fallback) if !table.has(name) => fallback.to_owned(),
            _ => table.sql(name)? + conversion,
        };
        selection.columns.push(SelectedColumn {
            name: name.to_owned(),
            sql,
            cell_type,
        });
    }
    Ok(selection)
}
