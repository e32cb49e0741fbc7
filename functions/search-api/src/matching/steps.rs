//! Takes the steps `all`, `corrected` and `some` until one finds a row. It touches only the search
//! engine.

use anyhow::Result;
use freshet_shared::fault::Fault;
use freshet_shared::internal::words::{Language, Matching, SearchSettings};
use serde::Serialize;
use serde_json::{Value, json};

use super::correction::{self, Correction, Unknown};
use super::fields::searched_fields;
use super::presence::Presence;
use super::question::Question;
use super::ranking::{self, Needed};
use crate::clauses::Clauses;
use crate::live_index::LiveIndex;
use crate::request::{self, Highlighter, PageRequest};
use crate::scope::{Needs, Scope};

/// How many rows of each shard are counted at first, to learn which words occur. Each further
/// count takes ten times as many, and looks only for the words that are still missing.
const FIRST_COUNTED_ROWS: u64 = 1000;
const MOST_COUNTED_ROWS: u64 = 1_000_000_000;
/// How many rows corrections are read from. If those are too large for one answer, it is one.
const SIMILAR_ROWS: usize = 10;
/// How many if those had the similar words only in `exact_fields`.
const MORE_SIMILAR_ROWS: usize = 200;

/// The step that found the results.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Matched {
    All,
    Corrected,
    Some,
    /// No row has any of the words, or they were not asked for.
    Meaning,
}

/// How much the words say about which rows are meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Strength {
    EveryWord,
    /// Of a few, a row lacks only one.
    AllButOneWord,
    /// Of a few, the best row has one or lacks several.
    FewWords,
    /// Of many, no row has all.
    PartOfASubject,
}

/// What the words give a search that goes by meaning too.
pub(crate) struct WordsFound {
    /// The engine's.
    pub answer: Value,
    /// That of the step which gave the answer.
    pub query: Value,
    pub strength: Strength,
    pub reading: Reading,
}

/// The parameters that stand in for the settings of the same names.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Steps {
    pub matching: Option<Matching>,
    pub typos: Option<bool>,
}

pub(crate) struct Found {
    /// The engine's.
    pub answer: Value,
    pub reading: Reading,
}

/// How a search's words were taken.
#[derive(Clone)]
pub(crate) struct Reading {
    pub matched: Matched,
    /// What was searched for, with any corrections.
    pub question: Question,
    pub corrected_query: Option<String>,
    /// The identifiers of the rows that the corrections were read from.
    pub sources: Vec<String>,
    /// Those that were searched.
    pub text_fields: Vec<String>,
}

impl WordsFound {
    /// `None` if no row was found. The request must have had no sort.
    pub fn best_score(&self) -> Option<f64> {
        self.answer.pointer("/hits/hits/0/sort/0")?.as_f64()
    }
}

impl Reading {
    pub(super) fn as_typed(matched: Matched, question: Question, index: &LiveIndex<'_>) -> Self {
        Self {
            matched,
            question,
            corrected_query: None,
            sources: Vec::new(),
            text_fields: index.collection.text_fields.clone(),
        }
    }
    /// The same for two searches that ask the engine for the same rows.
    pub fn step(&self) -> String {
        format!("{:?} {:?}", self.matched, self.corrected_query)
    }
}

struct Finder<'a> {
    scope: &'a Scope<'a>,
    index: &'a LiveIndex<'a>,
    settings: &'a SearchSettings,
    request: PageRequest<'a>,
    /// For the query of one step.
    most_clauses: usize,
}

/// `None` if the live index was built with no `search` table. If no step finds a row, it gives the
/// empty answer of the first.
pub(crate) async fn find(
    scope: &Scope<'_>,
    settings: &SearchSettings,
    request: PageRequest<'_>,
) -> Result<Option<Found>> {
    let needs = request.search.needs(scope.collection).max(Needs::Fields);
    let mut index = scope.live_index(needs).await?;
    let mut attempts = 1;
    loop {
        let finder = Finder {
            scope,
            index: &index,
            settings,
            request,
            most_clauses: ranking::MAX_CLAUSES,
        };
        let outcome = if searched_fields(&index, settings).is_empty() {
            Ok(None)
        } else {
            finder.take_steps().await.map(Some)
        };
        let answer = match &outcome {
            Ok(Some(found)) => Ok(&found.answer),
            // An index with stems may have been promoted just now.
            Ok(None) => Ok(&Value::Null),
            Err(error) => Err(error),
        };
        match scope.newer_index(&index, answer, attempts).await {
            Some(newer) => index = newer,
            None => return outcome,
        }
        attempts += 1;
    }
}

/// As `find`, on one index.
pub(crate) async fn find_beside_meaning(
    scope: &Scope<'_>,
    index: &LiveIndex<'_>,
    request: PageRequest<'_>,
) -> Result<Option<WordsFound>> {
    let settings = scope.collection.search.as_ref();
    let Some(settings) = settings.filter(|each| !searched_fields(index, each).is_empty()) else {
        return Ok(None);
    };
    let finder = Finder {
        scope,
        index,
        settings,
        request,
        most_clauses: ranking::MAX_CLAUSES_BESIDE_MEANING,
    };
    let Found { answer, reading } = finder.take_steps().await?;
    let (needed, strength) = match reading.matched {
        Matched::Some => (
            Needed::Some,
            finder.strength_of_some(&reading.question).await?,
        ),
        _ => (Needed::Every, Strength::EveryWord),
    };
    Ok(Some(WordsFound {
        answer,
        query: finder.query(&reading.question, needed)?,
        strength,
        reading,
    }))
}

impl Finder<'_> {
    async fn take_steps(&self) -> Result<Found> {
        let language = Language(self.index.collection.language.as_deref());
        let search = self.request.search;
        let mut question = Question::parse(&search.text, language);
        if search.last_word_is_unfinished {
            question.leave_last_word_unfinished();
        }
        let as_typed = Found {
            answer: self.page(&question, Needed::Every).await?,
            reading: Reading::as_typed(Matched::All, question, self.index),
        };
        if has_rows(&as_typed.answer) {
            return Ok(as_typed);
        }
        let mut answer = Value::Null;
        let mut reading = as_typed.reading.clone();
        let Steps { matching, typos } = search.steps;
        if typos.unwrap_or(self.settings.typos)
            && let Some(Correction { question, sources }) = self.correct(&reading.question).await?
        {
            answer = self.page(&question, Needed::Every).await?;
            reading.matched = Matched::Corrected;
            reading.corrected_query = Some(question.text.clone());
            reading.question = question;
            reading.sources = sources;
        }
        let may_leave_words_out = matching.unwrap_or(self.settings.matching) == Matching::Best;
        if !has_rows(&answer) && may_leave_words_out && reading.question.groups.len() > 1 {
            answer = self.page(&reading.question, Needed::Some).await?;
            reading.matched = Matched::Some;
        }
        Ok(if has_rows(&answer) {
            Found { answer, reading }
        } else {
            as_typed
        })
    }

    fn presence<'a>(&'a self, question: &'a Question) -> Presence<'a> {
        Presence::new(question, self.index, self.settings)
    }

    fn query(&self, question: &Question, needed: Needed) -> Result<Value> {
        ranking::query(self.presence(question), needed, self.most_clauses)
    }

    /// For a question of which no row has every word.
    async fn strength_of_some(&self, question: &Question) -> Result<Strength> {
        if ranking::describes_a_subject(&self.presence(question)) {
            return Ok(Strength::PartOfASubject);
        }
        let Some(query) = ranking::all_but_one_word(self.presence(question))? else {
            return Ok(Strength::FewWords);
        };
        let request = |mut clauses: Clauses| {
            clauses.filter.push(query);
            Ok(json!({"size": 0, "terminate_after": 1, "query": {"bool": clauses}}))
        };
        let answer = self.scope.ask_once(self.index, request).await?;
        Ok(if has_rows(&answer) {
            Strength::AllButOneWord
        } else {
            Strength::FewWords
        })
    }

    async fn page(&self, question: &Question, needed: Needed) -> Result<Value> {
        let text_query = Some(self.query(question, needed)?);
        let request = |of_scope| {
            self.request
                .build(self.index, text_query, Highlighter::Never, of_scope)
        };
        self.scope.ask_once(self.index, request).await
    }

    async fn correct(&self, question: &Question) -> Result<Option<Correction>> {
        let mut missing = correction::correctable_groups(question);
        // With one word and no other condition, the first step has shown that no row has it.
        if question.groups.len() + question.excluded.len() > 1 {
            missing = self.groups_in_no_row(question, missing).await?;
        }
        let unknown = correction::unknown_words(question, &missing);
        if unknown.is_empty() {
            return Ok(None);
        }
        let collection = &self.index.collection;
        for size in [SIMILAR_ROWS, MORE_SIMILAR_ROWS] {
            let answer = match self.similar_rows(question, &unknown, size).await {
                Err(error) if Fault::of(&error).is_some() => {
                    self.similar_rows(question, &unknown, 1).await?
                }
                other => other?,
            };
            let hits = answer["hits"]["hits"]
                .as_array()
                .map_or(&[][..], Vec::as_slice);
            let found = correction::correct(question, &unknown, hits, collection, self.settings);
            if found.is_some() || hits.len() < size || self.settings.exact_fields.is_empty() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Those of `groups` that no row in scope has.
    async fn groups_in_no_row(
        &self,
        question: &Question,
        mut groups: Vec<usize>,
    ) -> Result<Vec<usize>> {
        let mut rows = FIRST_COUNTED_ROWS;
        while !groups.is_empty() {
            let presence = self.presence(question);
            let request = |of_scope| correction::count_request(presence, &groups, rows, of_scope);
            let answer = self.scope.ask_once(self.index, request).await?;
            let asked = groups.len();
            groups = correction::uncounted(&groups, &answer);
            if answer["terminated_early"] != true || groups.len() == asked {
                break;
            }
            rows = (rows * 10).min(MOST_COUNTED_ROWS);
        }
        Ok(groups)
    }

    async fn similar_rows(
        &self,
        question: &Question,
        unknown: &[Unknown],
        size: usize,
    ) -> Result<Value> {
        let query = correction::query(self.presence(question), unknown)?;
        let request = |mut clauses: Clauses| {
            clauses.must.push(query);
            let mut request = request::best(self.index, &clauses, size);
            request["track_total_hits"] = false.into();
            Ok(request)
        };
        self.scope.ask_once(self.index, request).await
    }
}

fn has_rows(answer: &Value) -> bool {
    answer["hits"]["total"]["value"].as_u64().unwrap_or(0) > 0
}
