//! How two tables are joined: as the settings say, or by their one foreign key. Pure.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{ForeignKey, Table, UniqueKey};
use crate::usage;

/// Columns that must be equal, paired by position. The parent is the table nearer to the
/// collection's own.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Join {
    pub parent_columns: Vec<String>,
    pub child_columns: Vec<String>,
}

/// A join that a foreign key allows.
pub(super) struct Choice {
    pub join: Join,
    /// The foreign key is the child's, so that a parent can have many.
    pub is_to_many: bool,
}

impl Join {
    /// Refuses a column that either table lacks.
    pub fn from_setting(
        on: &BTreeMap<String, String>,
        parent: &Table,
        child: &Table,
    ) -> Result<Self> {
        for (parent_column, child_column) in on {
            parent.column(parent_column)?;
            child.column(child_column)?;
        }
        Ok(Self::of_pairs(on.iter()))
    }

    /// Sorted, so that a join is the same however it was written down.
    fn of_pairs<'a>(pairs: impl Iterator<Item = (&'a String, &'a String)>) -> Self {
        let mut pairs = Vec::from_iter(pairs);
        pairs.sort_by_key(|(_, child_column)| *child_column);
        let (parent_columns, child_columns) = pairs
            .into_iter()
            .map(|(a, b)| (a.clone(), b.clone()))
            .unzip();
        Self {
            parent_columns,
            child_columns,
        }
    }

    /// Whether a parent has at most one child.
    pub fn is_to_one(&self, child_keys: &[UniqueKey]) -> bool {
        child_keys.iter().any(|key| {
            key.columns
                .iter()
                .all(|column| self.child_columns.contains(column))
        })
    }

    /// As the value of the setting `on`.
    fn as_setting(&self) -> String {
        let pairs = self.parent_columns.iter().zip(&self.child_columns);
        let pairs =
            pairs.map(|(parent, child)| (parent.clone(), toml::Value::from(child.as_str())));
        toml::Value::Table(pairs.collect()).to_string()
    }
}

/// A table's foreign key to itself gives two.
pub(super) fn choices(keys: &[ForeignKey], parent: u32, child: u32) -> Vec<Choice> {
    let mut choices = Vec::new();
    for key in keys {
        if key.from_table == parent && key.to_table == child {
            let join = Join::of_pairs(key.from_columns.iter().zip(&key.to_columns));
            choices.push(Choice {
                join,
                is_to_many: false,
            });
        }
        if key.from_table == child && key.to_table == parent {
            let join = Join::of_pairs(key.to_columns.iter().zip(&key.from_columns));
            choices.push(Choice {
                join,
                is_to_many: true,
            });
        }
    }
    choices
}

/// With none or several, the error says how to write `setting`.
pub(super) fn the_only(
    mut choices: Vec<Choice>,
    setting: &str,
    parent: &Table,
    child: &Table,
) -> Result<Join> {
    let tables = format!("{} and {}", parent.name, child.name);
    match choices.len() {
        1 => Ok(choices.remove(0).join),
        0 => {
            let names = |table: &Table| {
                Vec::from_iter(table.columns.iter().map(|column| column.name.clone())).join(", ")
            };
            Err(usage!(
                "no foreign key joins {tables}; \
                 set {setting} = {{ A = \"B\" }}, with A among {} and B among {}",
                names(parent),
                names(child)
            ))
        }
        _ => {
            let settings = choices
                .iter()
                .map(|choice| format!("{setting} = {}", choice.join.as_setting()));
            Err(usage!(
                "{tables} can be joined in several ways; set {}",
                Vec::from_iter(settings).join(" or ")
            ))
        }
    }
}
