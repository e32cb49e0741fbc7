//! Keys and public identifiers, which travel as text in the spelling that Postgres prints. Pure.

mod spec;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

pub use self::spec::KeySpec;

/// The types that a key or a public identifier may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    /// Of 16, 32 or 64 bits.
    Integer,
    /// Spelled in lower case, with hyphens.
    Uuid,
    /// `text` or `varchar`.
    Text,
}

impl KeyType {
    /// The Postgres type that every such value can be cast to.
    pub fn sql(self) -> &'static str {
        match self {
            Self::Integer => "int8",
            Self::Uuid => "uuid",
            Self::Text => "text",
        }
    }

    /// For a message that says what a value is not.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Integer => "an integer",
            Self::Uuid => "a UUID",
            Self::Text => "text that is not empty",
        }
    }

    /// The engine's mapping for a field that holds such a key, and orders as it does.
    pub(crate) fn mapping(self) -> Value {
        match self {
            Self::Integer => json!({"type": "long"}),
            Self::Uuid | Self::Text => json!({"type": "keyword"}),
        }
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
            Self::Text => (!text.is_empty() && !text.contains('\0')).then(|| text.to_owned()),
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

    /// The same with the empty text, which a row can have as its key although no document can.
    pub(crate) fn castable(self, texts: &[String]) -> Vec<String> {
        let mut castable = self.well_formed(texts);
        if self == Self::Text && texts.iter().any(String::is_empty) {
            castable.push(String::new());
        }
        castable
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
