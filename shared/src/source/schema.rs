//! What a collection's source looks like, as a value. Reading it touches only the catalog.

use anyhow::Result;

use super::expression_tables::{self, Expression};
use super::node::Node;
use super::routes::{Routes, Watch};
use super::shown::ShownColumns;
use super::withheld::{self, Withheld};
use super::{ModerationTable, Table, fields};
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
    pub(super) routes: Routes,
    /// Of the collection's own table.
    pub(crate) shown: ShownColumns,
    pub(super) sensitive_table: Option<ModerationTable>,
    pub(super) deindexed_table: Option<ModerationTable>,
    /// The setting `filter`, as a query can have it.
    pub(super) filter: Option<String>,
    pub(super) expressions: Vec<Expression>,
    pub(super) withheld: Vec<Withheld>,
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
    /// Its field's name or, for a fixed column, that of the table's column.
    pub name: String,
    pub sql: String,
    pub cell_type: CellType,
}

impl SourceSchema {
    /// Refuses settings that name what `table` or a moderation table does not have.
    pub async fn read(session: &Session, collection: &Collection, table: Table) -> Result<Self> {
        let mut root = Node::read(session, table, &collection.table, collection.contents()).await?;
        let withheld = withheld::withhold(session, collection, &mut root).await?;
        let mut schema = Self::of_root(collection, &root)?;
        schema.withheld = withheld;
        schema.routes = Routes::read(session, collection, &root, &schema.key).await?;
        schema.sensitive_table =
            ModerationTable::find(session, collection, Aspect::Sensitive).await?;
        schema.deindexed_table =
            ModerationTable::find(session, collection, Aspect::Deindexed).await?;
        Ok(schema)
    }

    /// The related tables whose writes must be queued.
    pub(crate) fn watches(&self) -> &[Watch] {
        &self.routes.watches
    }

    /// Their OIDs.
    pub(crate) fn included_views(&self) -> &[u32] {
        &self.routes.views
    }

    /// With no routes, and no moderation tables.
    pub(super) fn of_root(collection: &Collection, root: &Node) -> Result<Self> {
        let table = root.table.clone();
        let key = table.key(&collection.key)?;
        let identifier = table.key(&collection.identifier)?;
        collection
            .shape
            .check_key(&collection.key, key.key_type())?;
        let selection = match collection.shape.fixed_columns() {
            Some(fixed) => select_fixed(&table, fixed)?,
            None => fields::select(collection, root)?,
        };

        let mut shown = ShownColumns::of_node(root, collection.contents());
        shown.add(&key.column_names());
        shown.add(&identifier.column_names());
        shown.add_named_in(collection.filter.as_deref().unwrap_or_default(), &table);
        let score_column = collection
            .popularity
            .as_ref()
            .map(|popularity| &popularity.score_column);
        shown.add(score_column.filter(|column| table.has(column)).as_slice());

        let routes = Routes::default();
        Ok(Self {
            table,
            key,
            identifier,
            selection,
            routes,
            shown,
            sensitive_table: None,
            deindexed_table: None,
            filter: collection.filter.as_ref().map(|sql| root.bind(sql)),
            expressions: expression_tables::expressions(collection, root),
            withheld: Vec::new(),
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
