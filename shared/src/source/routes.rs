//! The way back from a write to a related table to the keys of the documents that show it. Only
//! `Routes::read` reads the catalog.
//!
//! A trigger queues the written rows' own join values under a *watch*. Each *route* of that watch
//! is a condition that finds keys from those values, by the joins as they are now. That misses
//! nothing: where a row on the way has moved since, its own old and new values are queued too.

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::join::{self, Join};
use super::node::{Included, Node};
use super::related_sql::column_list;
use super::shown::ShownColumns;
use super::{Column, Table, TableKind, under_view};
use crate::key::{KeySpec, composite};
use crate::postgres::Session;
use crate::settings::{BaseTable, Collection};

/// A table whose writes queue the values of some columns.
pub(crate) struct Watch {
    /// Made from the table's name and those columns. Triggers have it in their names.
    pub id: String,
    pub table: Table,
    pub join_columns: Vec<String>,
    pub shown: ShownColumns,
    /// No document shows it but through a view.
    pub is_under_a_view: bool,
}

/// One way from a watch's values to keys.
pub struct Route {
    /// It stays the same while the settings do, and is stored with a change that is being paged.
    pub name: String,
    /// The id of the watch whose values it takes.
    pub watch: String,
    /// The table or view that has the keys.
    pub(super) table: String,
    pub(super) key: KeySpec,
    /// For a row `t` of that table, with the values as parameter 3.
    pub(super) condition: String,
    /// Set where it may not find a row that the write took out of a view. It is the condition for
    /// some row to have the value `freshet_value`.
    pub(super) misses_removed_rows: Option<String>,
}

/// Columns by which rows of a table are looked up.
pub(super) struct Lookup {
    pub table: Table,
    pub columns: Vec<String>,
}

/// All that follows from a collection's joins.
#[derive(Default)]
pub(super) struct Routes {
    pub watches: Vec<Watch>,
    pub routes: Vec<Route>,
    pub lookups: Vec<Lookup>,
    /// The OIDs of the included views.
    pub views: Vec<u32>,
}

/// One join on the way down from the collection's table.
#[derive(Clone, Copy)]
struct Step<'a> {
    join: &'a Join,
    child: &'a Table,
}

/// A table at the end of some steps.
struct Reached<'a> {
    name: String,
    steps: Vec<Step<'a>>,
    shown: ShownColumns,
    base_tables: &'a [BaseTable],
}

impl Routes {
    pub async fn read(
        session: &Session,
        collection: &Collection,
        root: &Node,
        key: &KeySpec,
    ) -> Result<Self> {
        let mut routes = Self::default();
        let mut all_reached = Vec::new();
        reach(root, "", &[], &mut all_reached);
        for reached in all_reached {
            routes
                .add_included(session, &root.table, key, reached)
                .await?;
        }
        for base in collection
            .base_tables
            .iter()
            .filter(|base| !base.on.is_empty())
        {
            routes
                .add_lookup_table(session, collection, &root.table, key, base)
                .await?;
        }
        Ok(routes)
    }

    async fn add_included(
        &mut self,
        session: &Session,
        root: &Table,
        key: &KeySpec,
        reached: Reached<'_>,
    ) -> Result<()> {
        let (last, above) = reached
            .steps
            .split_last()
            .expect("a table is reached by one step or more");
        self.add_lookup(
            above.last().map_or(root, |step| step.child),
            &last.join.parent_columns,
        );
        self.add_lookup(last.child, &last.join.child_columns);

        if last.child.kind == TableKind::View {
            self.views.push(last.child.oid);
        }
        let condition = reaches_values(&reached.steps)?;
        // Nothing stands in for a materialized view, since it does not change with its tables.
        if reached.base_tables.is_empty() || last.child.kind == TableKind::Materialized {
            let watch = self.add_watch(last.child, &last.join.child_columns, Some(reached.shown));
            self.add_route(&reached.name, &watch, root, key, &condition);
        }
        for way in under_view::ways(session, last.join, reached.base_tables).await? {
            let end = way.last().expect("a way has one table or more");
            let watch = self.add_watch(&end.table, &end.join.child_columns, None);
            if way.len() == 1 {
                self.add_route(&reached.name, &watch, root, key, &condition);
                continue;
            }
            let mut steps = above.to_vec();
            steps.extend(way.iter().map(|joined| Step {
                join: &joined.join,
                child: &joined.table,
            }));
            let joins = way
                .iter()
                .map(|joined| composite::join(&joined.join.parent_columns));
            let name = format!("{} by {}", reached.name, Vec::from_iter(joins).join(", "));
            self.add_route(&name, &watch, root, key, &reaches_values(&steps)?);
        }
        Ok(())
    }

    /// A row that left the view with the write is no longer found there. It is in a base table that
    /// has the key and the same join columns.
    async fn add_lookup_table(
        &mut self,
        session: &Session,
        collection: &Collection,
        view: &Table,
        key: &KeySpec,
        lookup: &BaseTable,
    ) -> Result<()> {
        let table = Table::require(session, &lookup.table).await?;
        let join = Join::from_setting(&lookup.on, view, &table)?;
        let step = Step {
            join: &join,
            child: &table,
        };
        let watch = self.add_watch(&table, &join.child_columns, None);
        let name = format!("by {}", composite::join(&join.parent_columns));
        let condition = has_value_in("$3", step)?;

        let mut is_known_somewhere = has_a_row(view, step)?;
        let mut finds_removed_rows = false;
        for base in collection
            .base_tables
            .iter()
            .filter(|base| base.on.is_empty())
        {
            let base_table = Table::require(session, &base.table).await?;
            let type_in = |table: &Table, column: &str| {
                table
                    .column(column)
                    .ok()
                    .map(|found| found.base_type.clone())
            };
            if join
                .parent_columns
                .iter()
                .all(|column| type_in(&base_table, column) == type_in(view, column))
            {
                let name = format!("{name} in {} by {}", base.table, base.key);
                self.add_route(
                    &name,
                    &watch,
                    &base_table,
                    &base_table.key(&base.key)?,
                    &condition,
                );
                self.add_lookup(&base_table, &join.parent_columns);
                is_known_somewhere += &format!(" OR {}", has_a_row(&base_table, step)?);
                // Without a foreign key, the columns may only happen to have the same names.
                let foreign_keys = base_table.foreign_keys(session).await?;
                let choices = join::choices(&foreign_keys, base_table.oid, table.oid);
                finds_removed_rows |= choices.iter().any(|choice| choice.join == join);
            }
        }

        let through_the_view = self.add_route(&name, &watch, view, key, &condition);
        through_the_view.misses_removed_rows = (!finds_removed_rows).then_some(is_known_somewhere);
        Ok(())
    }

    /// Returns its id. Routes that start at the same columns share a watch, and so one queued row.
    /// `shown` is `None` for a table under a view.
    fn add_watch(
        &mut self,
        table: &Table,
        join_columns: &[String],
        shown: Option<ShownColumns>,
    ) -> String {
        let is_under_a_view = shown.is_none();
        let shown = shown.unwrap_or(ShownColumns::All);
        let named = format!("{} {}", table.name, composite::join(join_columns));
        let id = format!("{:08x}", xxh3_64(named.as_bytes()) >> 32);
        match self.watches.iter_mut().find(|watch| watch.id == id) {
            Some(watch) => {
                watch.shown.merge(shown);
                watch.is_under_a_view &= is_under_a_view;
            }
            None => self.watches.push(Watch {
                id: id.clone(),
                table: table.clone(),
                join_columns: join_columns.to_vec(),
                shown,
                is_under_a_view,
            }),
        }
        id
    }

    fn add_route(
        &mut self,
        name: &str,
        watch: &str,
        table: &Table,
        key: &KeySpec,
        condition: &str,
    ) -> &mut Route {
        self.routes.push_mut(Route {
            name: name.to_owned(),
            watch: watch.to_owned(),
            table: table.name.clone(),
            key: key.clone(),
            condition: condition.to_owned(),
            misses_removed_rows: None,
        })
    }

    fn add_lookup(&mut self, table: &Table, columns: &[String]) {
        let is_known = self
            .lookups
            .iter()
            .any(|lookup| lookup.table.oid == table.oid && lookup.columns == columns);
        if !is_known && table.kind != TableKind::View {
            self.lookups.push(Lookup {
                table: table.clone(),
                columns: columns.to_vec(),
            });
        }
    }
}

/// Lists every table under `node`, link tables too.
fn reach<'a>(node: &'a Node, path: &str, above: &[Step<'a>], found: &mut Vec<Reached<'a>>) {
    for included in &node.includes {
        let name = format!("{path}{}", included.name);
        let mut steps = above.to_vec();
        if let Some(link) = &included.link {
            steps.push(Step {
                join: &link.join,
                child: &link.table,
            });
            let onward = included.join.parent_columns.iter().cloned();
            let mut shown = ShownColumns::Only(onward.collect());
            if let Some(sql) = &included.settings.through_filter {
                shown.add_named_in(sql, &link.table);
            }
            found.push(Reached {
                name: format!("{name} (through)"),
                steps: steps.clone(),
                shown,
                base_tables: &[],
            });
        }
        steps.push(Step {
            join: &included.join,
            child: &included.node.table,
        });
        let base_tables = &included.settings.base_tables;
        found.push(Reached {
            name: name.clone(),
            steps: steps.clone(),
            shown: shown_by(included),
            base_tables,
        });
        reach(&included.node, &format!("{name}."), &steps, found);
    }
}

fn shown_by(included: &Included) -> ShownColumns {
    let Included { settings, node, .. } = included;
    let mut shown = ShownColumns::of_node(node, settings.contents());
    shown.add(&included.join.child_columns);
    shown.add(&included.key_columns);
    let filter_and_order = settings.filter.iter().chain(&settings.order_by);
    for sql in filter_and_order.chain(&settings.aggregate) {
        shown.add_named_in(sql, &node.table);
    }
    shown
}

/// The condition for a row `t` of the first table to lead to one of the values in parameter 3.
fn reaches_values(steps: &[Step<'_>]) -> Result<String> {
    let (last, above) = steps.split_last().expect("there is one step or more");
    let mut condition = has_value_in("$3", *last)?;
    for Step { join, child } in above.iter().rev() {
        let parent_columns = column_list("t", &join.parent_columns);
        let child_columns = column_list("t", &join.child_columns);
        condition = format!(
            "({parent_columns}) IN (SELECT {child_columns} FROM {} t WHERE {condition})",
            child.name
        );
    }
    Ok(condition)
}

/// The condition for some row of `table` to be joined to the value `freshet_value`.
fn has_a_row(table: &Table, step: Step<'_>) -> Result<String> {
    let has_the_value = has_value_in("ARRAY[freshet_value]", step)?;
    Ok(format!(
        "EXISTS (SELECT FROM {} t WHERE {has_the_value})",
        table.name
    ))
}

/// The condition for a parent `t` to be joined to one of `values`, a text array as the child's
/// trigger spells it.
fn has_value_in(values: &str, step: Step<'_>) -> Result<String> {
    let parent_columns = column_list("t", &step.join.parent_columns);
    // As the join itself would. Any other collation finds the same rows, and would only lose an
    // index.
    let collate = |column: &Column| match &column.collation {
        Some(collation) if !column.is_deterministic => format!(" COLLATE {collation}"),
        _ => String::new(),
    };
    if let [only] = step.join.child_columns.as_slice() {
        let column = step.child.column(only)?;
        return Ok(format!(
            "{parent_columns} = ANY ({values}::{}[]{})",
            column.declared_type,
            collate(column)
        ));
    }
    let mut parts = Vec::new();
    for (position, name) in step.join.child_columns.iter().enumerate() {
        let column = step.child.column(name)?;
        let text = composite::part_sql("joined", position);
        parts.push(format!(
            "{text}::{}{}",
            column.declared_type,
            collate(column)
        ));
    }

    Ok(format!(
        "({parent_columns}) IN (SELECT {} FROM unnest({values}) joined)",
        parts.join(", ")
    ))
}
