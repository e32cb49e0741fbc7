//! The query for a whole question: which of its words a row needs, and what puts a row first. Pure.

use std::ops::Range;

use anyhow::Result;
use freshet_shared::internal::words::{
    CHILDREN_FIELD, Language, MAX_CHILD_WORDS, MAX_SHORT_WORDS, TEXT_END, TEXT_START, WORDS_FIELD,
    Word, spaced,
};
use serde_json::{Value, json};

use super::clause::{Bool, Clause};
use super::common_words::is_common;
use super::fields::SearchedField;
use super::presence::{Presence, by_language, unfinished_phrase};
use super::question::Origin;

/// The engine takes 1,024. The rest are left for the filters.
pub(super) const MAX_CLAUSES: usize = 800;
/// Where the rows that are near in meaning take a clause each.
pub(super) const MAX_CLAUSES_BESIDE_MEANING: usize = 550;
/// A text of more words describes a subject, and one of fewer names a thing.
const MAX_WORDS_OF_A_NAME: usize = 6;
/// How many other words may stand between two that are near each other.
const NEAR_DISTANCE: usize = 6;
const NEAR_SHARE: f64 = 0.5;
const NEAR_SHARE_FOR_SUBJECTS: f64 = 0.1;
/// It stands for the scores of two words, since a beginning has none.
const NEAR_BEGINNING_SCORE: f64 = 8.0;
const WEIGHT_EXPONENT_FOR_SUBJECTS: f64 = 0.25;
/// About as much as the rarest word gets, so that a row with more of the words comes first.
const EACH_WORD_SCORE: f64 = 10.0;
/// Of `NEAR_SHARE`, what two words add by being near each other as they were typed.
const NEAR_AS_TYPED_SHARE: f64 = 0.3;
const COMMON_WORD_SHARE: f64 = 0.1;
const MAX_FIELDS_FOR_FIRST_WORDS: usize = 2;

/// Which words of the question a row must have.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Needed {
    Every,
    /// The quoted ones, and with none of those any that is not common.
    Some,
}

pub(super) fn query(
    mut presence: Presence<'_>,
    needed: Needed,
    most_clauses: usize,
) -> Result<Value> {
    let question = presence.question;
    if question.groups.is_empty() && question.excluded.is_empty() {
        return Ok(json!({"match_none": {}}));
    }
    if describes_a_subject(&presence) {
        // No title has all of its words, and a long text says as much about the subject.
        for field in &mut presence.fields {
            field.weight = field.weight.powf(WEIGHT_EXPONENT_FOR_SUBJECTS);
        }
    }
    let clauses = presence.within(most_clauses, |presence| {
        let mut parts = match needed {
            Needed::Every => with_every_word(presence),
            Needed::Some => with_some_words(presence),
        };
        if presence.has_room {
            parts.should.extend(bonuses_for_pairs(presence));
            parts.should.extend(bonuses_for_all_words(presence));
        }
        parts.must_not = presence.excluded();
        vec![Clause::Bool(parts)]
    })?;
    Ok(json!(clauses[0]))
}

/// The rows that lack at most one of three or more words that are not common. `None` for a text with
/// fewer.
pub(super) fn all_but_one_word(presence: Presence<'_>) -> Result<Option<Value>> {
    let groups = &presence.question.groups;
    let mut telling = Vec::from_iter(0..groups.len());
    telling.retain(|position| !is_common(&groups[*position], presence.language));
    if telling.len() < 3 {
        return Ok(None);
    }
    let each_word = |presence: &Presence<'_>| {
        telling
            .iter()
            .map(|position| presence.of_group(*position))
            .collect()
    };
    let should = presence.within(MAX_CLAUSES, each_word)?;
    Ok(Some(
        json!({"bool": {"should": should, "minimum_should_match": -1}}),
    ))
}

pub(super) fn describes_a_subject(presence: &Presence<'_>) -> bool {
    presence.question.groups.len() > MAX_WORDS_OF_A_NAME
}

fn with_every_word(presence: &Presence<'_>) -> Bool {
    let positions = 0..presence.question.groups.len();
    Bool {
        must: positions
            .map(|position| presence.of_group(position))
            .collect(),
        ..Bool::default()
    }
}

fn with_some_words(presence: &Presence<'_>) -> Bool {
    let groups = &presence.question.groups;
    let are_all_common = groups
        .iter()
        .all(|group| is_common(group, presence.language));
    let mut parts = Bool::default();
    let mut telling = Vec::new();
    for (position, group) in groups.iter().enumerate() {
        let query = presence.of_group(position);
        if group.iter().all(|term| term.origin == Origin::Quoted) {
            parts.must.push(query);
        } else if is_common(group, presence.language) && !are_all_common {
            if !describes_a_subject(presence) {
                parts.should.push(query.scaled(COMMON_WORD_SHARE));
            }
        } else if describes_a_subject(presence) || !presence.has_room {
            telling.push(query);
        } else {
            telling.extend([query.clone().fixed(EACH_WORD_SCORE), query]);
        }
    }
    if parts.must.is_empty() {
        parts.must.push(Clause::sum_of(telling));
    } else {
        parts.should.extend(telling);
    }
    parts
}

/// For each two words that follow one another, apart from any common words between them.
fn bonuses_for_pairs(presence: &Presence<'_>) -> Vec<Clause> {
    let groups = &presence.question.groups;
    let mut positions = Vec::from_iter(0..groups.len());
    positions.retain(|position| !is_common(&groups[*position], presence.language));
    if positions.len() < 2 {
        positions = Vec::from_iter(0..groups.len());
    }
    let share = if describes_a_subject(presence) {
        NEAR_SHARE_FOR_SUBJECTS
    } else {
        NEAR_SHARE
    };
    let spans = positions.windows(2).map(|pair| pair[0]..pair[1] + 1);
    spans
        .flat_map(|groups| near(presence, groups, share))
        .collect()
}

fn bonuses_for_all_words(presence: &Presence<'_>) -> Vec<Clause> {
    let every_group = 0..presence.question.groups.len();
    let words = presence.question.words_of(every_group.clone());
    let Some(words) = words.filter(|words| (1..=MAX_SHORT_WORDS).contains(&words.len())) else {
        return Vec::new();
    };
    let mut bonuses = vec![whole_text(presence, &words)];
    if presence.question.ends_unfinished(&every_group) {
        bonuses.push(beginning_of_a_text(presence, &words));
    }
    bonuses
}

/// For the words of some groups near each other in one text, or together in one included row.
fn near(presence: &Presence<'_>, groups: Range<usize>, share: f64) -> Vec<Clause> {
    let Some(mut words) = presence.question.words_of(groups.clone()) else {
        return Vec::new();
    };
    let text = spaced(&words);
    if presence.question.ends_unfinished(&groups) {
        let in_order = Clause::best_of(vec![presence.as_typed(&words), presence.as_begun(&words)]);
        let score = NEAR_BEGINNING_SCORE * share;
        let mut bonuses = vec![in_order.fixed(score)];
        if presence.has_children {
            bonuses.push(unfinished_phrase(CHILDREN_FIELD, &text).fixed(score));
        }
        return bonuses;
    }
    // A long text has no stems of fillers.
    if words.len() > 2 {
        words.retain(|word| !presence.language.is_filler(word));
    }
    let options = |language: Language<'_>| json!({"query": language.stems(&words), "type": "phrase", "slop": NEAR_DISTANCE});
    let in_one_text = by_language(&Vec::from_iter(&presence.fields), options);
    let within = |field: &str, distance: usize, share: f64| {
        let options = json!({"query": text, "slop": distance, "boost": share});
        Clause::on_field("match_phrase", field, options)
    };
    let mut bonuses = vec![Clause::best_of(in_one_text).scaled(share)];
    if !describes_a_subject(presence) && presence.searches_all_texts() {
        bonuses.push(within(
            WORDS_FIELD,
            NEAR_DISTANCE,
            NEAR_AS_TYPED_SHARE * share,
        ));
    }
    if presence.has_children {
        bonuses.push(within(CHILDREN_FIELD, MAX_CHILD_WORDS, 2.0 * share));
    }
    bonuses
}

/// For a text that has just these words. It needs them as typed, or `William` would come before
/// `Robin Williams` for `williams`.
fn whole_text(presence: &Presence<'_>, words: &[Word]) -> Clause {
    let phrases = by_language(&Vec::from_iter(&presence.fields), |language| {
        let stems = language.stems(words);
        json!({"query": format!("{TEXT_START} {stems} {TEXT_END}"), "type": "phrase"})
    });
    let mut typed = presence.other_spellings(words);
    typed.push(presence.as_typed(words));
    Clause::Bool(Bool {
        must: vec![Clause::best_of(phrases)],
        filter: typed,
        ..Bool::default()
    })
}

/// For a text that begins with these words, the last of which is being typed.
fn beginning_of_a_text(presence: &Presence<'_>, words: &[Word]) -> Clause {
    let (last, finished) = words.split_last().expect("the question has a word");
    let in_field = |field: &SearchedField<'_>| {
        let stems = field.language.stems(finished);
        let text = format!("{TEXT_START} {stems} {}", last.text);
        unfinished_phrase(&field.stems, &text).fixed(field.weight)
    };
    let fields = presence.fields.iter().take(MAX_FIELDS_FOR_FIRST_WORDS);
    Clause::best_of(fields.map(in_field).collect())
}
