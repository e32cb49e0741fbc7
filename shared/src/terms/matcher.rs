//! Gives the verdict of `(?i)(\A|\b|\s)TERM(\z|\b|\s)` for a whole list in one pass. Pure.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use anyhow::Result;
use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};
use unicode_normalization::char::canonical_combining_class;
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfc_quick};

use super::TermList;
use super::prefilter::Prefilter;

/// A DFA takes some 200 bytes for each byte of the list, so longer lists get a slower, smaller
/// automaton.
const MAX_DFA_BYTES: usize = 64 << 10;

/// A terms list, compiled.
pub struct Matcher {
    automaton: AhoCorasick,
    /// Each case variant beyond ASCII of a letter in the list, with the one that stands for it.
    folds: BTreeMap<char, char>,
    /// For each character of the basic plane, whether NFC and `folds` leave it alone, whatever
    /// stands before it.
    is_plain: Vec<bool>,
    prefilter: Prefilter,
}

impl Matcher {
    /// A list of 100,000 terms takes seconds.
    pub fn new(list: &TermList) -> Result<Self> {
        let mut folds = BTreeMap::new();
        for letter in list.snapshot().chars().collect::<BTreeSet<_>>() {
            let variants = case_variants(letter);
            folds.extend(
                variants[1..]
                    .iter()
                    .filter(|variant| !variant.is_ascii())
                    .map(|other| (*other, variants[0])),
            );
        }
        let small = list.snapshot().len() <= MAX_DFA_BYTES;
        let terms: Vec<_> = list
            .terms()
            .map(|term| fold(&folds, term).into_owned())
            .collect();
        let automaton = AhoCorasick::builder()
            .ascii_case_insensitive(true)
            .kind(Some(if small {
                AhoCorasickKind::DFA
            } else {
                AhoCorasickKind::ContiguousNFA
            }))
            .build(&terms)?;
        let is_plain = |character: char| {
            canonical_combining_class(character) == 0
                && is_nfc_quick(std::iter::once(character)) == IsNormalized::Yes
                && !folds.contains_key(&character)
        };
        let is_plain = (0..=0xffff)
            .map(|code| char::from_u32(code).is_some_and(is_plain))
            .collect();
        Ok(Self {
            automaton,
            folds,
            is_plain,
            prefilter: Prefilter::new(&terms),
        })
    }

    /// Whether any term stands in the text as whole words, in any case and any Unicode form.
    pub fn occurs_in(&self, text: &str) -> bool {
        if text.is_ascii()
            || text
                .chars()
                .all(|character| self.is_plain.get(character as usize) == Some(&true))
        {
            return self.scan(text);
        }
        if is_nfc_quick(text.chars()) == IsNormalized::Yes {
            return self.scan(&fold(&self.folds, text));
        }
        self.scan(&fold(&self.folds, &text.nfc().collect::<String>()))
    }

    fn scan(&self, text: &str) -> bool {
        if !self.prefilter.may_hold_a_term(text) {
            return false;
        }
        self.automaton.find_overlapping_iter(text).any(|found| {
            let term = &text[found.range()];
            is_edge(
                text[..found.start()].chars().next_back(),
                term.chars().next(),
            ) && is_edge(text[found.end()..].chars().next(), term.chars().next_back())
        })
    }
}

fn is_edge(outside: Option<char>, inside: Option<char>) -> bool {
    outside.is_none_or(|outside| {
        is_word(outside) != inside.is_some_and(is_word) || outside.is_whitespace()
    })
}

fn is_word(character: char) -> bool {
    if character.is_ascii() {
        return character.is_ascii_alphanumeric() || character == '_';
    }
    regex_syntax::is_word_character(character)
}

fn fold<'a>(folds: &BTreeMap<char, char>, text: &'a str) -> Cow<'a, str> {
    if !text
        .chars()
        .any(|character| !character.is_ascii() && folds.contains_key(&character))
    {
        return Cow::Borrowed(text);
    }
    text.chars()
        .map(|character| folds.get(&character).copied().unwrap_or(character))
        .collect()
}

/// The letter and all that equal it under simple case folding, ascending.
fn case_variants(letter: char) -> Vec<char> {
    let mut class = ClassUnicode::new([ClassUnicodeRange::new(letter, letter)]);
    class.case_fold_simple();
    class
        .iter()
        .flat_map(|range| range.start()..=range.end())
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PIECES: &[&str] = &[
        "a", "b", "ab", "A", "B", " ", " ", "\t", "\u{a0}", "_", "1", "@", "+", ".", "(", "$",
        "\\", "[", "*", "'", "é", "É", "e\u{301}", "\u{301}", "ß", "ẞ", "s", "ſ", "k", "\u{212a}",
        "σ", "ς", "Σ", "İ", "ı", "i", "ǅ", "ǆ", "🌊", "\u{200d}", "水", "Ж", "ж",
    ];

    fn words(most: usize) -> impl Strategy<Value = String> {
        prop::collection::vec(prop::sample::select(PIECES), 0..=most)
            .prop_map(|pieces| pieces.concat())
    }

    fn oracle(term: &str) -> regex::Regex {
        let escaped = regex::escape(&term.nfc().collect::<String>());
        regex::Regex::new(&format!(r"(?i)(\A|\b|\s){escaped}(\z|\b|\s)")).unwrap()
    }

    proptest! {
        #![proptest_config(crate::seeded(400))]

        #[test]
        fn agrees_with_one_regex_per_term(
            terms in prop::collection::vec(words(3).prop_filter("blank", |term| !term.trim().is_empty()), 1..5),
            texts in prop::collection::vec((words(3), any::<prop::sample::Index>(), 0..4u8, words(3)), 30),
        ) {
            let matcher = Matcher::new(&TermList::parse(terms.join("\n").as_bytes()).unwrap()).unwrap();
            let oracles: Vec<_> = terms.iter().flat_map(|term| [oracle(term.trim()), oracle(&term.trim().replace('\u{a0}', " "))]).collect();
            for (before, choice, spelling, after) in texts {
                let term = choice.get(&terms);
                let middle = [term.clone(), term.to_uppercase(), term.nfd().collect(), String::new()];
                let text = format!("{before}{}{after}", middle[usize::from(spelling)]);
                let normal: String = text.nfc().collect();
                prop_assert_eq!(matcher.occurs_in(&text), oracles.iter().any(|regex| regex.is_match(&normal)), "{:?}", text);
            }
        }
    }

    /// Boundaries are judged on folded text, and lists are stored in lower case; both rest on this.
    #[test]
    fn case_never_changes_what_is_a_word_or_what_matches() {
        for letter in
            ('\0'..'\u{1f200}').filter(|letter| letter.is_lowercase() || letter.is_uppercase())
        {
            let variants = case_variants(letter);
            assert!(
                variants
                    .iter()
                    .all(|variant| is_word(*variant) == is_word(letter)),
                "{letter}"
            );
            if variants.len() > 1 && letter.to_lowercase().len() == 1 {
                assert!(
                    letter.to_lowercase().all(|lower| variants.contains(&lower)),
                    "{letter}"
                );
            }
        }
    }

    #[test]
    fn a_list_too_long_for_a_dfa_matches_alike() {
        let list: String = (0..12_000)
            .map(|number| format!("wört{number}\n"))
            .collect();
        let matcher = Matcher::new(&TermList::parse(list.as_bytes()).unwrap()).unwrap();
        assert!(matcher.occurs_in("ein WÖRT11999."));
        assert!(!matcher.occurs_in("ein WÖRT119990."));
    }
}
