//! What a key is, and every piece of SQL that depends on that. Pure.

use super::{KeyRange, KeyType};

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
    collation: Option<String>,
}

impl KeySpec {
    pub(crate) fn of_column(sql: String, key_type: KeyType, collation: Option<String>) -> Self {
        Self {
            sql,
            key_type,
            collation,
        }
    }

    /// How its values are spelled and checked.
    pub fn key_type(&self) -> KeyType {
        self.key_type
    }

    /// Whether Postgres orders these keys as the search engine does.
    pub fn orders_like_the_engine(&self) -> bool {
        matches!(
            self.collation.as_deref(),
            None | Some("\"C\"" | "\"POSIX\"")
        )
    }

    /// SQL for the key in its own type, to select it or to order by it.
    pub fn value(&self) -> &str {
        &self.sql
    }

    /// SQL for the key as text that compares with freshet's own tables.
    pub fn text(&self) -> String {
        format!("{}::text COLLATE \"C\"", self.sql)
    }

    /// SQL that turns the expression `text` into a value that compares like the key.
    pub fn cast(&self, text: &str) -> String {
        let sql_type = self.key_type.sql();
        match &self.collation {
            Some(collation) => format!("({text}::{sql_type} COLLATE {collation})"),
            None => format!("({text}::{sql_type})"),
        }
    }

    /// The condition for the key to equal the expression `text`.
    pub fn equals(&self, text: &str) -> String {
        format!("{} = {}", self.sql, self.cast(text))
    }

    /// The condition for a range whose ends are parameters 1 and 2.
    pub fn within(&self, range: &KeyRange) -> String {
        let above = format!("{} > {}", self.sql, self.cast("$1"));
        let up_to = format!("{} <= {}", self.sql, self.cast("$2"));
        match (&range.after, &range.through) {
            (None, None) => format!("{} IS NOT NULL", self.sql),
            (Some(_), None) => above,
            (None, Some(_)) => up_to,
            (Some(_), Some(_)) => format!("{above} AND {up_to}"),
        }
    }

    /// The condition for the key to be in `parameter`, a text array of well-formed values.
    pub fn among(&self, parameter: &str) -> String {
        format!(
            "{} = ANY ({parameter}::{}[])",
            self.sql,
            self.key_type.sql()
        )
    }
}
