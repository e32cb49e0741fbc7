//! Corrects the words that no row has. Pure.
//!
//! The engine is asked for rows with similar words, and each correction is read from one of those.
//! So it never comes from a row that the caller may not see, and it fits the other words.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::internal::words::{
    Language, SearchSettings, WORDS_FIELD, Word, WordKind, compounds, joined, sections, split,
};
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use super::clause::{Bool, Clause};
use super::fields::{MAX_READ_BYTES, beginning_within, texts_of};
use super::presence::Presence;
use super::question::{Origin, Question};
use crate::clauses::Clauses;

const MAX_CORRECTED_WORDS: usize = 8;
/// A shorter word may have one mistake, and from this length two.
const MIN_LETTERS_FOR_TWO_MISTAKES: usize = 6;
/// The engine takes a regular expression of 1,000 characters. Later letters are compared here.
const MAX_LETTERS_IN_PATTERN: usize = 10;
const MAX_CLAUSES: usize = 800;
/// A row with one more of the misspelt words comes first, then one with more of the others, which
/// score 1 each, then one with fewer mistakes.
const MISSPELT_WORD_SCORE: f64 = 200.0;
const SECOND_MISTAKE_COST: f64 = 0.1;

/// A word that no row in scope has.
pub(super) struct Unknown {
    /// The position of its group in the question.
    group: usize,
    word: Word,
    is_unfinished: bool,
}

/// A question with some of its words corrected.
pub(super) struct Correction {
    pub question: Question,
    /// The identifiers of the rows that the new words were read from.
    pub sources: Vec<String>,
}

/// The positions of the groups that have a word which may be corrected.
pub(super) fn correctable_groups(question: &Question) -> Vec<usize> {
    let mut positions = Vec::from_iter(0..question.groups.len());
    positions.retain(|position| !unknown_words(question, &[*position]).is_empty());
    positions
}

pub(super) fn unknown_words(question: &Question, groups: &[usize]) -> Vec<Unknown> {
    let mut unknown = Vec::new();
    for group in groups {
        for term in &question.groups[*group] {
            unknown.extend(term.correctable_word().map(|word| Unknown {
                group: *group,
                word: word.clone(),
                is_unfinished: term.is_unfinished,
            }));
        }
    }
    unknown.truncate(MAX_CORRECTED_WORDS);
    unknown
}

/// The request that counts the first rows of each shard which have any of `groups`, by group.
pub(super) fn count_request(
    presence: Presence<'_>,
    groups: &[usize],
    rows: u64,
    mut of_scope: Clauses,
) -> Result<Value> {
    let of_each = |presence: &Presence<'_>| {
        groups
            .iter()
            .map(|group| presence.of_group(*group))
            .collect()
    };
    let each = presence.within(MAX_CLAUSES, of_each)?;
    let by_group = json!({"filters": {"filters": each}});
    of_scope.filter.push(json!(Clause::sum_of(each)));
    let mut request = json!({"size": 0, "terminate_after": rows, "query": {"bool": of_scope}});
    request["aggs"]["groups"] = by_group;
    Ok(request)
}

/// Those of `groups` that no counted row has, by the answer to `count_request`.
pub(super) fn uncounted(groups: &[usize], answer: &Value) -> Vec<usize> {
    let counts = answer["aggregations"]["groups"]["buckets"].as_array();
    let counted = groups.iter().zip(counts.into_iter().flatten());
    let missing = counted.filter(|(_, count)| count["doc_count"] == 0);
    missing.map(|(group, _)| *group).collect()
}

/// The query for the rows that have a word like an unknown one, with the best fit first.
pub(super) fn query(presence: Presence<'_>, unknown: &[Unknown]) -> Result<Value> {
    let similar = unknown.iter().map(|each| each.query(&presence));
    let similar = Clause::sum_of(similar.collect());
    let clauses = presence.within(MAX_CLAUSES, |presence| {
        let mut parts = Bool {
            must: vec![similar.clone()],
            must_not: presence.excluded(),
            ..Bool::default()
        };
        for (position, group) in presence.question.groups.iter().enumerate() {
            if group.iter().all(|term| term.origin == Origin::Quoted) {
                parts.filter.push(presence.of_group(position));
            } else if unknown.iter().all(|each| each.group != position) {
                parts.should.push(presence.of_group(position).fixed(1.0));
            }
        }
        vec![Clause::Bool(parts)]
    })?;
    Ok(json!(clauses[0]))
}

impl Unknown {
    fn may_have_two_mistakes(&self) -> bool {
        self.word.text.chars().count() >= MIN_LETTERS_FOR_TWO_MISTAKES
    }

    fn query(&self, presence: &Presence<'_>) -> Clause {
        if presence.searches_all_texts() {
            return self.similar_to(&self.word.text, WORDS_FIELD);
        }
        let mut ways = Vec::new();
        for field in presence.fields.iter().filter(|field| !field.is_exact) {
            let stem = field.language.stem(&self.word);
            if stem != self.word.text {
                ways.push(self.similar_to(&stem, &field.stems));
            }
            ways.push(self.similar_to(&self.word.text, &field.stems));
        }
        Clause::best_of(ways)
    }

    fn similar_to(&self, text: &str, field: &str) -> Clause {
        let fuzzy = |mistakes: usize| {
            let options = json!({
                "value": text,
                "fuzziness": mistakes,
                // Few people get both the first letter and another wrong.
                "prefix_length": mistakes - 1,
                // Any other way tries only the nearest words, which may all be of rows out of scope.
                "rewrite": "constant_score",
            });
            Clause::on_field("fuzzy", field, options)
        };
        let one_mistake = if self.is_unfinished {
            Clause::on_field("regexp", field, beginnings_with_one_mistake(text))
        } else {
            fuzzy(1)
        };
        let mut ways = vec![one_mistake.fixed(MISSPELT_WORD_SCORE)];
        if self.may_have_two_mistakes() {
            ways.push(fuzzy(2).fixed(MISSPELT_WORD_SCORE - SECOND_MISTAKE_COST));
        }
        Clause::best_of(ways)
    }

    fn may_be_meant_as(&self, word: &Word) -> bool {
        word.kind == WordKind::Letters && self.mistakes_from(&word.text).is_some()
    }

    /// How many mistakes make this word of `meant`. `None` if that is too many.
    fn mistakes_from(&self, meant: &str) -> Option<usize> {
        let typed = &self.word.text;
        // No allowed mistakes change both of the first two letters, and few words get past this.
        if !typed
            .chars()
            .take(2)
            .any(|letter| meant.chars().take(2).any(|other| other == letter))
        {
            return None;
        }
        let letters = typed.chars().count();
        let distance = |meant: &str| strsim::osa_distance(typed, meant);
        if self.is_unfinished {
            let beginning = |length: usize| String::from_iter(meant.chars().take(length));
            if (letters - 1..=letters + 1).any(|length| distance(&beginning(length)) <= 1) {
                return Some(1);
            }
        }
        let may_have_two =
            self.may_have_two_mistakes() && typed.chars().next() == meant.chars().next();
        let most = if may_have_two { 2 } else { 1 };
        if letters.abs_diff(meant.chars().count()) > most {
            return None;
        }
        Some(distance(meant)).filter(|mistakes| (1..=most).contains(mistakes))
    }
}

/// A regular expression of the engine's, for the words that begin as `typed` does but for one
/// letter that is wrong, missing, extra or swapped with the next.
fn beginnings_with_one_mistake(typed: &str) -> String {
    let escaped = |letter: char| match letter {
        _ if letter.is_alphabetic() => letter.to_string(),
        _ => format!("\\{letter}"),
    };
    let letters = Vec::from_iter(typed.chars().take(MAX_LETTERS_IN_PATTERN).map(escaped));
    let mut ways = Vec::new();
    for (position, letter) in letters.iter().enumerate() {
        let before = letters[..position].concat();
        let after = &letters[position + 1..];
        ways.push(format!("{before}(.|.{letter})?{}", after.concat()));
        if let [next, rest @ ..] = after {
            ways.push(format!("{before}{next}{letter}{}", rest.concat()));
        }
    }
    format!("({}).*", ways.join("|"))
}

/// A row in the answer to `query`.
struct Row {
    identifier: Option<String>,
    score: f64,
    /// From each similar word outside `exact_fields` to the way in which it is shown.
    words: BTreeMap<String, String>,
}

impl Row {
    /// It reads at most `bytes_left` of the row's texts, and takes them off.
    fn read(
        hit: &Value,
        unknown: &[Unknown],
        collection: &Collection,
        settings: &SearchSettings,
        bytes_left: &mut usize,
    ) -> Self {
        let document = &hit["_source"];
        let fields = collection.text_fields.iter();
        let fields = fields.filter(|field| !settings.exact_fields.contains(field));
        let mut words = BTreeMap::new();
        for text in fields.flat_map(|field| texts_of(document, field, settings)) {
            for section in sections(beginning_within(&text, bytes_left)) {
                let mut found = split(section);
                found.extend(Vec::from_iter(compounds(&found).filter_map(joined)));
                found.retain(|word| unknown.iter().any(|each| each.may_be_meant_as(word)));
                words.extend(
                    found
                        .iter()
                        .map(|word| (word.text.clone(), word.with_accents().to_owned())),
                );
            }
        }
        Self {
            identifier: collection.identifier_of(document),
            score: hit["_score"].as_f64().unwrap_or_default(),
            words,
        }
    }
}

/// `None` if no word can be corrected. `hits` are those of `query`, in their order.
pub(super) fn correct(
    question: &Question,
    unknown: &[Unknown],
    hits: &[Value],
    collection: &Collection,
    settings: &SearchSettings,
) -> Option<Correction> {
    let mut bytes_left = MAX_READ_BYTES;
    let read = |hit| Row::read(hit, unknown, collection, settings, &mut bytes_left);
    let rows = Vec::from_iter(hits.iter().map(read));
    let every_row = Vec::from_iter(&rows);
    // Those that have all the corrections so far.
    let mut fitting = every_row.clone();
    let mut text = String::new();
    let mut copied = 0;
    let mut starts = Vec::new();
    let mut sources = Vec::new();
    for each in unknown {
        let Some(meant) = likeliest(each, &fitting).or_else(|| likeliest(each, &every_row)) else {
            continue;
        };
        let has_it = |row: &&Row| row.words.contains_key(meant);
        if fitting.iter().any(has_it) {
            fitting.retain(has_it);
        }
        let source = rows.iter().find(has_it)?;
        sources.extend(source.identifier.clone());
        text.push_str(&question.text[copied..each.word.span.start]);
        starts.push(text.len());
        text.push_str(&source.words[meant]);
        copied = each.word.span.end;
    }
    if starts.is_empty() {
        return None;
    }
    text.push_str(&question.text[copied..]);
    let mut corrected = Question::parse(&text, Language(collection.language.as_deref()));
    if question.terms().any(|term| term.is_unfinished) {
        corrected.leave_last_word_unfinished();
    }
    for term in corrected.groups.iter_mut().flatten() {
        if starts.contains(&term.words[0].span.start) {
            term.origin = Origin::Corrected;
        }
    }
    Some(Correction {
        question: corrected,
        sources,
    })
}

/// Among the best rows that have a similar word: the word with the fewest mistakes, and of those the
/// one that most rows have.
fn likeliest<'a>(unknown: &Unknown, rows: &[&'a Row]) -> Option<&'a str> {
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    struct Doubt {
        mistakes: usize,
        rows_without_it: usize,
        has_other_first_letter: bool,
        letters_apart: usize,
    }

    let typed = &unknown.word.text;
    let mut doubts = BTreeMap::<&str, Doubt>::new();
    let mut best_score = None;
    for row in rows {
        if best_score.is_some_and(|best| row.score < best) {
            break;
        }
        for word in row.words.keys() {
            let Some(mistakes) = unknown.mistakes_from(word) else {
                continue;
            };
            best_score.get_or_insert(row.score);
            let doubt = doubts.entry(word).or_insert(Doubt {
                mistakes,
                rows_without_it: rows.len(),
                has_other_first_letter: word.chars().next() != typed.chars().next(),
                letters_apart: word.len().abs_diff(typed.len()),
            });
            doubt.rows_without_it -= 1;
        }
    }
    let least = doubts.iter().min_by_key(|(_, doubt)| *doubt);
    least.map(|(word, _)| *word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longer_words_may_have_more_mistakes() {
        for (typed, is_unfinished, meant, wanted) in [
            ("ketle", false, "kettle", Some(1)),
            ("kettel", false, "kettle", Some(1)),
            ("ketel", false, "kettle", None),
            ("acomodate", false, "accommodate", Some(2)),
            ("bettle", false, "kettle", Some(1)),
            ("bettel", false, "kettle", None),
            ("keybao", false, "keyboard", None),
            ("keybao", true, "keyboard", Some(1)),
            ("kyeb", true, "keyboard", Some(1)),
            ("kxxb", true, "keyboard", None),
        ] {
            let unknown = Unknown {
                group: 0,
                word: Word::of_letters(typed.into()),
                is_unfinished,
            };
            assert_eq!(unknown.mistakes_from(meant), wanted, "{typed}");
        }
    }

    #[test]
    fn only_unquoted_words_of_four_letters_are_correctable() {
        let text = "tin \"kettel\" 12345 -kettel ab1234 kettel";
        let question = Question::parse(text, Language(None));
        assert_eq!(correctable_groups(&question), [4]);
    }
}
