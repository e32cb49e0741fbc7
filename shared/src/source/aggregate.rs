//! An include's `aggregate`. It only has Postgres run that SQL on no rows.

use anyhow::Result;

use super::node::{Node, as_wrong_setting, declared_type};
use super::own_name;
use super::shown::ShownColumns;
use super::value_type::ValueType;
use crate::postgres::{Session, quote_name};
use crate::usage;

pub(super) struct Aggregate {
    /// The user's.
    pub sql: String,
    /// What that SQL calls a row.
    pub alias: String,
    /// The columns that it reads.
    pub columns: ShownColumns,
    pub value_type: ValueType,
}

impl Aggregate {
    pub async fn read(session: &Session, node: &Node, sql: &str) -> Result<Self> {
        let table = &node.table;
        let alias = own_name::spelling_in(sql, &node.own_name, |name| table.has(name));
        let alias = alias.unwrap_or("t").to_owned();
        let rows = no_rows(node, &alias);
        // Over no rows, only an aggregate gives a row.
        let query = format!(
            "SELECT pg_typeof(value)::text FROM (SELECT ({sql}\n) FROM {rows}) result (value)"
        );
        let types: Vec<String> =
            as_wrong_setting(session.column(&query, &[]).await, "aggregate", table)?;
        let [type_name] = types.as_slice() else {
            return Err(usage!(
                "aggregate is {sql:?}, which does not make one value of many rows; write it like \
                 \"count(*)\" or \"max(created_at)\", or use `value`"
            ));
        };
        let mut columns = ShownColumns::Only(Default::default());
        columns.add_named_in(sql, table);
        Ok(Self {
            value_type: declared_type(session, table, "aggregate", sql, type_name).await?,
            sql: sql.to_owned(),
            alias,
            columns,
        })
    }

    /// What a query of the rows `t` must select for it. It names no other column, which the role may
    /// be unable to read.
    pub fn select_list(&self) -> String {
        let ShownColumns::Only(names) = &self.columns else {
            return "t.*".into();
        };
        let columns = names.iter().map(|name| format!("t.{}", quote_name(name)));
        Vec::from_iter(columns).join(", ")
    }

    /// False only where that is certain. A list, and even a sum of floats, depends on the order.
    pub fn may_depend_on_order(&self) -> bool {
        let sql = self.sql.trim().to_lowercase();
        let is_one_call = sql.matches('(').count() == 1;
        !(is_one_call
            && ["count(", "bool_or(", "bool_and("]
                .iter()
                .any(|call| sql.starts_with(call)))
    }
}

/// What follows `FROM` to give the SQL its rows.
pub(super) fn no_rows(node: &Node, alias: &str) -> String {
    format!("unnest(NULL::{}[]) {alias}", node.table.name)
}
