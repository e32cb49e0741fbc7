//! Lets SQL in the settings call its row by the table's own name, as well as `t`. Pure.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;

use crate::postgres_text::unquote_name;

/// A comment, a string, a quoted name, a word, or any other character.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r#"--[^\n]*|/\*(?s:.*?)\*/|'(?:[^']|'')*'|"(?:[^"]|"")*"|[\w$]+|\S"#;
    Regex::new(pattern).expect("the pattern is valid")
});

/// Words that can follow a table's name without being its alias.
const NO_ALIAS: &str = "where join inner left right full cross natural on using group order having \
    limit offset fetch union intersect except window for tablesample";

/// `sql`, inside a subquery that gives the row the name `own_name`, if it needs that.
///
/// SQL that works without it stays as it is, since stored hashes are made from it. Postgres's own
/// scopes then tell the row from another table that the SQL calls `t`.
pub(super) fn bind(sql: &str, own_name: &str, is_column: impl Fn(&str) -> bool) -> String {
    let Some(Uses { spelling, columns }) = uses(sql, own_name, is_column) else {
        return sql.to_owned();
    };
    let selected = columns
        .iter()
        .map(|name| format!("t.{}", crate::postgres::quote_name(name)));
    let selected = Vec::from_iter(selected).join(", ");
    format!("(SELECT ({sql}\n) FROM (SELECT {selected}) {spelling})")
}

/// How `sql` writes `own_name`, if it calls its row so.
pub(super) fn spelling_in<'a>(
    sql: &'a str,
    own_name: &str,
    is_column: impl Fn(&str) -> bool,
) -> Option<&'a str> {
    Some(uses(sql, own_name, is_column)?.spelling)
}

/// The columns that SQL reads under the table's own name.
struct Uses<'a> {
    spelling: &'a str,
    columns: BTreeSet<String>,
}

fn uses<'a>(sql: &'a str, own_name: &str, is_column: impl Fn(&str) -> bool) -> Option<Uses<'a>> {
    let tokens = TOKEN.find_iter(sql).map(|found| found.as_str());
    let is_comment = |token: &&str| token.starts_with("--") || token.starts_with("/*");
    let tokens = Vec::from_iter(tokens.filter(|token| !is_comment(token)));
    let token_at = |position: usize| tokens.get(position).copied().unwrap_or_default();
    let mut spelling = None;
    let mut columns = BTreeSet::new();
    for (position, token) in tokens.iter().enumerate() {
        if own_name == "t" || !unquote_name(token).eq_ignore_ascii_case(own_name) {
            continue;
        }
        let after = token_at(position + 1);
        if after != "." && !starts_an_alias(after) && !is_column(own_name) {
            // The SQL reads the table again under this name.
            return None;
        }
        let column = token_at(position + 2);
        if after == "." && is_column(&unquote_name(column)) {
            spelling = Some(*token);
            columns.insert(unquote_name(column));
        }
    }
    spelling.map(|spelling| Uses { spelling, columns })
}

fn starts_an_alias(token: &str) -> bool {
    let is_a_name = token.starts_with(|first: char| first.is_alphabetic() || "_\"".contains(first));
    let mut keywords = NO_ALIAS.split_whitespace();
    is_a_name && !keywords.any(|keyword| keyword.eq_ignore_ascii_case(token))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sql_that_needs_the_name_is_changed() {
        let bound = |sql| bind(sql, "tickets", |name| name == "id");
        for needs_it in [
            "tickets.id + 1",
            "(SELECT count(*) FROM tags t WHERE t.ticket_id = \"tickets\".ID)",
            "(SELECT count(*) FROM tickets child WHERE child.parent = Tickets.id)",
        ] {
            assert!(bound(needs_it).contains("(SELECT t.\"id\")"), "{needs_it}");
        }
        for works_as_it_is in [
            "t.id",
            "'tickets.id' -- tickets.id",
            "(SELECT count(*) FROM tickets WHERE tickets.id < t.id)",
            "(SELECT max(tickets.id) FROM archive AS tickets)",
            "tickets.slug(id)",
        ] {
            assert_eq!(bound(works_as_it_is), works_as_it_is);
        }
    }
}
