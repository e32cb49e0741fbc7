//! The subquery that gives an included table's rows as JSON. Pure.
//!
//! Each level calls its own table `t`, so that `fields` and `filter` read the same at any depth.
//! The parent's join values reach it through a small subquery called `freshet_parent`.

use super::Table;
use super::aggregate::Aggregate;
use super::join::Join;
use super::node::Included;
use crate::postgres::quote_name;
use crate::settings::Include;

/// `shown` is the JSON of one row. The result is that, NULL, or an array.
pub(super) fn subquery(included: &Included, shown: &str) -> String {
    let mut query = rows(included, shown);
    if !included.is_to_one {
        query += &format!(" ORDER BY {}", fixed_order(included, shown));
    }
    match (included.is_list, included.settings.limit) {
        (false, _) => format!("({query} LIMIT 1)"),
        (true, Some(limit)) => format!("to_json(ARRAY({query} LIMIT {limit}))"),
        (true, None) => format!("to_json(ARRAY({query}))"),
    }
}

/// The value of the aggregate over the included rows.
pub(super) fn aggregated(included: &Included, aggregate: &Aggregate) -> String {
    let columns = aggregate.select_list();
    let mut query = rows(included, &columns);
    let limit = included.settings.limit;
    if aggregate.may_depend_on_order() || limit.is_some() {
        query += &format!(
            " ORDER BY {}",
            fixed_order(included, &format!("ROW({columns})"))
        );
    }
    if let Some(limit) = limit {
        query += &format!(" LIMIT {limit}");
    }
    format!(
        "SELECT ({}\n) FROM ({query}) {}",
        aggregate.sql, aggregate.alias
    )
}

/// A query for `shown` of each included row, in any order.
fn rows(included: &Included, shown: &str) -> String {
    let settings = &included.settings;
    let table = &included.node.table.name;
    let names = Vec::from_iter(
        (0..included.join.child_columns.len()).map(|place| format!("freshet_{place}")),
    );
    let pairs = included.join.child_columns.iter().zip(&names);
    let is_joined =
        pairs.map(|(column, name)| format!("t.{} = freshet_parent.{name}", quote_name(column)));
    let mut query = format!(
        "SELECT {shown} FROM ({}) freshet_parent ({}) JOIN {table} t ON {}",
        join_values(included),
        names.join(", "),
        Vec::from_iter(is_joined).join(" AND ")
    );
    if let Some(filter) = &settings.filter {
        query += &format!(" WHERE ({}\n)", included.node.bind(filter));
    }
    query
}

/// `order_by`: a column, a column after `-` to descend, or SQL.
pub(super) fn order_terms(table: &Table, settings: &Include) -> Vec<String> {
    let term = |written: &String| match written.strip_prefix('-') {
        _ if table.has(written) => format!("t.{}", quote_name(written)),
        Some(column) if table.has(column) => format!("t.{} DESC", quote_name(column)),
        _ => format!("{written}\n"),
    };
    settings.order_by.iter().map(term).collect()
}

/// The columns of the table called `alias`, as a list.
pub(super) fn column_list(alias: &str, columns: &[String]) -> String {
    Vec::from_iter(
        columns
            .iter()
            .map(|column| format!("{alias}.{}", quote_name(column))),
    )
    .join(", ")
}

/// A query for the values that the included rows must have. In it, `t` is still the parent.
fn join_values(included: &Included) -> String {
    let Some(link) = &included.link else {
        return format!("SELECT {}", column_list("t", &included.join.parent_columns));
    };
    let Join {
        parent_columns,
        child_columns,
    } = &link.join;
    let mut links = link.table.name.clone();
    if let Some(filter) = &link.filter {
        let mut columns = [child_columns.as_slice(), &included.join.parent_columns].concat();
        columns.sort();
        columns.dedup();
        let columns = column_list("t", &columns);
        links = format!("(SELECT {columns} FROM {links} t WHERE ({filter}\n))");
    }
    format!(
        "SELECT {} FROM {links} link WHERE ({}) = ({})",
        column_list("link", &included.join.parent_columns),
        column_list("link", child_columns),
        column_list("t", parent_columns)
    )
}

/// Ties are broken by the key or, with none, by what is shown. A document so depends on no plan.
fn fixed_order(included: &Included, shown: &str) -> String {
    let mut terms = order_terms(&included.node.table, &included.settings);
    terms.push(match included.key_columns.as_slice() {
        [] => format!("{shown}::text COLLATE \"C\""),
        key => column_list("t", key),
    });
    terms.join(", ")
}
