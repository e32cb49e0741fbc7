//! What one row's write means for one watch. Pure.

use super::line::{Operation, Row, RowWrite, Value};
use super::tables::LoggedTable;
use super::watch::{LogWatch, Target, WatchedColumn};
use crate::key::composite;

/// The values of the watched columns, spelled as a trigger would. `None` where there is no such row,
/// or a part is NULL.
#[derive(Debug, PartialEq)]
pub(super) struct Effect {
    pub old: Option<String>,
    pub new: Option<String>,
    pub difference: Difference,
}

/// What a write changes in a document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Difference {
    Nothing,
    /// Only columns whose change purges no cache.
    Quiet,
    /// The row is new, so no cached response has it.
    Added,
    /// Anything else, and what the log does not tell.
    Shown,
}

/// The log has no value for a watched column.
#[derive(Debug, PartialEq)]
pub(super) struct ValueLacking;

impl Effect {
    pub fn of(
        write: &RowWrite,
        watch: &LogWatch,
        table: &LoggedTable,
    ) -> Result<Self, ValueLacking> {
        let old = || old_values(write, &watch.columns, table);
        let new = || new_values(write, &watch.columns);
        let mut effect = Self {
            old: None,
            new: None,
            difference: Difference::Shown,
        };
        match write.operation {
            Operation::Insert => {
                effect.new = new()?;
                // Under a view, a new row can change a document that is cached.
                if watch.source() == Some(watch.table) {
                    effect.difference = Difference::Added;
                }
            }
            Operation::Delete => effect.old = old()?,
            Operation::Update => {
                effect.old = old()?;
                effect.new = new()?;
                if effect.old == effect.new {
                    effect.difference = difference_of_update(write, watch, table);
                }
            }
        }
        Ok(effect)
    }
}

/// The row's public identifier, where the log has it.
pub(super) fn identifier_of(write: &RowWrite, columns: &[WatchedColumn]) -> Option<String> {
    let mut rows = write.old.iter().chain(&write.new);
    rows.find_map(|row| joined(columns, |name| row.get(name)).ok()?)
}

fn old_values(
    write: &RowWrite,
    columns: &[WatchedColumn],
    table: &LoggedTable,
) -> Result<Option<String>, ValueLacking> {
    match &write.old {
        Some(row) if table.has_whole_old_rows => {
            joined(columns, |name| row.get(name).or(Some(&Value::Null)))
        }
        Some(row) => joined(columns, |name| row.get(name)),
        // An update leaves out an identity that it did not change.
        None if write.operation == Operation::Update && !table.has_whole_old_rows => {
            new_values(write, columns)
        }
        None => Err(ValueLacking),
    }
}

fn new_values(write: &RowWrite, columns: &[WatchedColumn]) -> Result<Option<String>, ValueLacking> {
    joined(columns, |name| match write.new.as_ref()?.get(name)? {
        Value::Unchanged => write.old.as_ref()?.get(name),
        value => Some(value),
    })
}

fn joined<'a>(
    columns: &[WatchedColumn],
    value_of: impl Fn(&str) -> Option<&'a Value<'a>>,
) -> Result<Option<String>, ValueLacking> {
    let mut parts = Vec::new();
    for column in columns {
        match value_of(&column.name) {
            Some(Value::Text(printed)) => parts.push(column.spell(printed)),
            Some(Value::Null) => return Ok(None),
            Some(Value::Unchanged) | None => return Err(ValueLacking),
        }
    }
    Ok(match parts[..] {
        [] => None,
        [only] => Some(only.to_owned()),
        _ => Some(composite::join(&parts)),
    })
}

fn difference_of_update(write: &RowWrite, watch: &LogWatch, table: &LoggedTable) -> Difference {
    let (Some(old), Some(new), true) = (&write.old, &write.new, table.has_whole_old_rows) else {
        return Difference::Shown;
    };
    // After a rename, or with a virtual column among them, any column may be one that is shown.
    let is_logged =
        |name: &String| new.get(name).is_some() && !table.virtual_columns.contains(name);
    let shown = watch
        .shown_columns
        .as_ref()
        .filter(|names| names.iter().all(is_logged));
    let quiet: &[String] = match &watch.target {
        Target::Keys { quiet_columns, .. } => quiet_columns,
        Target::JoinValues { .. } | Target::Decisions { .. } => &[],
    };

    let mut difference = Difference::Nothing;
    for name in changed_columns(old, new) {
        let is_among = |names: &[String]| names.iter().any(|each| each == name);
        if shown.is_some_and(|names| !is_among(names)) {
            continue;
        }
        if !is_among(quiet) {
            return Difference::Shown;
        }
        difference = Difference::Quiet;
    }
    // As with triggers, a write that changes nothing is a way to have a document written again.
    if shown.is_none() && watch.source().is_some() {
        return Difference::Quiet;
    }
    difference
}

fn changed_columns<'a>(old: &'a Row, new: &'a Row) -> impl Iterator<Item = &'a str> {
    let changed = new.0.iter().filter(|cell| {
        let before = old.get(&cell.name).unwrap_or(&Value::Null);
        cell.value != Value::Unchanged && cell.value != *before
    });
    changed.map(|cell| cell.name.as_ref())
}

#[cfg(test)]
mod tests {
    use super::super::line::Line;
    use super::super::watch::Spelling;
    use super::*;

    fn effect(has_whole_old_rows: bool, rest: &str) -> String {
        let watch = LogWatch {
            table: 1,
            table_name: String::new(),
            columns: vec![WatchedColumn {
                name: "k".into(),
                spelling: Spelling::Padded,
            }],
            target: Target::Keys {
                source: 1,
                identifier: Vec::new(),
                quiet_columns: vec!["score".into()],
            },
            shown_columns: Some(vec!["k".into(), "name".into(), "score".into()]),
            members: Default::default(),
        };
        let mut table = LoggedTable::default();
        table.has_whole_old_rows = has_whole_old_rows;
        let text = format!("table a.b: {}", rest.replace('=', "[text]:"));
        let Some(Line::Write(write)) = Line::parse(&text) else {
            panic!("{text}");
        };
        match Effect::of(&write, &watch, &table) {
            Ok(Effect {
                old,
                new,
                difference,
            }) => {
                let [old, new] = [old, new].map(|value| value.unwrap_or("-".into()));
                format!("{old} {new} {difference:?}")
            }
            Err(ValueLacking) => "lacking".into(),
        }
    }

    #[test]
    fn a_write_gives_its_old_and_new_key_or_says_that_it_lacks_one() {
        #[rustfmt::skip]
        let cases = [
            (false, "INSERT: k='a  '",                                      "- a Added"),
            (false, "INSERT: other='a'",                                    "lacking"),
            (false, "UPDATE: k='a' name='x'",                               "a a Shown"),
            (false, "UPDATE: old-key: k='a' new-tuple: k='b'",              "a b Shown"),
            (false, "UPDATE: k=unchanged-toast-datum",                      "lacking"),
            (false, "UPDATE: old-key: k='a' new-tuple: k=unchanged-toast-datum", "a a Shown"),
            (false, "DELETE: (no-tuple-data)",                              "lacking"),
            (false, "DELETE: id=1",                                         "lacking"),
            (true,  "DELETE: id=1",                                         "- - Shown"),
            (true,  "UPDATE: k='a'",                                        "lacking"),
            (true,  "UPDATE: old-key: k='a' new-tuple: k='a' name='x' score=null",  "a a Shown"),
            (true,  "UPDATE: old-key: k='a' new-tuple: k='a' name=null score=1",    "a a Quiet"),
            (true,  "UPDATE: old-key: k='a' new-tuple: k='a' name=null score=null n=1", "a a Nothing"),
            (true,  "UPDATE: old-key: k='a' new-tuple: k='a' title='x' score=null", "a a Shown"),
        ];
        for (has_whole_old_rows, rest, wanted) in cases {
            assert_eq!(effect(has_whole_old_rows, rest), wanted, "{rest}");
        }
    }
}
