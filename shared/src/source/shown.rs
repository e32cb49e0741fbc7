//! Which of a table's columns the documents depend on, so that an edit of any other is passed over.
//! Pure.

use std::collections::BTreeSet;

use super::Table;
use super::fields::ColumnEntry;
use super::node::Node;
use crate::settings::Contents;

/// It may hold too many columns, and never too few.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ShownColumns {
    All,
    Only(BTreeSet<String>),
}

impl ShownColumns {
    /// Those that are selected, computed from, or joined on to reach a further table.
    pub(super) fn of_node(node: &Node, contents: Contents<'_>) -> Self {
        let Some(columns) = contents.columns else {
            return Self::All;
        };
        let names = columns
            .iter()
            .map(|entry| ColumnEntry::parse(entry, &node.table).name.to_owned());
        let mut shown = Self::Only(names.collect());
        for sql in contents.fields.values() {
            shown.add_named_in(sql, &node.table);
        }
        for included in &node.includes {
            shown.add(included.parent_columns());
        }
        shown
    }

    pub(super) fn add<T: AsRef<str>>(&mut self, columns: &[T]) {
        if let Self::Only(names) = self {
            names.extend(columns.iter().map(|column| column.as_ref().to_owned()));
        }
    }

    pub(super) fn contains(&self, column: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.contains(column),
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        match other {
            Self::All => *self = Self::All,
            Self::Only(names) => self.add(&Vec::from_iter(names)),
        }
    }

    /// Adds each column whose name occurs in `sql`, or all where that uses the whole row `t`.
    pub(super) fn add_named_in(&mut self, sql: &str, table: &Table) {
        let sql = sql.to_lowercase().replace("\"\"", "\"");
        let names = Vec::from_iter(
            table
                .columns
                .iter()
                .map(|column| column.name.to_lowercase()),
        );
        let is_a_column_of_t = |rest: &str| {
            let rest = rest
                .strip_prefix('.')
                .unwrap_or_default()
                .trim_start_matches('"');
            names.iter().any(|name| {
                rest.strip_prefix(name)
                    .is_some_and(|after| !after.starts_with(is_in_word))
            })
        };
        if !rests_after(&sql, "t").into_iter().all(is_a_column_of_t) {
            *self = Self::All;
        }
        self.add(&Self::names_in(&sql, table));
    }

    /// The table's columns whose names occur in `sql`.
    pub(super) fn names_in<'a>(sql: &str, table: &'a Table) -> Vec<&'a str> {
        let sql = sql.to_lowercase().replace("\"\"", "\"");
        let names = table.columns.iter().map(|column| column.name.as_str());
        names
            .filter(|name| !rests_after(&sql, &name.to_lowercase()).is_empty())
            .collect()
    }
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// What follows each place at which `word` stands by itself in `sql`.
fn rests_after<'a>(sql: &'a str, word: &str) -> Vec<&'a str> {
    let mut rests = Vec::new();
    for (start, _) in sql.match_indices(word) {
        let rest = &sql[start + word.len()..];
        if !sql[..start].ends_with(is_in_word) && !rest.starts_with(is_in_word) {
            rests.push(rest);
        }
    }
    rests
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::snapshots::table;

    #[test]
    fn a_column_counts_where_its_name_stands_alone_and_all_count_for_the_whole_row() {
        let table = table("items", "price:int4 unit_price:int4 Name:text");
        let shown_by = |sql| {
            let mut shown = ShownColumns::Only(BTreeSet::new());
            shown.add_named_in(sql, &table);
            shown
        };
        let only = |name: &str| ShownColumns::Only([name.to_owned()].into());
        assert_eq!(shown_by("UNIT_PRICE * 2"), only("unit_price"));
        assert_eq!(shown_by("upper(t.\"Name\")"), only("Name"));
        for whole_row in ["to_jsonb(t)", "score(t.*)", "t.price_with_tax"] {
            assert_eq!(shown_by(whole_row), ShownColumns::All, "{whole_row}");
        }
    }
}
