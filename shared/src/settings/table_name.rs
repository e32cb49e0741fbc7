//! Whether a text can be the name of a table. Pure.

use anyhow::Result;

use super::{BaseTable, Collection, Contents};
use crate::usage;

/// `what` is the setting or the flag that gives the name.
pub(crate) fn check(what: &str, name: &str) -> Result<()> {
    if is_well_formed(name) {
        return Ok(());
    }
    Err(usage!(
        "{what} is {name:?}, which is no table's name; write it like \"books\" or \"shop.books\""
    ))
}

/// Checks every setting of the collection that names a table.
pub(super) fn check_all(collection: &Collection) -> Result<()> {
    check("table", &collection.table)?;
    check_if_set("mature_table", &collection.mature_table)?;
    check_if_set("deleted_table", &collection.deleted_table)?;
    if let Some(popularity) = &collection.popularity {
        check_if_set("popularity.table", &popularity.table)?;
        check("popularity.metrics_table", &popularity.metrics_table)?;
    }
    check_base_tables("", &collection.base_tables)?;
    check_includes("", collection.contents())
}

fn check_if_set(what: &str, name: &Option<String>) -> Result<()> {
    name.iter().try_for_each(|name| check(what, name))
}

fn check_base_tables(prefix: &str, tables: &[BaseTable]) -> Result<()> {
    let what = format!("a table of {prefix}base_tables");
    tables.iter().try_for_each(|base| check(&what, &base.table))
}

fn check_includes(prefix: &str, contents: Contents<'_>) -> Result<()> {
    for (name, include) in contents.include {
        let prefix = format!("{prefix}include.{name}.");
        check_if_set(&format!("{prefix}table"), &include.table)?;
        check_if_set(&format!("{prefix}through"), &include.through)?;
        check_base_tables(&prefix, &include.base_tables)?;
        check_includes(&prefix, include.contents())?;
    }
    Ok(())
}

/// With a quote in it, a name is read as SQL reads it. Otherwise its first dot ends the schema.
fn is_well_formed(name: &str) -> bool {
    if name.contains('\0') {
        return false;
    }
    if !name.contains('"') {
        return name.splitn(2, '.').all(|part| !part.is_empty());
    }
    let part = r#"\s*("([^"]|"")+"|[^"\s.\d[:punct:]][^"\s.]*|_[^"\s.]*)\s*"#;
    let whole = regex::Regex::new(&format!(r"^{part}(\.{part}){{0,2}}$"));
    whole.expect("the pattern is valid").is_match(name)
}

/// The name without its schema and its quotes.
pub(crate) fn last_part(name: &str) -> String {
    if !name.ends_with('"') {
        return name.rsplit('.').next().unwrap_or(name).to_owned();
    }
    let start = name.rfind(".\"").map_or(0, |dot| dot + 1);
    let quoted = &name[start..];
    let inside = quoted.get(1..quoted.len() - 1).unwrap_or_default();
    inside.replace("\"\"", "\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_no_empty_part_and_no_open_quote() {
        for name in ["book", "a.b", "a b", "a.b.c", "\"A.\"\"b\"", "_s.\"B\""] {
            assert!(is_well_formed(name), "{name}");
        }
        for name in ["book.", ".book", ".", "\"book", "\"\"", "\"a\".", "\"a\"b"] {
            assert!(!is_well_formed(name), "{name}");
        }
    }
}
