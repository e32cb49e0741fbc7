//! What a search's text asks of the rows that are found by their meaning. Pure.
//!
//! A vector knows nothing of quotes, of `-word` or of the letters in a code. So those are still looked
//! for by their words, with or without a `search` table.

use anyhow::Result;
use freshet_shared::internal::words::{Language, WordKind};
use serde_json::{Value, json};

use super::clause::Clause;
use super::fields::searched_fields;
use super::presence::Presence;
use super::question::{Origin, Question, Term};
use super::steps::{Matched, Reading};
use crate::clauses::Clauses;
use crate::live_index::LiveIndex;
use crate::query::Search;

/// The rest of the engine's limit is left for the words and the nearest rows.
const MAX_CLAUSES: usize = 100;
/// A shorter number is more often an amount or a year.
const MIN_DIGITS_OF_A_CODE: usize = 5;

pub(crate) struct BesideMeaning<'a> {
    index: &'a LiveIndex<'a>,
    question: Question,
}

impl<'a> BesideMeaning<'a> {
    pub fn new(index: &'a LiveIndex<'a>, search: &Search) -> Self {
        let language = Language(index.collection.language.as_deref());
        Self {
            index,
            question: Question::parse(&search.text, language),
        }
    }

    /// The text without what it excludes. `None` if that leaves no word.
    pub fn text_for_the_model(&self) -> Option<String> {
        (!self.question.groups.is_empty()).then(|| self.question.without_excluded())
    }

    /// Quoted words must be there, and excluded ones must not.
    pub fn add_requirements(&self, clauses: &mut Clauses) -> Result<()> {
        for group in &self.question.groups {
            if group.iter().all(|term| term.origin == Origin::Quoted) {
                clauses.filter.push(self.with_any(group.iter())?);
            }
        }
        if !self.question.excluded.is_empty() {
            clauses
                .must_not
                .push(self.with_any(self.question.excluded.iter())?);
        }
        Ok(())
    }

    /// The rows that have one of the text's codes, and meet its requirements. `None` if it has no code.
    pub fn code_query(&self) -> Result<Option<Value>> {
        let codes = Vec::from_iter(self.question.terms().filter(|term| is_code(term)));
        if codes.is_empty() {
            return Ok(None);
        }
        let mut clauses = Clauses::default();
        clauses.filter.push(self.with_any(codes.into_iter())?);
        self.add_requirements(&mut clauses)?;
        Ok(Some(json!({"bool": clauses})))
    }

    /// For an answer that no step of the words has found.
    pub fn reading(&self, matched: Matched) -> Reading {
        Reading::as_typed(matched, self.question.clone(), self.index)
    }

    fn with_any<'term>(&self, terms: impl Iterator<Item = &'term Term>) -> Result<Value> {
        let terms = Vec::from_iter(terms);
        let collection = &self.index.collection;
        let settings = collection.search.as_ref();
        if let Some(settings) =
            settings.filter(|each| !searched_fields(self.index, each).is_empty())
        {
            let any = |presence: &Presence<'_>| {
                vec![Clause::best_of(
                    terms.iter().map(|term| presence.of_term(term)).collect(),
                )]
            };
            let presence = Presence::new(&self.question, self.index, settings);
            return Ok(json!(presence.within(MAX_CLAUSES, any)?[0]));
        }
        // With no field named, the engine looks in all of them.
        if collection.text_fields.is_empty() {
            return Ok(json!({"match_none": {}}));
        }
        let phrase = |term: &&Term| {
            let text = &self.question.text[term.span()];
            json!({"multi_match": {"query": text, "fields": collection.text_fields, "type": "phrase"}})
        };
        Ok(json!({"bool": {"should": Vec::from_iter(terms.iter().map(phrase))}}))
    }
}

/// Such as `M10x35`, `AB-1234` or `904417`, but not `2nd` or `4k`.
fn is_code(term: &Term) -> bool {
    let has = |kind: WordKind| term.words.iter().any(|word| word.kind == kind);
    let characters: usize = term
        .words
        .iter()
        .map(|word| word.text.chars().count())
        .sum();
    let begins_with_letters = term.words[0].kind == WordKind::Letters;
    has(WordKind::Code)
        || has(WordKind::Number) && (begins_with_letters || characters >= MIN_DIGITS_OF_A_CODE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_told_from_an_amount() {
        let question = Question::parse("M10x35 AB-1234 904417 2nd 4k 2030 kettle", Language(None));
        let codes = question.terms().filter(|term| is_code(term));
        let codes = Vec::from_iter(codes.map(|term| &question.text[term.span()]));
        assert_eq!(codes, ["M10x35", "AB-1234", "904417"]);
    }
}
