//! Keys and public identifiers, which travel as text in the spelling that Postgres prints. Pure.

pub(crate) mod composite;
mod spec;
mod spelling;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

pub(crate) use self::spec::KeyColumn;
pub use self::spec::KeySpec;
use self::spelling::Zone;

/// The types that a key or a public identifier may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    /// Of 16, 32 or 64 bits.
    Integer,
    /// Spelled in lower case, with hyphens.
    Uuid,
    /// `text`, `varchar` or an enum.
    Text,
    /// `citext`, spelled as it is stored.
    CaseInsensitiveText,
    /// `char(n)`, spelled without its padding.
    PaddedText,
    /// Spelled `2020-01-31`.
    Date,
    /// Spelled `2020-01-31 12:00:00`.
    Timestamp,
    /// Spelled `2020-01-31 12:00:00+00`.
    TimestampWithZone,
    /// `numeric`, spelled as it is stored.
    Decimal,
    /// Spelled `true` or `false`.
    Boolean,
    /// Several columns. Only their `KeySpec` can check such a key.
    Composite,
}

impl KeyType {
    /// `None` for a Postgres type that cannot be a key.
    pub(crate) fn of(postgres_type: &str) -> Option<Self> {
        Some(match postgres_type {
            "int2" | "int4" | "int8" => Self::Integer,
            "uuid" => Self::Uuid,
            "text" | "varchar" | "enum" => Self::Text,
            "citext" => Self::CaseInsensitiveText,
            "bpchar" => Self::PaddedText,
            "date" => Self::Date,
            "timestamp" => Self::Timestamp,
            "timestamptz" => Self::TimestampWithZone,
            "numeric" => Self::Decimal,
            "bool" => Self::Boolean,
            _ => return None,
        })
    }

    /// The Postgres type that every such value can be cast to.
    pub fn sql(self) -> &'static str {
        match self {
            Self::Integer => "int8",
            Self::Uuid => "uuid",
            Self::Text | Self::Composite => "text",
            Self::CaseInsensitiveText => "citext",
            Self::PaddedText => "bpchar",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::TimestampWithZone => "timestamptz",
            Self::Decimal => "numeric",
            Self::Boolean => "bool",
        }
    }

    /// For a message that says what a value is not.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Integer => "an integer",
            Self::Uuid => "a UUID",
            Self::Text | Self::CaseInsensitiveText | Self::PaddedText => "text that is not empty",
            Self::Date => "a date like 2020-01-31",
            Self::Timestamp => "a time like 2020-01-31 12:00:00",
            Self::TimestampWithZone => "a time like 2020-01-31 12:00:00+00",
            Self::Decimal => "a number",
            Self::Boolean => "true or false",
            Self::Composite => "several values joined by |",
        }
    }

    /// The engine's mapping for a field that holds such a key.
    pub(crate) fn mapping(self) -> Value {
        json!({"type": if self.is_number() { "long" } else { "keyword" }})
    }

    fn is_text(self) -> bool {
        matches!(
            self,
            Self::Text | Self::CaseInsensitiveText | Self::PaddedText
        )
    }
    /// Whether a document holds the key as a JSON number.
    pub(crate) fn is_number(self) -> bool {
        self == Self::Integer
    }

    /// The spelling that Postgres prints, or `None` if no row could have this value.
    pub fn canonical(self, text: &str) -> Option<String> {
        match self {
            Self::Integer => text
                .trim()
                .parse::<i64>()
                .ok()
                .map(|number| number.to_string()),
            Self::Uuid => Uuid::parse_str(text.trim())
                .ok()
                .map(|uuid| uuid.to_string()),
            Self::Text | Self::CaseInsensitiveText | Self::Composite => {
                (!text.is_empty() && !text.contains('\0')).then(|| text.to_owned())
            }
            Self::PaddedText => Self::Text.canonical(text.trim_end_matches(' ')),
            Self::Date => spelling::date(text.trim()),
            Self::Timestamp => spelling::timestamp(text.trim(), Zone::None),
            Self::TimestampWithZone => spelling::timestamp(text.trim(), Zone::Utc),
            Self::Decimal => spelling::decimal(text.trim()),
            Self::Boolean => text
                .trim()
                .to_lowercase()
                .parse::<bool>()
                .ok()
                .map(|flag| flag.to_string()),
        }
    }

    /// Those of `texts` that are spelled as Postgres would print them, and so are safe to cast.
    pub fn well_formed(self, texts: &[String]) -> Vec<String> {
        texts
            .iter()
            .filter(|text| self.canonical(text).as_ref() == Some(text))
            .cloned()
            .collect()
    }
}
/// The keys above `after`, up to and including `through`. A missing end is open.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    /// The highest key below the range.
    pub after: Option<String>,
    /// The highest key in it.
    pub through: Option<String>,
}

impl KeyRange {
    /// Cuts the range at ascending `boundaries`, which lie inside it.
    pub fn cut(&self, boundaries: Vec<String>) -> Vec<KeyRange> {
        let mut pieces = Vec::new();
        let mut after = self.after.clone();
        for boundary in boundaries {
            pieces.push(KeyRange {
                after,
                through: Some(boundary.clone()),
            });
            after = Some(boundary);
        }
        pieces.push(KeyRange {
            after,
            through: self.through.clone(),
        });
        pieces
    }

    /// The part that ends at `key`. With no key, all of it.
    pub fn up_to(&self, key: Option<&str>) -> KeyRange {
        KeyRange {
            after: self.after.clone(),
            through: key.map(str::to_owned).or_else(|| self.through.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(200))]

        #[test]
        fn every_key_lies_in_exactly_one_piece(cuts in prop::collection::btree_set(-20i64..20, 0..8), key in -25i64..25) {
            let pieces = KeyRange::default().cut(cuts.iter().map(i64::to_string).collect());
            let number = |end: &Option<String>| end.as_ref().map(|text| text.parse::<i64>().unwrap());
            let holders = pieces.iter().filter(|piece| {
                number(&piece.after).is_none_or(|after| key > after) && number(&piece.through).is_none_or(|end| key <= end)
            });
            prop_assert_eq!(holders.count(), 1);
        }
    }

    #[test]
    fn identifiers_take_the_spelling_of_postgres() {
        let canonical = KeyType::Uuid.canonical(" 4F70F6BC605A40439385D84B249DD3AD ");
        assert_eq!(
            canonical.as_deref(),
            Some("4f70f6bc-605a-4043-9385-d84b249dd3ad")
        );
        assert_eq!(
            KeyType::Integer.well_formed(&["7".into(), "07".into(), "x".into()]),
            ["7"]
        );
    }
}
