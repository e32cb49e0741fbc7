//! Finds the words of a question in a result's texts, for `_highlights`. Pure.

use std::collections::BTreeSet;
use std::ops::Range;
use std::slice;

use freshet_shared::internal::words::{Language, SearchSettings, Word, compounds, joined, split};
use freshet_shared::settings::Collection;
use serde_json::{Map, Value};

use super::alternatives::alternatives;
use super::fields::{MAX_READ_BYTES, beginning_within, texts_of};
use super::question::{Origin, Question, Term};
use crate::highlights::{self, MAX_FRAGMENTS};

/// The question's own come first, and then the synonyms.
const MAX_TERMS: usize = 250;

pub(crate) struct Marker<'a> {
    collection: &'a Collection,
    settings: &'a SearchSettings,
    /// Those that were searched.
    text_fields: &'a [String],
    terms: Vec<Term>,
    /// For all the documents of the page.
    bytes_left: usize,
}

impl<'a> Marker<'a> {
    pub fn new(
        question: &Question,
        collection: &'a Collection,
        settings: &'a SearchSettings,
        text_fields: &'a [String],
    ) -> Self {
        let language = Language(collection.language.as_deref());
        let others = alternatives(question, &settings.synonyms, language);
        let others = others.into_iter().map(|alternative| alternative.term);
        let terms = question.terms().cloned().chain(others);
        Self {
            collection,
            settings,
            text_fields,
            terms: terms.take(MAX_TERMS).collect(),
            bytes_left: MAX_READ_BYTES,
        }
    }

    /// The fragments of each field that has a word of the question.
    pub fn highlights(&mut self, document: &Value) -> Value {
        let mut by_field = Map::new();
        for field in self.text_fields {
            let mut fragments = Vec::new();
            for text in texts_of(document, field, self.settings) {
                if fragments.len() < MAX_FRAGMENTS {
                    let text = beginning_within(&text, &mut self.bytes_left);
                    fragments.extend(highlights::fragments(
                        text,
                        &marks(text, &self.patterns(field)),
                    ));
                }
            }
            fragments.truncate(MAX_FRAGMENTS);
            if !fragments.is_empty() {
                by_field.insert(field.clone(), fragments.into());
            }
        }
        by_field.into()
    }

    /// The bytes of one of a field's texts that match, in order.
    pub fn marks_in(&mut self, field: &str, text: &str) -> Vec<Range<usize>> {
        if self.terms.is_empty() || !self.text_fields.iter().any(|name| name == field) {
            return Vec::new();
        }
        let text = beginning_within(text, &mut self.bytes_left);
        marks(text, &self.patterns(field))
    }

    fn patterns(&self, field: &str) -> Vec<Pattern<'_>> {
        let is_exact = self.settings.exact_fields.iter().any(|name| name == field);
        let language = self.settings.language_of(self.collection, field);
        let terms = self.terms.iter();
        let terms = terms.filter(|term| !(is_exact && term.origin == Origin::Corrected));
        terms.map(|term| Pattern { term, language }).collect()
    }
}

/// A term, in a field of one language.
struct Pattern<'a> {
    term: &'a Term,
    language: Language<'a>,
}

impl Pattern<'_> {
    /// The words at the start of `words` that match.
    fn at_start_of<'w>(&self, words: &'w [Word]) -> Option<&'w [Word]> {
        let found = words.get(..self.term.words.len())?;
        let mut pairs = found.iter().enumerate();
        let is_match = pairs.all(|(position, word)| self.accepts(position, word));
        is_match.then_some(found)
    }

    fn accepts(&self, position: usize, word: &Word) -> bool {
        let wanted = &self.term.words[position];
        if word.text == wanted.text || word.variants.contains(&wanted.text) {
            return true;
        }
        if self.term.origin == Origin::Quoted {
            return false;
        }
        let is_begun = self.term.is_unfinished && position + 1 == self.term.words.len();
        // Stemming every word of a long text would take most of the time.
        let may_share_a_stem = word.text.bytes().take(2).eq(wanted.text.bytes().take(2))
            || word.text == "&"
            || wanted.text == "&";
        is_begun && word.text.starts_with(&wanted.text)
            || wanted.variants.contains(&word.text)
            || may_share_a_stem && self.language.stem(word) == self.language.stem(wanted)
    }
}

/// In order, and with none touching the next.
fn marks(text: &str, patterns: &[Pattern<'_>]) -> Vec<Range<usize>> {
    let words = split(text);
    let mut spans = matches_in(&words, patterns);
    let marked_starts = BTreeSet::from_iter(spans.iter().map(|span| span.start));
    for word in compounds(&words).filter_map(joined) {
        // `line` in `line_items` is marked alone, though the two as one begin with it too.
        let has_a_marked_part = marked_starts.contains(&word.span.start);
        let is_match = |pattern: &Pattern<'_>| {
            let is_whole = pattern.term.words[0].text == word.text;
            pattern.at_start_of(slice::from_ref(&word)).is_some()
                && (is_whole || !has_a_marked_part)
        };
        if patterns.iter().any(is_match) {
            spans.push(word.span);
        }
    }
    for word in &words {
        let parts = word
            .camel_case_parts(text)
            .into_iter()
            .map(Word::of_letters);
        if !matches_in(&Vec::from_iter(parts), patterns).is_empty() {
            spans.push(word.span.clone());
        }
    }
    merged(spans)
}

fn matches_in(words: &[Word], patterns: &[Pattern<'_>]) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    for start in 0..words.len() {
        let found = patterns
            .iter()
            .filter_map(|pattern| pattern.at_start_of(&words[start..]));
        spans.extend(found.flatten().map(|word| word.span.clone()));
    }
    spans
}

fn merged(mut spans: Vec<Range<usize>>) -> Vec<Range<usize>> {
    spans.sort_by_key(|span| span.start);
    let mut merged: Vec<Range<usize>> = Vec::new();
    for span in spans {
        match merged.last_mut() {
            Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
            _ => merged.push(span),
        }
    }
    merged
}

#[cfg(test)]
mod tests {
    use freshet_shared::settings::Settings;
    use serde_json::json;

    use super::*;

    #[test]
    fn each_way_of_matching_is_marked() {
        let text = "[collections.c]\ntable = 't'\nlanguage = 'english'\ntext_fields = ['a.b']\n\
                    search = { html_fields = ['a.b'], synonyms = [['nyc', 'new york']] }";
        let settings = Settings::parse(text.as_bytes()).unwrap();
        let collection = &settings.collections["c"];
        for (query, text, wanted) in [
            ("kettle tin", "Kettles, <b>tin</b>", "[Kettles], [tin]"),
            (
                "cafe -p",
                "<p>caf&eacute; &lt;p&gt;</p>",
                "[café] &lt;p&gt;",
            ),
            ("wifi rou", "Wi-Fi router", "[Wi-Fi] [router]"),
            ("nyc", "New York is new", "[New] [York] is new"),
            ("tooth brush", "A toothbrush", "A [toothbrush]"),
            ("\"williams\"", "William Williams", "William [Williams]"),
            ("東京", "東京都の東", "[東京]都の東"),
            ("line", "line_items", "[line]_items"),
        ] {
            let mut question = Question::parse(query, Language(None));
            question.leave_last_word_unfinished();
            let search = collection.search.as_ref().unwrap();
            let mut marker = Marker::new(&question, collection, search, &collection.text_fields);
            let html = wanted.replace('[', "<mark>").replace(']', "</mark>");
            let found = marker.highlights(&json!({"a": [{"b": "other"}, {"b": text}]}));
            assert_eq!(found, json!({"a.b": [html]}), "{query}");
        }
    }
}
