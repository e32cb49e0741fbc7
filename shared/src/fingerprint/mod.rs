//! Fingerprint rules. One `Rule::matches` serves the full pass and the stored features alike. Pure.

mod patterns;
mod simhash;

use std::cell::OnceCell;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub use self::patterns::Patterns;
pub use self::simhash::{SIMHASH_VERSION, simhash};
#[doc(hidden)]
pub use crate::compat::fingerprint::*;
use crate::usage;

/// The most bits in which a simhash rule lets a text differ.
pub const MAX_DISTANCE: u32 = 16;

/// How a rule's value is held against a text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The text holds the value.
    Substring,
    /// The text starts with the value.
    Prefix,
    /// The text is the value.
    Exact,
    /// The text has this SHA-256.
    Sha256,
    /// The text's simhash is within `distance` of this one.
    Simhash,
    /// This regular expression matches somewhere in the text.
    Regexp,
}

/// One rule. Its JSON is stored and hashed, so its fields must stay as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// What a matching document gets in `fingerprints`.
    pub name: String,
    /// The only field that it looks at.
    pub field: String,
    /// How it matches.
    pub kind: Kind,
    /// Text, or hexadecimal digits for the two hashes.
    pub value: String,
    /// For a simhash rule, and otherwise 0.
    pub distance: u32,
    /// With one, only that provider's rows can match.
    pub provider: Option<String>,
}

/// One text, or only its stored hashes.
pub struct TextHashes<'a> {
    text: Option<&'a str>,
    sha256: OnceCell<String>,
    simhash: OnceCell<u64>,
}

impl<'a> TextHashes<'a> {
    /// Each hash is computed when a rule first needs it.
    pub fn of_text(text: &'a str) -> Self {
        Self {
            text: Some(text),
            sha256: OnceCell::new(),
            simhash: OnceCell::new(),
        }
    }

    /// A rule that needs the text never matches these.
    pub fn of_features(sha256: &[u8], simhash: u64) -> Self {
        Self {
            text: None,
            sha256: hex::encode(sha256).into(),
            simhash: simhash.into(),
        }
    }

    fn sha256(&self) -> &str {
        self.sha256
            .get_or_init(|| hex::encode(sha256(self.text.unwrap_or_default())))
    }

    fn simhash(&self) -> u64 {
        *self
            .simhash
            .get_or_init(|| simhash(self.text.unwrap_or_default()))
    }
}

/// Of the text's UTF-8.
pub fn sha256(text: &str) -> [u8; 32] {
    Sha256::digest(text).into()
}

impl Rule {
    /// Whether the stored hashes of a text are not enough to apply it.
    pub fn needs_text(&self) -> bool {
        matches!(self.kind, Kind::Substring | Kind::Prefix | Kind::Regexp)
    }

    fn applies_to(&self, field: &str, provider: Option<&str>) -> bool {
        field == self.field
            && self
                .provider
                .as_deref()
                .is_none_or(|only| Some(only) == provider)
    }

    /// For one text of `field`, in a row of `provider`. It compiles a `regexp` each time, so for
    /// many texts use `Patterns`.
    pub fn matches(&self, field: &str, provider: Option<&str>, hashes: &TextHashes<'_>) -> bool {
        if !self.applies_to(field, provider) {
            return false;
        }
        match (self.kind, hashes.text) {
            (Kind::Regexp, None) => false,
            (Kind::Regexp, Some(text)) => {
                patterns::compile_one(&self.value).is_ok_and(|pattern| pattern.is_match(text))
            }
            (Kind::Substring, text) => text.is_some_and(|text| text.contains(&self.value)),
            (Kind::Prefix, text) => text.is_some_and(|text| text.starts_with(&self.value)),
            (Kind::Exact, Some(text)) => text == self.value,
            (Kind::Exact, None) => hashes.sha256() == TextHashes::of_text(&self.value).sha256(),
            (Kind::Sha256, _) => hashes.sha256().eq_ignore_ascii_case(&self.value),
            (Kind::Simhash, _) => u64::from_str_radix(&self.value, 16)
                .is_ok_and(|centre| (centre ^ hashes.simhash()).count_ones() <= self.distance),
        }
    }

    /// `fields` are the text fields that the collection's documents have.
    pub fn validate(&self, fields: &[String]) -> Result<()> {
        let Rule {
            name,
            field,
            value,
            distance,
            ..
        } = self;
        let plain =
            |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
        if !(1..=64).contains(&name.len()) || !name.chars().all(plain) {
            return Err(usage!(
                "the rule's name is {name:?}; use 1 to 64 letters, digits, dots, - and _"
            ));
        }
        if !fields.contains(field) {
            return Err(usage!(
                "there is no text field {field:?}; use one of: {}",
                fields.join(", ")
            ));
        }
        let is_hex =
            |digits| value.len() == digits && value.bytes().all(|digit| digit.is_ascii_hexdigit());
        match self.kind {
            Kind::Sha256 if !is_hex(64) => Err(usage!(
                "{value:?} is no SHA-256; give 64 hexadecimal digits"
            )),
            Kind::Simhash if !is_hex(16) => Err(usage!(
                "{value:?} is no simhash; give 16 hexadecimal digits"
            )),
            Kind::Simhash if *distance > MAX_DISTANCE => Err(usage!(
                "a distance of {distance} would match unrelated texts; use at most {MAX_DISTANCE}"
            )),
            Kind::Simhash => Ok(()),
            _ if *distance > 0 => Err(usage!("only a simhash rule takes a distance; leave it out")),
            _ if value.is_empty() || value.len() > 8192 => {
                Err(usage!("give the rule a value of 1 to 8,192 bytes"))
            }
            Kind::Regexp => patterns::compile_one(value).map(drop),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn rule(kind: Kind, value: String, distance: u32) -> Rule {
        Rule {
            name: "rule".into(),
            field: "title".into(),
            kind,
            value,
            distance,
            provider: None,
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn stored_features_answer_as_the_text_does(text in "[ab ]{1,5}", other in "[ab ]{1,5}", distance in 0..=32u32) {
            let stored = TextHashes::of_features(&sha256(&text), simhash(&text));
            for rule in [
                rule(Kind::Exact, other.clone(), 0),
                rule(Kind::Sha256, hex::encode_upper(sha256(&other)), 0),
                rule(Kind::Simhash, format!("{:016x}", simhash(&other)), distance),
            ] {
                let verdict = rule.matches("title", None, &TextHashes::of_text(&text));
                prop_assert_eq!(rule.matches("title", None, &stored), verdict);
                prop_assert!(verdict || text != other);
            }
        }
    }

    #[test]
    fn a_rule_keeps_to_its_field_and_provider() {
        let rule = Rule {
            provider: Some("north".into()),
            ..rule(Kind::Prefix, "IMG_".into(), 0)
        };
        let hashes = TextHashes::of_text("IMG_01");
        assert!(rule.matches("title", Some("north"), &hashes));
        assert!(
            !rule.matches("title", Some("south"), &hashes)
                && !rule.matches("creator", Some("north"), &hashes)
        );
    }
}
