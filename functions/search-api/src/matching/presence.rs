//! The query for the rows that have one term of a question. Pure.
//!
//! A word in the field with the largest weight scores about its inverse document frequency, which
//! lies between 1 and 10. Every share and fixed score here and in `ranking` is relative to that.

use anyhow::Result;
use freshet_shared::internal::words::{
    Language, SearchSettings, WORDS_FIELD, Word, joined, spaced,
};
use freshet_shared::usage;
use serde_json::{Value, json};

use super::alternatives::{Alternative, AlternativeKind, alternatives};
use super::clause::{Bool, Clause};
use super::fields::{SearchedField, searched_fields};
use super::question::{Origin, Question, Term};
use super::stems_only;
use crate::live_index::{LiveIndex, SearchedTexts};

/// What a word adds by being in the form that was typed.
const TYPED_SHARE: f64 = 0.5;
/// What a word adds in each field but its best.
const OTHER_MATCHES_SHARE: f64 = 0.2;
/// For a word that is still being typed, taken as it stands and as a beginning.
const FINISHED_SHARE: f64 = 0.5;
const BEGINNING_SCORE: f64 = 4.0;
/// For a word with the accents or the sign that were typed.
const SPELLING_SHARE: f64 = 1.5;
const SYNONYM_SHARE: f64 = 0.3;
const JOINED_SHARE: f64 = 0.5;
const SPLIT_SHARE: f64 = 0.2;
/// What a word gets over its synonyms, which may be rarer.
const OWN_WORD_SCORE: f64 = 3.0;
/// Each beginning is looked up in every segment, so only so many fields add their weight to it.
const MAX_FIELDS_FOR_BEGINNINGS: usize = 3;
/// How much longer than its stem a word usually is, at most.
const MAX_ENDING_LETTERS: usize = 6;
const MIN_STEM_LETTERS: usize = 3;

/// Makes the queries for one question on one index.
pub(super) struct Presence<'a> {
    pub question: &'a Question,
    /// The collection's own.
    pub language: Language<'a>,
    /// A word in any other field is found only as it is typed.
    pub fields: Vec<SearchedField<'a>>,
    searched_texts: SearchedTexts,
    /// Whether `CHILDREN_FIELD` has included rows, and may be used.
    pub has_children: bool,
    alternatives: Vec<Alternative>,
    /// Whether there is room for the clauses that only improve the order.
    pub has_room: bool,
}

impl<'a> Presence<'a> {
    pub fn new(
        question: &'a Question,
        index: &'a LiveIndex<'_>,
        settings: &'a SearchSettings,
    ) -> Self {
        let language = Language(index.collection.language.as_deref());
        Self {
            question,
            language,
            fields: searched_fields(index, settings),
            searched_texts: index.searched_texts,
            has_children: index.searched_texts == SearchedTexts::All
                && !index.collection.include.is_empty(),
            alternatives: alternatives(question, &settings.synonyms, language),
            has_room: true,
        }
    }

    /// What `build` makes, with as much detail as fits into so many of the engine's clauses.
    pub fn within(
        mut self,
        most_clauses: usize,
        build: impl Fn(&Self) -> Vec<Clause>,
    ) -> Result<Vec<Clause>> {
        loop {
            let clauses = build(&self);
            if clauses.iter().map(Clause::count).sum::<usize>() <= most_clauses {
                return Ok(clauses);
            }
            if self.has_room {
                self.has_room = false;
            } else if !self.alternatives.iter().all(Alternative::is_synonym) {
                self.alternatives.retain(Alternative::is_synonym);
            } else if self.fields.len() > 1 && self.searches_all_texts() {
                self.fields.truncate(self.fields.len() / 2);
            } else {
                return Err(usage!(
                    "the query has too many words and synonyms for one search; use fewer words"
                ));
            }
        }
    }

    /// Only then may `WORDS_FIELD` decide what matches.
    pub fn searches_all_texts(&self) -> bool {
        self.searched_texts == SearchedTexts::All
    }

    /// The rows with the words side by side, as they are spelled where the index can tell.
    pub fn as_typed(&self, words: &[Word]) -> Clause {
        let in_any_text = || match words {
            [word] => Clause::on_field("term", WORDS_FIELD, &word.text),
            _ => Clause::on_field("match_phrase", WORDS_FIELD, spaced(words)),
        };
        let in_any_form = || stems_only::phrase(&Vec::from_iter(&self.fields), words);
        match self.searched_texts {
            SearchedTexts::All => in_any_text(),
            SearchedTexts::Chosen => Clause::Bool(Bool {
                must: vec![in_any_text()],
                filter: vec![in_any_form()],
                ..Bool::default()
            }),
            SearchedTexts::Visible => in_any_form(),
        }
    }

    /// As `as_typed`, where the last word may go on.
    pub fn as_begun(&self, words: &[Word]) -> Clause {
        if self.searches_all_texts() {
            unfinished_phrase(WORDS_FIELD, &spaced(words))
        } else {
            stems_only::unfinished(&Vec::from_iter(&self.fields), words)
        }
    }

    /// One clause for each spelling with accents, a sign or the like.
    pub fn other_spellings(&self, words: &[Word]) -> Vec<Clause> {
        if self.searches_all_texts() {
            let spellings = words.iter().flat_map(Word::other_spellings);
            return spellings
                .map(|text| Clause::on_field("term", WORDS_FIELD, text))
                .collect();
        }
        let variants = words.iter().flat_map(|word| &word.variants);
        let as_word = |text: &String| self.as_typed(&[Word::of_letters(text.clone())]);
        variants.map(as_word).collect()
    }

    /// The rows that have one of the group's terms, or something that stands for it.
    pub fn of_group(&self, position: usize) -> Clause {
        let terms = self.question.groups[position].iter();
        let mut own = Clause::best_of(terms.map(|term| self.of_term(term)).collect());
        let mut ways = Vec::new();
        let mut has_synonyms = false;
        for alternative in &self.alternatives {
            if alternative.groups.contains(&position) {
                has_synonyms |= alternative.is_synonym();
                ways.extend(self.of_alternative(alternative));
            }
        }
        if has_synonyms && self.has_room {
            own = own.clone().fixed(OWN_WORD_SCORE).with_bonus(own);
        }
        ways.push(own);
        Clause::best_of(ways)
    }

    pub fn excluded(&self) -> Vec<Clause> {
        let terms = self.question.excluded.iter();
        terms.map(|term| self.of_term(term)).collect()
    }

    fn of_alternative(&self, Alternative { kind, term, .. }: &Alternative) -> Option<Clause> {
        Some(match kind {
            AlternativeKind::Synonym => self.of_term(term).scaled(SYNONYM_SHARE),
            AlternativeKind::Joined if !self.has_room => {
                self.as_typed(&term.words).scaled(JOINED_SHARE)
            }
            AlternativeKind::Joined => self.of_term(term).scaled(JOINED_SHARE),
            AlternativeKind::Split if term.is_unfinished => {
                let is_second_part_begun = term.words[1].text.chars().count() >= MIN_STEM_LETTERS;
                let phrase = self.as_begun(&term.words);
                is_second_part_begun.then(|| phrase.fixed(SPLIT_SHARE))?
            }
            AlternativeKind::Split => self.as_typed(&term.words).scaled(SPLIT_SHARE),
        })
    }

    pub fn of_term(&self, term: &Term) -> Clause {
        let finished = self.of_finished_term(term);
        if !term.is_unfinished {
            return finished;
        }
        Clause::DisMax {
            queries: vec![finished.scaled(FINISHED_SHARE), self.beginning(term)],
            tie_breaker: OTHER_MATCHES_SHARE,
        }
    }

    fn of_finished_term(&self, term: &Term) -> Clause {
        let forms = self.forms(term);
        let typed = self.as_typed(&term.words).scaled(TYPED_SHARE);
        if term.origin == Origin::Quoted {
            return typed.with_bonus(forms);
        }
        if self.must_avoid_exact_fields(term) {
            return forms.with_bonus(typed);
        }
        let mut ways = vec![forms];
        // Where it is made of stems, it adds only the fillers of long texts.
        let has_a_filler = term.words.iter().any(|word| {
            self.fields
                .iter()
                .any(|field| field.language.is_filler(word))
        });
        if self.searched_texts != SearchedTexts::Visible || has_a_filler {
            ways.push(typed);
        }
        let spellings = self.other_spellings(&term.words);
        if term.only_word().is_some() && !spellings.is_empty() {
            ways.push(Clause::best_of(spellings).scaled(SPELLING_SHARE));
        }
        Clause::sum_of(ways)
    }

    /// Such a term needs a match among the stems, since `WORDS_FIELD` has the exact fields too.
    fn must_avoid_exact_fields(&self, term: &Term) -> bool {
        term.origin == Origin::Corrected
            && self.fields.iter().any(|field| field.is_exact)
            && !self.language.is_filler(&term.words[0])
    }

    /// The rows with the term in any form, scored by the weights of their fields.
    fn forms(&self, term: &Term) -> Clause {
        let fields = self.fields_for(term);
        let kind = match term.only_word() {
            // It takes a word to be as rare in each field as in the one where it is commonest.
            Some(_) => "cross_fields",
            None => "phrase",
        };
        let options =
            |language: Language<'_>| json!({"query": language.stems(&term.words), "type": kind});
        let mut ways = by_language(&fields, options);
        for field in fields {
            if field.language.is_stemmed_by_engine() {
                let text = Vec::from_iter(term.words.iter().map(Word::with_accents)).join(" ");
                let phrase = json!({"query": text, "boost": field.weight});
                ways.push(Clause::on_field("match_phrase", field.name, phrase));
            }
        }
        Clause::best_of(ways)
    }

    fn fields_for(&self, term: &Term) -> Vec<&SearchedField<'a>> {
        let mut fields = Vec::from_iter(&self.fields);
        fields.retain(|field| !(term.origin == Origin::Corrected && field.is_exact));
        fields
    }

    /// The rows with a word that begins as the term's last does, and with its other words.
    fn beginning(&self, term: &Term) -> Clause {
        let (last, earlier) = term.words.split_last().expect("a term has a word");
        // The joined alternative finds every ending of a code. This finds one that has spaces.
        if joined(&term.words).is_some() {
            return self.as_begun(&term.words).fixed(1.0);
        }
        let mut parts = Bool::default();
        if !earlier.is_empty() {
            parts.filter.push(self.as_typed(earlier));
        }
        if !self.searches_all_texts() {
            parts.must.push(stems_only::beginning(
                &self.fields_for(term),
                last,
                BEGINNING_SCORE,
            ));
            return Clause::Bool(parts);
        }
        parts
            .must
            .push(Clause::on_field("prefix", WORDS_FIELD, &last.text));
        let in_field = |field: &SearchedField<'_>| {
            stem_that_begins(field, &last.text).fixed(BEGINNING_SCORE * field.weight)
        };
        let weighted = self.fields_for(term).into_iter().map(in_field);
        if self.must_avoid_exact_fields(term) {
            parts.must.push(Clause::best_of(weighted.collect()));
        } else {
            let heaviest = weighted.take(MAX_FIELDS_FOR_BEGINNINGS);
            parts.should.push(Clause::best_of(heaviest.collect()));
        }
        Clause::Bool(parts)
    }
}

/// The stem of a word that begins with `typed` either begins with it too, or is its beginning.
fn stem_that_begins(field: &SearchedField<'_>, typed: &str) -> Clause {
    let ends = Vec::from_iter(typed.char_indices().skip(MIN_STEM_LETTERS));
    let longest = ends.iter().rev().take(MAX_ENDING_LETTERS);
    let shorter = Vec::from_iter(longest.map(|(end, _)| &typed[..*end]));
    Clause::sum_of(vec![
        Clause::on_field("prefix", &field.stems, typed),
        Clause::on_field("terms", &field.stems, shorter),
    ])
}

/// One `multi_match` on the stems of each language's fields. `options` gives all but the fields.
pub(super) fn by_language(
    fields: &[&SearchedField<'_>],
    options: impl Fn(Language<'_>) -> Value,
) -> Vec<Clause> {
    let mut clauses = Vec::new();
    let mut rest = fields.to_vec();
    while let Some(first) = rest.first() {
        let language = first.language;
        let same = rest.extract_if(.., |field| field.language == language);
        let mut query = options(language);
        let weighted = |field: &SearchedField<'_>| format!("{}^{:.6}", field.stems, field.weight);
        query["fields"] = same.map(weighted).collect();
        query["tie_breaker"] = OTHER_MATCHES_SHARE.into();
        clauses.push(Clause::Leaf(json!({"multi_match": query})));
    }
    clauses
}

/// The engine tries only the first 50 endings, so it must not decide what matches alone.
pub(super) fn unfinished_phrase(field: &str, text: &str) -> Clause {
    Clause::on_field("match_phrase_prefix", field, text)
}
