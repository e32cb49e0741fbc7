//! Compiles the rules of kind `regexp`, so that each text is read once for all of its field's
//! patterns. Pure.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use regex::{Regex, RegexBuilder, RegexSet, RegexSetBuilder};

use super::{Kind, Rule};
use crate::usage;

/// Matching takes time in proportion to the text's length and the compiled size.
const MAX_PATTERN_BYTES: usize = 1 << 20;
const MAX_FIELD_BYTES: usize = 16 << 20;

/// How many sets of rules a process keeps compiled.
const KEPT: usize = 16;

/// The `regexp` rules among some rules.
#[derive(Default)]
pub struct Patterns {
    rules: Vec<Rule>,
    by_field: BTreeMap<String, FieldPatterns>,
}

struct FieldPatterns {
    set: RegexSet,
    /// In the order of the set's patterns.
    rules: Vec<Rule>,
}

impl Patterns {
    /// Refuses patterns that are too large together. Every batch asks, so the latest are kept.
    pub fn of(rules: &[Rule]) -> Result<Arc<Self>> {
        static COMPILED: Mutex<Vec<Arc<Patterns>>> = Mutex::new(Vec::new());
        let rules = Vec::from_iter(
            rules
                .iter()
                .filter(|rule| rule.kind == Kind::Regexp)
                .cloned(),
        );
        let mut compiled = COMPILED
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        if let Some(known) = compiled.iter().find(|known| known.rules == rules) {
            return Ok(known.clone());
        }
        let patterns = Arc::new(Self::compile(rules)?);
        compiled.insert(0, patterns.clone());
        compiled.truncate(KEPT);
        Ok(patterns)
    }

    fn compile(rules: Vec<Rule>) -> Result<Self> {
        let mut rules_by_field: BTreeMap<&String, Vec<Rule>> = BTreeMap::new();
        for rule in &rules {
            rules_by_field
                .entry(&rule.field)
                .or_default()
                .push(rule.clone());
        }
        let mut by_field = BTreeMap::new();
        for (field, rules) in rules_by_field {
            let built = RegexSetBuilder::new(rules.iter().map(|rule| &rule.value))
                .size_limit(MAX_FIELD_BYTES)
                .build();
            let set = built.map_err(|_| {
                usage!(
                    "the patterns for {field:?} together take over 16 MiB; remove or simplify some"
                )
            })?;
            by_field.insert(field.clone(), FieldPatterns { set, rules });
        }
        Ok(Self { rules, by_field })
    }

    /// The rules that match one text of `field`, in a row of `provider`.
    pub(crate) fn matching(&self, field: &str, provider: Option<&str>, text: &str) -> Vec<&Rule> {
        let Some(patterns) = self.by_field.get(field) else {
            return Vec::new();
        };
        let found = patterns
            .set
            .matches(text)
            .into_iter()
            .map(|position| &patterns.rules[position]);
        found
            .filter(|rule| rule.applies_to(field, provider))
            .collect()
    }
}

/// Refuses a pattern that is wrong or too large.
pub(super) fn compile_one(pattern: &str) -> Result<Regex> {
    RegexBuilder::new(pattern)
        .size_limit(MAX_PATTERN_BYTES)
        .build()
        .map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => usage!(
                "the pattern {pattern:?} takes over 1 MiB when it is compiled; \
             lower its repeat counts, or write [a-z] in place of \\w"
            ),
            other => usage!("the pattern cannot be read; correct it:\n{other}"),
        })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fingerprint::TextHashes;

    fn rule(pattern: &str, field: &str, provider: Option<&str>) -> Rule {
        Rule {
            name: "rule".into(),
            field: field.into(),
            kind: Kind::Regexp,
            value: pattern.into(),
            distance: 0,
            provider: provider.map(String::from),
        }
    }

    #[test]
    fn a_wrong_or_oversized_pattern_is_refused() {
        for (pattern, cause) in [
            ("(a", "unclosed group"),
            (r"(a)\1", "backreferences"),
            ("(a{999}){999}", "over 1 MiB"),
        ] {
            let error = rule(pattern, "title", None)
                .validate(&["title".into()])
                .unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn one_pass_finds_what_each_rule_does_alone(
            parts in prop::collection::vec((r"\^?[ab.][+?]?[ab]\$?", "title|tags", prop::option::of("north|south")), 0..6),
            text in "[ab ]{0,6}",
        ) {
            let rules = Vec::from_iter(parts.iter().map(|(pattern, field, provider)| rule(pattern, field, provider.as_deref())));
            let hashes = TextHashes::of_text(&text);
            let alone = Vec::from_iter(rules.iter().filter(|rule| rule.matches("title", Some("north"), &hashes)));
            let patterns = Patterns::of(&rules).unwrap();
            prop_assert_eq!(patterns.matching("title", Some("north"), &text), alone);
        }
    }
}
