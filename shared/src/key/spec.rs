//! What a key is, and every piece of SQL that depends on that. Pure.

use super::{KeyRange, KeyType, composite};
use crate::postgres_text::quote_name;

/// A key or a public identifier, in a query that calls its table `t`.
///
/// Outside Postgres a key is text, spelled as Postgres prints it. That text is also the id of the
/// row's document. Other code asks this type for SQL, and never assumes that a key is one column.
#[derive(Clone, Debug)]
pub struct KeySpec {
    // Both fields are public only because they were released so.
    #[doc(hidden)]
    pub sql: String,
    #[doc(hidden)]
    pub key_type: KeyType,
    columns: Vec<KeyColumn>,
}

/// One column of a key.
#[derive(Clone, Debug)]
pub(crate) struct KeyColumn {
    pub name: String,
    pub key_type: KeyType,
    /// The type that its text is cast to.
    pub sql_type: String,
    pub collation: Option<String>,
    /// An enum is compared as text, since a cast of an unknown label would fail.
    pub is_enum: bool,
}

impl KeyColumn {
    fn value(&self, table: &str) -> String {
        let column = format!("{table}.{}", quote_name(&self.name));
        if self.is_enum {
            format!("({column}::text COLLATE \"C\")")
        } else {
            column
        }
    }

    fn cast(&self, text: &str) -> String {
        let sql_type = &self.sql_type;
        match &self.collation {
            Some(collation) => format!("({text}::{sql_type} COLLATE {collation})"),
            None => format!("({text}::{sql_type})"),
        }
    }

    /// As one value among several, where it may be empty.
    fn canonical(&self, text: &str) -> Option<String> {
        if text.is_empty() && self.key_type.is_text() {
            Some(String::new())
        } else {
            self.key_type.canonical(text)
        }
    }
}

/// Keys as text.
impl KeySpec {
    pub(crate) fn of_columns(columns: Vec<KeyColumn>) -> Self {
        let key_type = if let [only] = columns.as_slice() {
            only.key_type
        } else {
            KeyType::Composite
        };
        let sql = row(columns.iter().map(|column| column.value("t")));
        Self {
            sql,
            key_type,
            columns,
        }
    }

    /// For a table that is out of reach: it takes any text as it is spelled.
    pub fn of_any_text(name: &str) -> Self {
        let key_type = KeyType::Text;
        let sql_type = key_type.sql().into();
        Self::of_columns(vec![KeyColumn {
            name: name.into(),
            key_type,
            sql_type,
            collation: None,
            is_enum: false,
        }])
    }

    /// How a document holds it.
    pub fn key_type(&self) -> KeyType {
        self.key_type
    }

    /// In order, without quotes.
    pub fn column_names(&self) -> Vec<&str> {
        self.columns
            .iter()
            .map(|column| column.name.as_str())
            .collect()
    }

    /// All that decides how its values are spelled and ordered. Source states store it.
    pub(crate) fn description(&self) -> String {
        let describe = |column: &KeyColumn| {
            let collation = column.collation.as_deref().unwrap_or_default();
            format!("{} {} {collation}", column.name, column.key_type.sql())
        };
        Vec::from_iter(self.columns.iter().map(describe)).join(", ")
    }

    /// For a message that says what a value is not.
    pub fn noun(&self) -> String {
        if !self.is_composite() {
            return self.key_type.noun().to_owned();
        }
        format!(
            "a value for each of {}, joined by |",
            self.column_names().join(", ")
        )
    }

    /// The spelling that Postgres prints, or `None` if no row could have this value.
    pub fn canonical(&self, text: &str) -> Option<String> {
        if !self.is_composite() {
            return self.key_type.canonical(text);
        }
        let parts = composite::split(text).filter(|parts| parts.len() == self.columns.len())?;
        let spelled = self
            .columns
            .iter()
            .zip(&parts)
            .map(|(column, part)| column.canonical(part));
        Some(composite::join(&spelled.collect::<Option<Vec<_>>>()?))
    }

    /// Those of `texts` that are spelled as Postgres would print them, and so are safe to cast.
    pub fn well_formed(&self, texts: &[String]) -> Vec<String> {
        texts
            .iter()
            .filter(|text| self.canonical(text).as_ref() == Some(text))
            .cloned()
            .collect()
    }

    /// Those of `texts` that Postgres can cast to the key. The empty text is among them, since a row can
    /// have it as its key although no document can.
    pub(crate) fn castable(&self, texts: &[String]) -> Vec<String> {
        let mut castable = self.well_formed(texts);
        if self.key_type.is_text() && texts.iter().any(String::is_empty) {
            castable.push(String::new());
        }
        castable
    }

    /// Whether two texts can be the same key, so that only the row knows how it is spelled.
    pub fn has_several_spellings(&self) -> bool {
        let types = [KeyType::CaseInsensitiveText, KeyType::Decimal];
        self.columns
            .iter()
            .any(|column| types.contains(&column.key_type))
    }

    /// Whether Postgres orders these keys as the search engine does.
    pub fn orders_like_the_engine(&self) -> bool {
        let is_by_bytes = matches!(
            self.columns[0].collation.as_deref(),
            None | Some("\"C\"" | "\"POSIX\"")
        );
        is_by_bytes
            && matches!(
                self.key_type,
                KeyType::Integer | KeyType::Uuid | KeyType::Text
            )
    }

    pub(crate) fn is_composite(&self) -> bool {
        self.key_type == KeyType::Composite
    }
}

/// Keys in SQL.
impl KeySpec {
    /// The list that follows `ORDER BY`.
    pub fn order(&self) -> String {
        self.order_in("")
    }

    /// The SQL that orders by the key in a `direction`, such as " DESC".
    pub(crate) fn order_in(&self, direction: &str) -> String {
        Vec::from_iter(
            self.columns
                .iter()
                .map(|column| column.value("t") + direction),
        )
        .join(", ")
    }

    /// A list of the quoted names of its columns.
    pub fn column_list(&self) -> String {
        Vec::from_iter(self.column_names().into_iter().map(quote_name)).join(", ")
    }

    /// The key as text that compares with freshet's own tables.
    pub fn text(&self) -> String {
        format!("{} COLLATE \"C\"", self.uncollated_text())
    }

    pub(crate) fn uncollated_text(&self) -> String {
        if !self.is_composite() {
            return format!("{}::text", self.sql);
        }
        let part = |column: &KeyColumn| {
            let text = format!("{}::text", column.value("t"));
            if column.key_type.is_text() {
                composite::escape_sql(&text)
            } else {
                text
            }
        };
        format!(
            "({})",
            Vec::from_iter(self.columns.iter().map(part)).join(" || '|' || ")
        )
    }

    /// The key as one value, in its own type where it has one. As text, that is the key's text.
    pub fn single_value(&self) -> String {
        if self.is_composite() {
            self.text()
        } else {
            self.sql.clone()
        }
    }

    /// The condition for the key to equal an expression that came from `single_value`.
    pub fn equals_single_value(&self, value: &str) -> String {
        if self.is_composite() {
            self.equals(value)
        } else {
            format!("{} = {value}", self.sql)
        }
    }

    /// Turns the expression `text` into a value that compares like the key.
    pub fn cast(&self, text: &str) -> String {
        row(self.cast_each(text).into_iter())
    }

    /// SQL that casts `text` to a list, with one value for each of `column_list`.
    pub fn cast_list(&self, text: &str) -> String {
        self.cast_each(text).join(", ")
    }

    /// The condition for the key to equal the expression `text`.
    pub fn equals(&self, text: &str) -> String {
        format!("{} = {}", self.sql, self.cast(text))
    }

    /// The condition for the key to equal the columns of the same names in the table called
    /// `other`.
    pub(crate) fn equals_columns_of(&self, other: &str) -> String {
        format!(
            "{} = {}",
            row(self.columns.iter().map(|column| column.value(other))),
            self.sql
        )
    }

    /// The condition for none of its columns to be NULL.
    pub fn is_present(&self) -> String {
        format!("{} IS NOT NULL", self.sql)
    }

    /// The condition for a range whose ends are parameters 1 and 2.
    pub fn within(&self, range: &KeyRange) -> String {
        let mut conditions = Vec::new();
        if range.after.is_some() {
            conditions.push(format!("{} > {}", self.sql, self.cast("$1")));
        }
        if range.through.is_some() {
            conditions.push(format!("{} <= {}", self.sql, self.cast("$2")));
        }
        // A comparison of rows can be true although a later column is NULL.
        if conditions.is_empty() || self.is_composite() {
            conditions.push(self.is_present());
        }
        conditions.join(" AND ")
    }

    /// The condition for the key to be in `parameter`, a text array of well-formed values.
    pub fn among(&self, parameter: &str) -> String {
        if self.is_composite() {
            let wanted = self.cast_list("wanted");
            return format!(
                "{} IN (SELECT {wanted} FROM unnest({parameter}::text[]) wanted)",
                self.sql
            );
        }
        format!(
            "{} = ANY ({parameter}::{}[])",
            self.sql, self.columns[0].sql_type
        )
    }

    fn cast_each(&self, text: &str) -> Vec<String> {
        if let [only] = self.columns.as_slice() {
            return vec![only.cast(text)];
        }
        let columns = self.columns.iter().enumerate();
        columns
            .map(|(position, column)| column.cast(&composite::part_sql(text, position)))
            .collect()
    }
}

/// One value as it is, or several as a row.
fn row(values: impl ExactSizeIterator<Item = String>) -> String {
    let is_single = values.len() == 1;
    let list = Vec::from_iter(values).join(", ");
    if is_single {
        list
    } else {
        format!("ROW({list})")
    }
}
