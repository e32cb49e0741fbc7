//! Parses what Postgres's `test_decoding` prints. Pure.
//!
//! Names and values are quoted as in SQL, and may hold any character:
//!
//! ```text
//! table public."Order": UPDATE: old-key: id[integer]:1 new-tuple: id[integer]:2 note[text]:'it''s'
//! ```

use std::borrow::Cow;

use chrono::{DateTime, Utc};

/// The prefix of the messages that freshet puts into the log.
pub(super) const MESSAGE_PREFIX: &str = "freshet";
/// What the line of such a message starts with.
pub(super) const MESSAGE_START: &str = "message: transactional: 1 prefix: freshet, sz: ";
pub(super) const COMMIT_START: &str = "COMMIT ";

const NO_ROW: &str = " (no-tuple-data)";
const NEW_ROW: &str = " new-tuple:";

/// One line. A table is named with its schema, and quoted where SQL needs that.
#[derive(Debug, PartialEq)]
pub enum Line<'a> {
    /// The end of a transaction.
    Commit(DateTime<Utc>),
    /// The content of one of freshet's own messages.
    Message(&'a str),
    /// The tables of one `TRUNCATE`.
    Truncate(Vec<&'a str>),
    /// An insert, an update or a delete.
    Write(RowWrite<'a>),
}

/// One row's write.
#[derive(Debug, PartialEq)]
pub struct RowWrite<'a> {
    /// The table that holds the row, so a partition and not its parent.
    pub table: &'a str,
    /// What was done.
    pub operation: Operation,
    /// Only what the replica identity covers, and no column that was NULL.
    pub old: Option<Row<'a>>,
    /// Every column.
    pub new: Option<Row<'a>>,
}

/// What was done to a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// It has no old row.
    Insert,
    /// It has an old row only if the identity changed, or is the whole row.
    Update,
    /// It has no new row.
    Delete,
}

/// Columns in the table's order.
#[derive(Debug, Default, PartialEq)]
pub struct Row<'a>(pub Vec<Cell<'a>>);

/// One column of a row.
#[derive(Debug, PartialEq)]
pub struct Cell<'a> {
    /// Without quotes.
    pub name: Cow<'a, str>,
    /// As its type prints it.
    pub value: Value<'a>,
}

/// What the log has of one value.
#[derive(Debug, PartialEq)]
pub enum Value<'a> {
    /// Also that of a virtual column.
    Null,
    /// A large value that an update left alone.
    Unchanged,
    /// Without quotes.
    Text(Cow<'a, str>),
}

impl<'a> Row<'a> {
    pub(super) fn get(&self, name: &str) -> Option<&Value<'a>> {
        let cell = self.0.iter().find(|cell| cell.name == name)?;
        Some(&cell.value)
    }
}

impl<'a> Line<'a> {
    /// `None` for anything that is not wholly one of these lines.
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut rest = Rest(text);
        if rest.skip(COMMIT_START) {
            let (_, time) = rest.0.strip_suffix(')')?.split_once(" (at ")?;
            let time = DateTime::parse_from_str(time, "%Y-%m-%d %H:%M:%S%.f%#z").ok()?;
            return Some(Self::Commit(time.to_utc()));
        }
        if rest.skip(MESSAGE_START) {
            let (_, content) = rest.0.split_once(" content:")?;
            return Some(Self::Message(content));
        }
        rest.expect("table ")?;
        let mut tables = vec![rest.table()?];
        while rest.skip(", ") {
            tables.push(rest.table()?);
        }
        if rest.skip(": TRUNCATE:") {
            return Some(Self::Truncate(tables));
        }
        let [table] = tables[..] else { return None };
        let write = rest.write(table)?;
        rest.0.is_empty().then_some(Self::Write(write))
    }
}

/// The part of a line that has not been read yet.
struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    fn write(&mut self, table: &'a str) -> Option<RowWrite<'a>> {
        let mut write = RowWrite {
            table,
            operation: self.operation()?,
            old: None,
            new: None,
        };
        if write.operation == Operation::Update && self.skip(" old-key:") {
            write.old = Some(self.row()?);
            self.expect(NEW_ROW)?;
        }
        if self.skip(NO_ROW) {
            return Some(write);
        }
        match write.operation {
            Operation::Delete => write.old = Some(self.row()?),
            Operation::Insert | Operation::Update => write.new = Some(self.row()?),
        }
        Some(write)
    }

    fn operation(&mut self) -> Option<Operation> {
        if self.skip(": INSERT:") {
            Some(Operation::Insert)
        } else if self.skip(": UPDATE:") {
            Some(Operation::Update)
        } else {
            self.expect(": DELETE:")?;
            Some(Operation::Delete)
        }
    }

    fn row(&mut self) -> Option<Row<'a>> {
        let mut row = Row::default();
        while !self.0.starts_with(NEW_ROW) && self.skip(" ") {
            let name = self.name()?;
            self.skip_type()?;
            let value = self.value()?;
            row.0.push(Cell { name, value });
        }
        Some(row)
    }

    /// As it is printed, with its quotes.
    fn table(&mut self) -> Option<&'a str> {
        let from_start = self.0;
        self.name()?;
        self.expect(".")?;
        self.name()?;
        Some(&from_start[..from_start.len() - self.0.len()])
    }

    fn name(&mut self) -> Option<Cow<'a, str>> {
        if self.0.starts_with('"') {
            return self.quoted('"');
        }
        let name = self.take_until(|letter| !letter.is_ascii_alphanumeric() && letter != '_');
        (!name.is_empty()).then_some(Cow::Borrowed(name))
    }

    /// A type may end in `[]`, and a quoted one may hold `]:`.
    fn skip_type(&mut self) -> Option<()> {
        self.expect("[")?;
        loop {
            self.take_until(|letter| letter == '"' || letter == ']');
            if self.skip("]:") {
                return Some(());
            }
            if !self.skip("]") {
                self.quoted('"')?;
            }
        }
    }

    fn value(&mut self) -> Option<Value<'a>> {
        if self.0.starts_with("B'") {
            self.skip("B");
        }
        if self.0.starts_with('\'') {
            return self.quoted('\'').map(Value::Text);
        }
        match self.take_until(|letter| letter == ' ') {
            "" => None,
            "null" => Some(Value::Null),
            "unchanged-toast-datum" => Some(Value::Unchanged),
            number_or_boolean => Some(Value::Text(Cow::Borrowed(number_or_boolean))),
        }
    }

    /// Inside, the quote is written twice.
    fn quoted(&mut self, quote: char) -> Option<Cow<'a, str>> {
        self.0 = self.0.strip_prefix(quote)?;
        let mut text = Cow::Borrowed(self.take_until(|letter| letter == quote));
        loop {
            self.0 = self.0.strip_prefix(quote)?;
            let Some(after_second) = self.0.strip_prefix(quote) else {
                return Some(text);
            };
            self.0 = after_second;
            let owned = text.to_mut();
            owned.push(quote);
            owned.push_str(self.take_until(|letter| letter == quote));
        }
    }

    fn take_until(&mut self, is_end: impl Fn(char) -> bool) -> &'a str {
        let end = self.0.find(is_end).unwrap_or(self.0.len());
        let (taken, rest) = self.0.split_at(end);
        self.0 = rest;
        taken
    }

    /// Returns whether it was there.
    fn skip(&mut self, start: &str) -> bool {
        self.expect(start).is_some()
    }

    fn expect(&mut self, start: &str) -> Option<()> {
        self.0 = self.0.strip_prefix(start)?;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_line_that_is_cut_short_or_unknown_is_not_taken_for_another() {
        for wrong in [
            "table a.b: INSERT: id[integer]:",
            "table a.b: INSERT: id[text]:'open",
            "table a.b: INSERT: id[text]:'a'b",
            "table a.b: INSERT: id[\"text]:1",
            "table a.b: UPDATE: old-key: id[integer]:1",
            "table a.b: MERGE: id[integer]:1",
            "table a.b, a.c: DELETE: id[integer]:1",
            "table b: DELETE: id[integer]:1",
            "COMMIT 7",
        ] {
            assert_eq!(Line::parse(wrong), None, "{wrong}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn no_text_makes_it_panic_or_loop(rest in r#"[a\[\]:"' Bé.]{0,24}"#) {
            for start in ["table ", "table a.b: UPDATE: old-key: ", "table a.b: INSERT: c["] {
                let text = format!("{start}{rest}");
                prop_assert!(matches!(Line::parse(&text), None | Some(Line::Write(_))));
            }
        }
    }
}
