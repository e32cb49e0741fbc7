//! The tables that SQL in the settings reads, and whose writes nothing follows. It only has
//! Postgres plan that SQL.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::Value;

use super::aggregate;
use super::node::{Node, no_rows_of};
use super::shown::ShownColumns;
use super::{SourceQuery, Table, TableKind};
use crate::postgres::{self, Json, Session};
use crate::settings::{Collection, Contents};

/// SQL of the user's over one row.
pub(super) struct Expression {
    /// As the settings file names it.
    setting: String,
    sql: String,
    /// What follows `FROM` to give it its row.
    rows: String,
}

/// Each of `fields`, `filter`, `through_filter` and `aggregate`, at any depth.
pub(super) fn expressions(collection: &Collection, root: &Node) -> Vec<Expression> {
    let mut found = Vec::new();
    add_of_node(
        root,
        collection.contents(),
        &collection.filter,
        "",
        &mut found,
    );
    // Without a bracket it has neither a subquery nor a call.
    found.retain(|expression| expression.sql.contains('('));
    found
}

fn add_of_node(
    node: &Node,
    contents: Contents<'_>,
    filter: &Option<String>,
    prefix: &str,
    found: &mut Vec<Expression>,
) {
    let mut add = |setting: String, sql: &str| {
        found.push(Expression {
            setting,
            sql: node.bind(sql),
            rows: no_rows_of(&node.table),
        });
    };
    for (name, sql) in contents.fields {
        add(format!("{prefix}fields.{name}"), sql);
    }
    if let Some(sql) = filter {
        add(format!("{prefix}filter"), sql);
    }
    for included in &node.includes {
        let prefix = format!("{prefix}include.{}.", included.name);
        let settings = &included.settings;
        if let Some(link) = &included.link
            && let Some(sql) = &link.filter
        {
            found.push(Expression {
                setting: format!("{prefix}through_filter"),
                sql: sql.clone(),
                rows: no_rows_of(&link.table),
            });
        }
        if let Some(aggregate) = &included.aggregate {
            found.push(Expression {
                setting: format!("{prefix}aggregate"),
                sql: aggregate.sql.clone(),
                rows: aggregate::no_rows(&included.node, &aggregate.alias),
            });
        }
        add_of_node(
            &included.node,
            settings.contents(),
            &settings.filter,
            &prefix,
            found,
        );
    }
}

/// A sentence with its remedy for each. A table that is locked just now is passed over.
pub async fn unfollowed_tables(session: &Session, source: &SourceQuery) -> Result<Vec<String>> {
    let mut findings = Vec::new();
    for expression in &source.expressions {
        for table in tables_read_by(session, expression).await? {
            if !is_followed(session, source, expression, &table).await? {
                findings.push(describe(source, expression, &table));
            }
        }
    }
    Ok(findings)
}

fn describe(source: &SourceQuery, expression: &Expression, table: &Table) -> String {
    let name = &table.name;
    let remedy = match table.kind {
        TableKind::Plain | TableKind::Partitioned => format!(
            "add {{ table = {name:?}, key = \"ITS_COLUMN\" }} to base_tables, with its column that \
             holds the key of {}, or `include` it with the columns that are read",
            source.table.name
        ),
        _ => "`include` it, or run `freshet reprocess` after it changes".to_owned(),
    };
    format!(
        "{} reads {name}, whose changes nothing follows, so documents go stale; {remedy}",
        expression.setting
    )
}

/// A partition counts as its parent, and a view as the tables under it.
async fn tables_read_by(session: &Session, expression: &Expression) -> Result<Vec<Table>> {
    let Expression { sql, rows, .. } = expression;
    let explain = format!("EXPLAIN (VERBOSE, FORMAT JSON) SELECT ({sql}\n) FROM {rows}");
    let mut names = BTreeSet::new();
    let mut collect = |row: postgres::Row| {
        let Json(plan) = row.try_get(0)?;
        add_relations(&plan, &mut names);
        Ok(())
    };
    match session.each_row(&explain, &[], &mut collect).await {
        Err(error) if postgres::is_locked(&error) || postgres::is_wrong_statement(&error) => {}
        other => drop(other?),
    }
    let sql = "
        SELECT DISTINCT coalesce(pg_partition_root(found), found)::oid
        FROM unnest($1) name, to_regclass(name) found WHERE found::oid >= 16384 ORDER BY 1";
    let mut tables = Vec::new();
    for oid in session.column(sql, &[&Vec::from_iter(names)]).await? {
        tables.extend(Table::by_oid(session, oid).await?);
    }
    Ok(tables)
}

fn add_relations(plan: &Value, names: &mut BTreeSet<String>) {
    if let (Some(schema), Some(name)) = (plan["Schema"].as_str(), plan["Relation Name"].as_str()) {
        names.insert([schema, name].map(postgres::quote_name).join("."));
    }
    match plan {
        Value::Array(parts) => parts.iter().for_each(|part| add_relations(part, names)),
        Value::Object(parts) => parts.values().for_each(|part| add_relations(part, names)),
        _ => {}
    }
}

/// An include follows only the columns that it shows.
async fn is_followed(
    session: &Session,
    source: &SourceQuery,
    expression: &Expression,
    table: &Table,
) -> Result<bool> {
    for base in &source.collection.base_tables {
        if Table::find_oid(session, &base.table).await? == Some(table.oid) {
            return Ok(true);
        }
    }
    let read = ShownColumns::names_in(&expression.sql, table);
    let mut watches = source.routes.watches.iter();
    Ok(watches.any(|watch| {
        watch.table.oid == table.oid && read.iter().all(|column| watch.shown.contains(column))
    }))
}
