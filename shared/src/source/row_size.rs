//! Makes Postgres refuse a row that is over `max_row_bytes` before it sends any of it.

use super::query::{Selected, Wire};
use super::{Source, TableKind};
use crate::settings::Shape;

/// The selected values that stand before the shape's columns.
const LEADING_COLUMNS: usize = 4;

/// Names for the columns of `Source::select_with`, for a subquery called `r`.
pub(super) fn column_names(source: &Source) -> String {
    let names: Vec<_> = (0..LEADING_COLUMNS + source.columns.len()).map(|place| format!("c{place}")).collect();
    names.join(", ")
}

/// The key as text, behind a check of the row as it is stored. That spares Postgres turning a huge value into JSON.
pub(super) fn key_after_check(source: &Source, limit: i64) -> String {
    let sizes: Vec<_> = source.columns.iter().filter_map(|column| stored_size(source, column)).collect();
    if sizes.is_empty() {
        return source.key.text();
    }
    format!("{} COLLATE \"C\"", after_check(&sizes, limit, &format!("{}::text", source.key.sql), "text"))
}

/// An `int8` value of the subquery `r`, behind a check of the row as it would be sent.
pub(super) fn value_after_check(source: &Source, limit: i64, value: &str) -> String {
    let places = source.columns.iter().zip(LEADING_COLUMNS..);
    let sizes = places.filter_map(|(column, place)| sent_size(column.wire, &format!("r.c{place}")));
    let sizes: Vec<_> = sizes.chain(["octet_length(r.c0)".into(), "octet_length(r.c1)".into()]).collect();
    after_check(&sizes, limit, value, "int8")
}

/// The cheapest measure of one selected value, in a query that calls its table `t`.
pub(super) fn size_of(source: &Source, column: &Selected) -> Option<String> {
    stored_size(source, column).or_else(|| sent_size(column.wire, &column.sql))
}

fn after_check(sizes: &[String], limit: i64, value: &str, sql_type: &str) -> String {
    let terms: Vec<_> = sizes.iter().map(|size| format!("coalesce({size}, 0)")).collect();
    let total = format!("0::int8 + {}", terms.join(" + "));
    format!(
        "(CASE WHEN {total} > {limit} THEN freshet.refuse_large_row({total}, {limit})::{sql_type} ELSE {value} END)"
    )
}

/// Both functions read only a value's header. A view would compute the value twice, and a preset takes only parts.
fn stored_size(source: &Source, selected: &Selected) -> Option<String> {
    if source.table.kind == TableKind::View || source.collection.shape != Shape::Columns {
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

fn sent_size(wire: Wire, sql: &str) -> Option<String> {
    match wire {
        Wire::Text => Some(format!("octet_length({sql})")),
        Wire::Jsonb => Some(format!("pg_column_size({sql})")),
        Wire::FixedSize => None,
    }
}
