//! A condition on a document's fields, in SQL's spelling. Pure.
//!
//! It is parsed here, since the settings hold some too. The search-api makes the engine's query of
//! it. It never reaches Postgres.

mod grammar;
mod tokens;

use std::ops::Bound;

use anyhow::Result;

pub use self::tokens::{Mistake, Parsed};
use crate::usage;

const MAX_BYTES: usize = 100_000;
const MAX_VALUES: usize = 10_000;
const MAX_COMPARISONS: usize = 256;
/// How deep brackets and `NOT` may lie.
pub const MAX_BRACKETS: usize = 64;
/// Each becomes a level of the engine's query, of which Elasticsearch takes 30.
const MAX_LEVELS: usize = 16;
const QUOTED_CHARACTERS: usize = 30;

/// True, false or unknown for each row, as in SQL.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    /// `None` is NULL.
    Constant(Option<bool>),
    /// `AND`.
    All(Vec<Condition>),
    /// `OR`.
    Any(Vec<Condition>),
    /// `NOT`, which leaves unknown as it is.
    Not(Box<Condition>),
    /// `IS TRUE`, which makes unknown false.
    IsTrue(Box<Condition>),
    /// A comparison of one field.
    Compare(Name, Comparison),
    /// `IS NULL`.
    IsNull(Name),
    /// `EXISTS`, with what one included row must meet.
    Exists(Name, Option<Box<Condition>>),
}

/// What a field's value is held against.
#[derive(Clone, Debug, PartialEq)]
pub enum Comparison {
    /// `=` and `IN`.
    OneOf(Vec<Literal>),
    /// `<>`.
    Differs(Literal),
    /// `BETWEEN`, `<` and their like. Neither end is NULL.
    Within {
        /// The smallest value.
        lower: Bound<Literal>,
        /// The largest value.
        upper: Bound<Literal>,
    },
}

/// A field's dotted path.
#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    /// Without quotes.
    pub as_written: String,
    /// With its unquoted parts in lower case, as Postgres would read it.
    pub folded: String,
    /// Where it stands in the text.
    pub place: Place,
}

/// A value in a condition.
#[derive(Clone, Debug, PartialEq)]
pub struct Literal {
    /// How it was written.
    pub kind: LiteralKind,
    /// Without quotes.
    pub text: String,
    /// Where it stands in the text.
    pub place: Place,
}

/// How a value was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LiteralKind {
    /// `NULL`.
    Null,
    /// `TRUE` or `FALSE`.
    Boolean,
    /// Without quotes.
    Number,
    /// In quotes. It takes its field's type.
    Text,
    /// In quotes, with `COLLATE "C"` after it.
    TextInByteOrder,
    /// `DATE '...'`.
    Date,
    /// `TIMESTAMP '...'`.
    Timestamp,
    /// `TIMESTAMPTZ '...'`.
    TimestampWithZone,
    /// The value of a `filter`, which has rules of its own.
    OfFilter,
}

/// A place in a condition's text, as the number of bytes from there to the end. A condition that
/// was not parsed from one text has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place(pub usize);

/// A condition with the text that it was read from.
#[derive(Clone, Debug, PartialEq)]
pub struct WrittenCondition {
    /// What errors call it, such as `where`.
    pub label: String,
    /// Empty if it was put together from parts.
    pub text: String,
    /// What the text says.
    pub condition: Condition,
}

impl Name {
    /// One that has just this spelling.
    pub fn exact(path: &str) -> Self {
        Self {
            as_written: path.into(),
            folded: path.into(),
            place: Place::default(),
        }
    }
}

impl Literal {
    /// One that stands in no condition's text.
    pub fn new(kind: LiteralKind, text: &str) -> Self {
        Self {
            kind,
            text: text.into(),
            place: Place::default(),
        }
    }
}

impl Condition {
    /// `AND`, with no level for one part alone or for brackets that change nothing.
    pub fn all(parts: Vec<Self>) -> Self {
        let mut flat = Vec::new();
        for part in parts {
            match part {
                Self::All(inner) => flat.extend(inner),
                other => flat.push(other),
            }
        }
        <[Self; 1]>::try_from(flat).map_or_else(Self::All, |[only]| only)
    }

    /// `OR`, with no level for one part alone or for brackets that change nothing.
    pub fn any(parts: Vec<Self>) -> Self {
        let mut flat = Vec::new();
        for part in parts {
            match part {
                Self::Any(inner) => flat.extend(inner),
                other => flat.push(other),
            }
        }
        <[Self; 1]>::try_from(flat).map_or_else(Self::Any, |[only]| only)
    }

    /// `NOT`.
    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => Self::Not(other.into()),
        }
    }

    /// `IS NOT TRUE`, which holds for an unknown one too.
    pub fn is_not_true(self) -> Self {
        Self::IsTrue(self.into()).negated()
    }

    /// The fields and includes that it names, but for those inside an `EXISTS`.
    pub fn names(&self) -> Vec<&Name> {
        match self {
            Self::Compare(name, _) | Self::IsNull(name) | Self::Exists(name, _) => vec![name],
            _ => self.parts().iter().flat_map(Self::names).collect(),
        }
    }

    fn parts(&self) -> &[Self] {
        match self {
            Self::All(parts) | Self::Any(parts) => parts,
            Self::Not(inner) | Self::IsTrue(inner) | Self::Exists(_, Some(inner)) => {
                std::slice::from_ref(inner)
            }
            _ => &[],
        }
    }

    fn values(&self) -> usize {
        match self {
            Self::Compare(_, Comparison::OneOf(values)) => values.len(),
            Self::Compare(..) => 1,
            _ => self.parts().iter().map(Self::values).sum(),
        }
    }

    fn comparisons(&self) -> usize {
        self.parts()
            .iter()
            .map(Self::comparisons)
            .sum::<usize>()
            .max(1)
    }

    fn levels(&self) -> usize {
        let inside = self.parts().iter().map(Self::levels).max();
        match self {
            Self::Not(_) => inside.unwrap_or(0),
            _ => inside.map_or(0, |levels| levels + 1),
        }
    }
}

impl WrittenCondition {
    /// Reads SQL's spelling.
    pub fn parse(label: &str, text: &str) -> Result<Self> {
        Self::parse_with(label, text, grammar::whole)
    }

    /// Reads any spelling, within the same limits.
    pub fn parse_with(
        label: &str,
        text: &str,
        grammar: fn(&mut &str) -> Parsed<Condition>,
    ) -> Result<Self> {
        if text.len() > MAX_BYTES {
            return Err(usage!(
                "{label} has {} bytes, and the limit is {MAX_BYTES}; shorten it",
                text.len()
            ));
        }
        let condition =
            grammar(&mut { text }).map_err(|mistake| describe(label, text, &mistake))?;
        let mut written = Self::of_parts(label, condition)?;
        written.text = text.into();
        Ok(written)
    }

    /// Holds a condition that has no text to the limits.
    pub fn of_parts(label: &str, condition: Condition) -> Result<Self> {
        for (what, count, limit) in [
            ("values", condition.values(), MAX_VALUES),
            ("comparisons", condition.comparisons(), MAX_COMPARISONS),
            (
                "levels of AND, OR and EXISTS",
                condition.levels(),
                MAX_LEVELS,
            ),
        ] {
            if count > limit {
                return Err(usage!(
                    "{label} has {count} {what}, and the limit is {limit}; simplify it, as with IN for the values of one field"
                ));
            }
        }
        Ok(Self {
            label: label.into(),
            text: String::new(),
            condition,
        })
    }

    /// The error that shows where in the text the mistake is.
    pub fn error(&self, mistake: &Mistake) -> anyhow::Error {
        describe(&self.label, &self.text, mistake)
    }
}

fn describe(label: &str, text: &str, mistake: &Mistake) -> anyhow::Error {
    let message = mistake.message.as_deref().unwrap_or("this cannot be read");
    if text.is_empty() {
        return usage!("{label}: {message}");
    }
    let (before, rest) = text.split_at(text.len() - mistake.place.0);
    let position = before.chars().count() + 1;
    if rest.is_empty() {
        return usage!("{label}, at character {position} (its end): {message}");
    }
    usage!("{label}, at character {position} (`{rest:.QUOTED_CHARACTERS$}`): {message}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Its form, without the places.
    fn read(text: &str) -> String {
        let written = WrittenCondition::parse("where", text).unwrap();
        let places = regex::Regex::new(r"Place\(\d+\)").unwrap();
        let form = format!("{:?}", written.condition);
        places.replace_all(&form, "").into()
    }

    #[test]
    fn spellings_of_one_condition_read_the_same() {
        for (one, other) in [
            (
                "a = 1 or b = 2 and not c",
                "(a=1) OR ((b=2) AND (NOT c = TRUE))",
            ),
            ("a <> 'it''s' -- why\n", "/* a /* b */ */ a != 'it''s'"),
            ("\"a\".\"b\" IN (1)", "a . b = 1"),
            (r"a = E'\\\'''\n'", "a = '\\''''\n'"),
            ("5 < a", "a > 5"),
            ("'x' = ANY (tags)", "tags = 'x'"),
            ("a NOT BETWEEN 1 AND 2 AND b", "NOT a BETWEEN 1 AND 2 AND b"),
            ("a IS NOT NULL", "NOT NOT NOT a IS NULL"),
            ("a IS DISTINCT FROM 1", "(a = 1) IS NOT TRUE"),
            ("a IS FALSE", "(NOT a) IS TRUE"),
            ("date = DATE '2030-01-01'", "date = '2030-01-01'::date"),
            ("((((a AND b) AND c)))", "a AND b AND c"),
            ("notes = -1e3 OR ordinal", "(notes=-1e3)OR(ordinal)"),
        ] {
            assert_eq!(read(one), read(other));
        }
    }

    #[test]
    fn a_mistake_has_its_place_and_its_mend() {
        let brackets = "(".repeat(10_000);
        let values = format!("a IN ({}1)", "1,".repeat(10_000));
        let levels = format!("{}a{}", "(a OR b AND ".repeat(9), ")".repeat(9));
        for (text, wanted) in [
            (
                "é = 'open",
                "character 5 (`'open`): this quote is never closed",
            ),
            ("a = 1 b = 2", "character 7 (`b = 2`): expected AND, OR"),
            ("a = 1 AND", "character 10 (its end): expected a field"),
            ("(a = 1", "expected AND, OR or )"),
            ("a = \"open\"", "single quotes"),
            ("a = b", "single quotes"),
            ("a = 1x", "character 5"),
            ("a IN ()", "character 7"),
            ("a LIKE 'x%'", "search with q"),
            ("lower(a) = 'x'", "function"),
            ("a > now()", "character 5"),
            ("a + 1 = 2", "character 3"),
            ("a = 1; DROP TABLE t", "character 6"),
            ("a = 1 /* open", "never closed"),
            ("EXISTS (SELECT 1)", "EXISTS comments ("),
            (&brackets, "limit is 64"),
            (&"NOT ".repeat(10_000), "limit is 64"),
            (&values, "10001 values, and the limit is 10000"),
            (&levels, "limit is 16"),
            (&["a"; 257].join(" OR "), "limit is 256"),
            (&" ".repeat(100_001), "limit is 100000"),
        ] {
            let error = WrittenCondition::parse("where", text).unwrap_err();
            assert!(error.to_string().contains(wanted), "{text:.40}: {error}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn a_quoted_text_and_a_quoted_name_stay_as_they_are(name in ".{1,8}", text in "(.|['\"\\\\]|--|/\\*){0,12}") {
            let written = format!("\"{}\" = '{}'", name.replace('"', "\"\""), text.replace('\'', "''"));
            let condition = WrittenCondition::parse("where", &written).unwrap().condition;
            let Condition::Compare(read, Comparison::OneOf(values)) = condition else { panic!() };
            prop_assert_eq!((read.folded, &values[0].text), (name, &text));
        }

        #[test]
        fn any_text_is_read_or_gets_an_error_with_a_place(text in "( |é|a|1|'|\"|\\(|\\)|=|<|\\.|,|-|::| NOT | IN | IS | AND | EXISTS ){1,12}") {
            if let Err(error) = WrittenCondition::parse("where", &text) {
                prop_assert!(error.to_string().contains("at character"), "{}", error);
            }
        }
    }
}
