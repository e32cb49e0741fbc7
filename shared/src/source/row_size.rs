//! Makes Postgres refuse a row that is over `max_row_bytes` before it sends any of it. Pure.

use super::query::Fact;
use super::schema::SelectedColumn;
use super::{SourceQuery, TableKind};
use crate::document::cell::CellType;

/// Names for the columns of `SourceQuery::select_list`, for a subquery called `r`.
pub(super) fn column_names(source: &SourceQuery) -> String {
    let facts = Fact::ALL.map(|fact| fact.name().to_owned());
    let cells = (0..source.columns.len()).map(cell_name);
    Vec::from_iter(facts.into_iter().chain(cells)).join(", ")
}

fn cell_name(position: usize) -> String {
    format!("cell_{position}")
}
/// The key as text, behind a check of the row as it is stored. That spares Postgres turning a huge
/// value into JSON.
pub(super) fn key_after_check(source: &SourceQuery, limit: i64) -> String {
    let sizes: Vec<_> = source
        .columns
        .iter()
        .filter_map(|column| stored_size(source, column))
        .collect();
    if sizes.is_empty() {
        return source.key.text();
    }
    format!(
        "{} COLLATE \"C\"",
        after_check(&sizes, limit, &source.key.uncollated_text(), "text")
    )
}

/// An `int8` value of the subquery `r`, behind a check of the row as it would be sent.
pub(super) fn value_after_check(source: &SourceQuery, limit: i64, value: &str) -> String {
    let mut sizes = Vec::new();
    for (position, column) in source.columns.iter().enumerate() {
        sizes.extend(sent_size(
            column.cell_type,
            &format!("r.{}", cell_name(position)),
        ));
    }
    for fact in [Fact::Key, Fact::Identifier] {
        sizes.push(format!("octet_length(r.{})", fact.name()));
    }
    after_check(&sizes, limit, value, "int8")
}

/// The cheapest measure of one selected value, in a query that calls its table `t`.
pub(super) fn size_of(source: &SourceQuery, column: &SelectedColumn) -> Option<String> {
    stored_size(source, column).or_else(|| sent_size(column.cell_type, &column.sql))
}

fn after_check(sizes: &[String], limit: i64, value: &str, sql_type: &str) -> String {
    let terms: Vec<_> = sizes
        .iter()
        .map(|size| format!("coalesce({size}, 0)"))
        .collect();
    let total = format!("0::int8 + {}", terms.join(" + "));
    format!(
        "(CASE WHEN {total} > {limit} THEN freshet.refuse_large_row({total}, {limit})::{sql_type} \
         ELSE {value} END)"
    )
}

/// Both functions read only a value's header. A view would compute the value twice, and a preset
/// takes only parts.
fn stored_size(source: &SourceQuery, selected: &SelectedColumn) -> Option<String> {
    if source.table.kind == TableKind::View || source.fields.is_empty() {
        return None;
    }
    let column = source.table.column(&selected.name).ok()?;
    let sql = source.table.sql(&selected.name).ok()?;
    match column.base_type.as_str() {
        _ if column.is_array => Some(format!("pg_column_size({sql})")),
        "text" | "varchar" | "bpchar" | "bytea" => Some(format!("octet_length({sql})")),
        "json" | "jsonb" | "xml" | "citext" => Some(format!("pg_column_size({sql})")),
        _ => None,
    }
}

fn sent_size(cell_type: CellType, sql: &str) -> Option<String> {
    match cell_type {
        CellType::Text => Some(format!("octet_length({sql})")),
        CellType::Jsonb => Some(format!("pg_column_size({sql})")),
        CellType::Integer | CellType::Float | CellType::Time => None,
    }
}
