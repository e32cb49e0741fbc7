//! How each table under an included view is joined to the view's parent. It reads only the catalog.

use anyhow::Result;

use super::Table;
use super::join::{self, Join};
use crate::postgres::Session;
use crate::settings::BaseTable;
use crate::usage;

/// A table, and its join from the one before it.
#[derive(Clone)]
pub(super) struct Joined {
    pub table: Table,
    pub join: Join,
}

/// For each of `base_tables`, the tables from the view's parent to it. One that has neither `key`
/// nor `on` is reached by its foreign key with another.
pub(super) async fn ways(
    session: &Session,
    to_view: &Join,
    base_tables: &[BaseTable],
) -> Result<Vec<Vec<Joined>>> {
    let mut ways = Vec::new();
    let mut further = Vec::new();
    for base in base_tables {
        let table = Table::require(session, &base.table).await?;
        if base.key.is_empty() && base.on.is_empty() {
            further.push(table);
            continue;
        }
        let join = Join {
            parent_columns: to_view.parent_columns.clone(),
            child_columns: columns_for_the_join(&table, base, &to_view.child_columns)?,
        };
        ways.push(vec![Joined { table, join }]);
    }
    while let Some(first) = further.first().cloned() {
        let mut new_ways = Vec::new();
        let mut unreached = Vec::new();
        for table in further {
            let found = ways_by_foreign_key(session, &ways, &table).await?;
            if found.is_empty() {
                unreached.push(table);
            }
            new_ways.extend(found);
        }
        if new_ways.is_empty() {
            return Err(usage!(
                "no foreign key joins {} to another of base_tables; give it `key`, its column for \
                 the join, or list the tables between it and one that has such a column",
                first.name
            ));
        }
        ways.extend(new_ways);
        further = unreached;
    }
    Ok(ways)
}

/// Where several foreign keys fit, the view may use any, so each is followed.
async fn ways_by_foreign_key(
    session: &Session,
    known: &[Vec<Joined>],
    table: &Table,
) -> Result<Vec<Vec<Joined>>> {
    let keys = table.foreign_keys(session).await?;
    let mut ways = Vec::new();
    for way in known {
        let end = way.last().expect("a way has one table or more");
        for choice in join::choices(&keys, end.table.oid, table.oid) {
            let mut longer = way.clone();
            longer.push(Joined {
                table: table.clone(),
                join: choice.join,
            });
            ways.push(longer);
        }
    }
    Ok(ways)
}

/// The columns of a table under an included view that hold `view_columns`, in that order.
fn columns_for_the_join(
    table: &Table,
    base: &BaseTable,
    view_columns: &[String],
) -> Result<Vec<String>> {
    let otherwise = format!(
        "if it has none, write only {{ table = {:?} }}, and its foreign key with another of \
         base_tables is followed",
        base.table
    );
    let mut columns = Vec::new();
    for view_column in view_columns {
        let column = match base.on.get(view_column) {
            Some(column) => column,
            None if view_columns.len() == 1 && !base.key.is_empty() => &base.key,
            None => {
                return Err(usage!(
                    "base_tables does not say which column of {} holds the view's {view_column:?}; \
                     write `on = {{ view_column = \"its_column\" }}`, with each column of the join; {otherwise}",
                    table.name
                ));
            }
        };
        let column = table.column(column).map_err(|error| {
            usage!("{error}; name its column that holds the view's {view_column:?} or, {otherwise}")
        })?;
        columns.push(column.name.clone());
    }
    Ok(columns)
}
