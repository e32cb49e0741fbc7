//! A search among the values of one facet. Pure.
//!
//! The engine counts the values that may hold the longest typed word. Of those, the ones in which
//! each typed word begins a word are given.

use std::ops::Range;

use anyhow::Result;
use freshet_shared::internal::words::{Word, split};
use freshet_shared::usage;
use serde_json::{Value, json};

use super::hits::Tags;
use super::options::Options;
use super::results::facet_value;
use crate::facets::MAX_FACET_SIZE;
use crate::parameters::choice;
use crate::query::{MAX_QUERY_CHARACTERS, Search};

const DEFAULT_HITS: usize = 10;
const MAX_HITS: usize = 100;
/// Each further one can double the states of the engine's automaton.
const MAX_LETTERS_IN_PATTERN: usize = 6;
/// In a class of the engine's, the Latin letters with accents.
const ACCENTED: &str = "À-ɏḀ-ỿ";

pub(super) struct FacetSearch {
    facet: String,
    words: Vec<Word>,
    most_hits: usize,
}

impl FacetSearch {
    /// `None` for a request that searches for hits.
    pub fn read(options: &mut Options) -> Result<Option<Self>> {
        let kind = options.text("type")?.unwrap_or("default".into());
        let is_for_values = choice("type", &kind, &[("default", false), ("facet", true)])?;
        let facet = options.text("facet")?;
        let text = options.text("facetQuery")?.unwrap_or_default();
        let most_hits = options
            .number("maxFacetHits", MAX_HITS)?
            .unwrap_or(DEFAULT_HITS);
        if !is_for_values {
            return Ok(None);
        }
        if text.chars().count() > MAX_QUERY_CHARACTERS {
            return Err(usage!(
                "facetQuery is longer than {MAX_QUERY_CHARACTERS} characters; shorten it"
            ));
        }
        Ok(Some(Self {
            facet: facet.ok_or_else(|| {
                usage!("a request of the type facet needs `facet`; name the attribute")
            })?,
            words: split(&text),
            most_hits,
        }))
    }

    /// Makes the search count the values.
    pub fn fit(&self, search: &mut Search) {
        search.facets.fields = vec![self.facet.clone()];
        search.facets.size = Some(MAX_FACET_SIZE);
        let longest = self.words.iter().max_by_key(|word| word.text.len());
        search.facets.pattern = longest.map(|word| pattern_for(&word.text));
    }

    pub fn result(&self, page: &Value, tags: &Tags) -> Value {
        let counts = page["facets"][&self.facet]
            .as_array()
            .map_or(&[][..], Vec::as_slice);
        let hit = |counted: &Value| {
            let value = facet_value(counted);
            let highlighted = tags.around(&value, &self.marks_in(&value)?);
            Some(json!({"value": value, "highlighted": highlighted, "count": counted["count"]}))
        };
        let hits = Vec::from_iter(counts.iter().filter_map(hit).take(self.most_hits));
        json!({"facetHits": hits, "exhaustiveFacetsCount": counts.len() < MAX_FACET_SIZE})
    }

    /// `None` unless the value has every typed word.
    fn marks_in(&self, value: &str) -> Option<Vec<Range<usize>>> {
        let words = split(value);
        let begins = |word: &Word, typed: &Word| word.text.starts_with(&typed.text);
        let has_all = self
            .words
            .iter()
            .all(|typed| words.iter().any(|word| begins(word, typed)));
        let marked = words
            .iter()
            .filter(|word| self.words.iter().any(|typed| begins(word, typed)));
        let mut marks = Vec::from_iter(marked.map(|word| word.span.clone()));
        marks.dedup_by(|later, earlier| later.start < earlier.end);
        has_all.then_some(marks)
    }
}

/// A regular expression of the engine's for the texts that hold the word's beginning, in any case and
/// with any accents. Only letters and digits get into it.
fn pattern_for(word: &str) -> String {
    let letters = word.chars().take(MAX_LETTERS_IN_PATTERN);
    let class = |letter: char| match letter {
        'a'..='z' => format!("[{letter}{}{ACCENTED}]", letter.to_ascii_uppercase()),
        _ if letter.is_alphanumeric() => format!("[{letter}{}]", letter.to_uppercase()),
        _ => ".".into(),
    };
    format!(".*{}.*", String::from_iter(letters.map(class)))
}
