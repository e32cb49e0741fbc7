//! Quotes names and texts for SQL. Pure.

/// A table's or a column's name as SQL.
pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Text as an SQL literal, for statements that take no parameters, such as a trigger's definition.
pub fn quote_text(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// The name that Postgres takes `written` for, with or without its double quotes.
#[cfg(feature = "postgres")]
pub(crate) fn unquote_name(written: &str) -> String {
    let inside_quotes = written
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    match inside_quotes {
        Some(name) => name.replace("\"\"", "\""),
        None => written.to_lowercase(),
    }
}
