//! Writes one section of a settings file, with comments. Pure.

use std::fmt;

use toml::Value;

pub struct Section {
    /// Its dotted name, as TOML spells it.
    name: String,
    lines: Vec<String>,
    inner: Vec<Section>,
}

impl Section {
    pub fn of_collection(name: &str) -> Self {
        Self {
            name: format!("collections.{}", key(name)),
            lines: Vec::new(),
            inner: Vec::new(),
        }
    }

    pub fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.lines.push(format!("{name} = {}", value.into()));
    }

    pub fn set_field(&mut self, name: &str, sql: &str) {
        self.set(&format!("fields.{}", key(name)), sql);
    }

    /// One name as it is, and several as a list.
    pub fn set_names(&mut self, name: &str, names: &[String]) {
        match names {
            [only] => self.set(name, only.as_str()),
            _ => self.set(name, names.to_vec()),
        }
    }

    pub fn set_columns(&mut self, columns: Vec<String>) {
        if columns.is_empty() {
            self.set("columns", "none")
        } else {
            self.set("columns", columns)
        }
    }

    /// From each of `parent_columns` to the one at the same place in `child_columns`.
    pub fn set_join(&mut self, name: &str, parent_columns: &[String], child_columns: &[String]) {
        let pairs = parent_columns.iter().zip(child_columns);
        self.set(
            name,
            Value::Table(
                pairs
                    .map(|(parent, child)| (parent.clone(), child.as_str().into()))
                    .collect(),
            ),
        );
    }

    pub fn comment(&mut self, text: &str) {
        self.lines.extend(
            text.lines()
                .map(|line| format!("# {}", line.replace(char::is_control, " "))),
        );
    }

    /// The section of one entry of `include`.
    pub fn include(&mut self, name: &str) -> &mut Section {
        self.inner_table(&format!("include.{}", key(name)))
    }

    /// The section of one of its tables. `path` is spelled as in TOML.
    pub fn inner_table(&mut self, path: &str) -> &mut Section {
        let name = format!("{}.{path}", self.name);
        self.inner.push_mut(Self {
            name,
            lines: Vec::new(),
            inner: Vec::new(),
        })
    }
}

impl fmt::Display for Section {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "[{}]\n{}", self.name, self.lines.join("\n"))?;
        self.inner
            .iter()
            .try_for_each(|section| write!(formatter, "\n{section}"))
    }
}

fn key(name: &str) -> String {
    let is_bare = name
        .chars()
        .all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter));
    // A JSON string is a TOML one too, and stays on one line.
    if is_bare && !name.is_empty() {
        name.to_owned()
    } else {
        serde_json::Value::from(name).to_string()
    }
}
