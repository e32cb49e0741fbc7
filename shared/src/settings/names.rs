//! The settings that take one name or a list of them. Pure.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::key::composite;

/// The value of `columns` that selects none.
pub(super) const NO_COLUMNS: &str = "none";

#[derive(Deserialize)]
#[serde(untagged, expecting = "write a name, or a list of names")]
enum Names {
    One(String),
    Several(Vec<String>),
}

pub(super) fn list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(match Names::deserialize(deserializer)? {
        Names::One(name) => vec![name],
        Names::Several(names) => names,
    })
}

/// One column as it is, or several as `a|b`, which `Table::key` takes apart.
pub(super) fn key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let mut names = list(deserializer)?;
    if let Some(twice) = names
        .iter()
        .enumerate()
        .find(|(place, name)| names[..*place].contains(name))
    {
        return Err(D::Error::custom(format!(
            "{:?} is listed twice; keep one",
            twice.1
        )));
    }
    match names.len() {
        0 => Err(D::Error::custom(
            "the list is empty; name one column or more",
        )),
        1 => Ok(names.remove(0)),
        _ => Ok(composite::join(&names)),
    }
}

pub(super) fn optional_key<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    key(deserializer).map(Some)
}

/// `None` for all columns, which an empty list means too.
pub(super) fn columns<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<String>>, D::Error> {
    match Names::deserialize(deserializer)? {
        Names::One(word) if word == NO_COLUMNS => Ok(Some(Vec::new())),
        Names::One(word) => Err(D::Error::custom(format!(
            "{word:?} is no list; write [{word:?}], or {NO_COLUMNS:?}"
        ))),
        Names::Several(names) => Ok(Some(names).filter(|names| !names.is_empty())),
    }
}
