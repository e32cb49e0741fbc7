//! PGSync's `schema.json`, as it is written. It reads that file and the environment.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use anyhow::Result;
use freshet_shared::{settings, usage};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

/// One index.
#[derive(Deserialize)]
pub struct Entry {
    pub database: String,
    pub index: Option<String>,
    pub nodes: Node,
    pub setting: Option<Map<String, Value>>,
    pub mapping: Option<Map<String, Value>>,
    /// Keys that have no counterpart.
    #[serde(flatten)]
    pub other: BTreeMap<String, Value>,
}

/// One table.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub table: String,
    pub schema: Option<String>,
    pub label: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub columns: Vec<String>,
    #[serde(default, deserialize_with = "names")]
    pub primary_key: Vec<String>,
    #[serde(default, deserialize_with = "names")]
    pub base_tables: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub children: Vec<Node>,
    pub relationship: Option<Relationship>,
    #[serde(default, deserialize_with = "or_default")]
    pub transform: Transform,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Relationship {
    pub variant: String,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default, deserialize_with = "names")]
    pub through_tables: Vec<String>,
    pub foreign_key: Option<ForeignKey>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForeignKey {
    #[serde(default, deserialize_with = "names")]
    pub parent: Vec<String>,
    #[serde(default, deserialize_with = "names")]
    pub child: Vec<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Transform {
    pub replace: BTreeMap<String, Replacements>,
    /// A new name or, for a child, an object of them.
    pub rename: Map<String, Value>,
    pub concat: Option<OneOrList<Concat>>,
    pub mapping: Map<String, Value>,
    #[serde(flatten)]
    pub other: BTreeMap<String, Value>,
}

#[derive(Clone, Deserialize)]
pub struct Concat {
    pub columns: Vec<String>,
    pub destination: String,
    #[serde(default)]
    pub delimiter: String,
}

#[derive(Clone, Deserialize)]
#[serde(untagged)]
pub enum OneOrList<T> {
    List(Vec<T>),
    One(T),
}

impl<T> OneOrList<T> {
    pub fn into_list(self) -> Vec<T> {
        match self {
            Self::List(list) => list,
            Self::One(one) => vec![one],
        }
    }
}

/// In the order in which they are written, since each acts on what the one before has left.
#[derive(Clone, Default)]
pub struct Replacements(pub Vec<Replacement>);

#[derive(Clone)]
pub struct Replacement {
    pub old: String,
    pub new: String,
}

impl<'de> Deserialize<'de> for Replacements {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Replacements {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object of old and new texts")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((old, new)) = entries.next_entry()? {
            self.0.push(Replacement { old, new });
        }
        Ok(self)
    }
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(Option::<OneOrList<String>>::deserialize(deserializer)?
        .map(OneOrList::into_list)
        .unwrap_or_default())
}

impl Node {
    /// A name like `table` or `schema.table`, with this node's schema where it has none.
    pub fn qualified(&self, name: &str) -> String {
        let schema = self.schema.as_deref().unwrap_or("public");
        if name.contains('.') {
            name.to_owned()
        } else {
            format!("{schema}.{name}")
        }
    }
}

pub fn read(path: &Path) -> Result<Vec<Entry>> {
    let shown = path.display();
    let bytes =
        settings::read_file(path).map_err(|error| usage!("cannot read {shown}: {error}"))?;
    let text = settings::decode(&bytes).map_err(|error| usage!("{shown}: {error}"))?;
    let mut entries: Vec<Entry> = serde_json::from_str(&text).map_err(|error| {
        usage!("{shown} is not PGSync's schema, a JSON list with an entry for each index: {error}")
    })?;
    if entries.is_empty() {
        return Err(usage!(
            "{shown} lists no index; give the file that PGSync runs with"
        ));
    }
    for entry in &mut entries {
        entry.index = Some(with_variables(
            entry.index.as_ref().unwrap_or(&entry.database),
        )?);
    }
    Ok(entries)
}

/// Fills in `$NAME` and `${NAME}`.
fn with_variables(text: &str) -> Result<String> {
    let mut pieces = text.split('$');
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let end_of_name = piece.find(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let braced = piece
            .strip_prefix('{')
            .and_then(|inner| inner.split_once('}'));
        let (name, rest) =
            braced.unwrap_or_else(|| piece.split_at(end_of_name.unwrap_or(piece.len())));
        filled += &std::env::var(name)
            .map_err(|_| usage!("the index {text:?} needs the variable {name}; set it"))?;
        filled += rest;
    }
    Ok(filled)
}
