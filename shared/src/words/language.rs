//! What depends on a field's language: stems, and the word for `&`. Pure.

use std::cell::RefCell;
use std::collections::HashMap;

use rust_stemmers::{Algorithm, Stemmer};

use super::{Word, WordKind, letters};

const MIN_STEMMED_BYTES: usize = 3;
const MAX_KNOWN_STEMS: usize = 20_000;

/// By word.
type KnownStems = HashMap<String, String>;

thread_local! {
    /// By algorithm. Stemming each word anew would be most of a refresh's CPU time.
    static KNOWN_STEMS: RefCell<HashMap<Option<u8>, KnownStems>> = RefCell::default();
}

/// With none, a word has no other form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Language<'a>(pub Option<&'a str>);

impl Language<'_> {
    /// What the word has in common with its other forms.
    pub fn stem(self, word: &Word) -> String {
        self.stems([word])
    }

    /// The stems of the words, with a space between them.
    pub fn stems<'w>(self, words: impl IntoIterator<Item = &'w Word>) -> String {
        let algorithm = self.algorithm();
        KNOWN_STEMS.with_borrow_mut(|by_algorithm| {
            let known = by_algorithm
                .entry(algorithm.map(|each| each as u8))
                .or_default();
            let mut stems = String::new();
            for word in words {
                if !stems.is_empty() {
                    stems.push(' ');
                }
                let is_long = word.text.len() >= MIN_STEMMED_BYTES;
                match (word.kind, algorithm) {
                    (WordKind::Ampersand, _) => stems.push_str(self.word_for_and()),
                    (WordKind::Letters, Some(algorithm)) if is_long => {
                        append_stem(&mut stems, word, algorithm, known);
                    }
                    _ => stems.push_str(&word.text),
                }
            }
            stems
        })
    }

    /// Whether the word is so common, and so bare of other forms, that a long text needs no stem of
    /// it. It is still found as it is spelled.
    pub fn is_filler(self, word: &Word) -> bool {
        let text = word.text.as_str();
        let is_short_filler = matches!(
            text,
            "an" | "as" | "at" | "by" | "in" | "is" | "of" | "on" | "or" | "to"
        );
        let is_long_filler = matches!(
            text,
            "are" | "for" | "from" | "that" | "the" | "this" | "was" | "were" | "which" | "with"
        );
        (is_short_filler || is_long_filler) && self.0 == Some("english")
    }

    /// Whether its words have forms that only the engine's analyzer knows.
    pub fn is_stemmed_by_engine(self) -> bool {
        !matches!(self.0, None | Some("cjk" | "thai")) && self.algorithm().is_none()
    }

    /// Whether an article is written onto its noun, as in `l'avion`.
    pub fn elides_articles(self) -> bool {
        matches!(self.0, Some("catalan" | "french" | "italian"))
    }

    fn algorithm(self) -> Option<Algorithm> {
        Some(match self.0? {
            "english" => Algorithm::English,
            "arabic" => Algorithm::Arabic,
            "danish" => Algorithm::Danish,
            "dutch" => Algorithm::Dutch,
            "finnish" => Algorithm::Finnish,
            "french" => Algorithm::French,
            "german" => Algorithm::German,
            "greek" => Algorithm::Greek,
            "hungarian" => Algorithm::Hungarian,
            "italian" => Algorithm::Italian,
            "norwegian" => Algorithm::Norwegian,
            "brazilian" | "portuguese" => Algorithm::Portuguese,
            "romanian" => Algorithm::Romanian,
            "russian" => Algorithm::Russian,
            "spanish" => Algorithm::Spanish,
            "swedish" => Algorithm::Swedish,
            "turkish" => Algorithm::Turkish,
            _ => return None,
        })
    }

    fn word_for_and(self) -> &'static str {
        match self.0.unwrap_or_default() {
            "brazilian" | "galician" | "italian" | "portuguese" => "e",
            "catalan" => "i",
            "danish" | "norwegian" => "og",
            "dutch" => "en",
            "estonian" | "finnish" => "ja",
            "french" => "et",
            "german" => "und",
            "spanish" => "y",
            "swedish" => "och",
            "turkish" => "ve",
            _ => "and",
        }
    }
}

fn append_stem(stems: &mut String, word: &Word, algorithm: Algorithm, known: &mut KnownStems) {
    // Many endings are told by their accents.
    let lower = word.with_accents();
    if let Some(stem) = known.get(lower) {
        return stems.push_str(stem);
    }
    let mut stem = letters::without_accents(&Stemmer::create(algorithm).stem(lower));
    if stem.is_empty() {
        stem.clone_from(&word.text);
    }
    stems.push_str(&stem);
    if known.len() == MAX_KNOWN_STEMS {
        known.clear();
    }
    known.insert(lower.to_owned(), stem);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::words::split;

    #[test]
    fn forms_of_a_word_share_a_stem_only_in_their_language() {
        for (name, one, other) in [
            ("english", "Kettles & cafés", "kettle and cafe"),
            ("german", "Häuser & Straßen", "haus und strasse"),
            ("spanish", "informaciones", "información"),
            ("russian", "книги", "книгами"),
        ] {
            let stems = |name, text| Language(name).stems(&split(text));
            assert_eq!(stems(Some(name), one), stems(Some(name), other));
            assert_ne!(stems(None, one), stems(None, other));
        }
    }
}
