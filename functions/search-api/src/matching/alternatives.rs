//! What may stand for some words of a question: a synonym, or the words written together or apart.
//! Pure.

use std::ops::Range;

use freshet_shared::internal::words::{Language, Synonyms, Word, WordKind, joined};

use super::question::{Origin, Question, Term};

const MAX_JOINED_GROUPS: usize = 4;
/// Three words or more are written as one only if they are short, as in `mother in law`.
const MAX_BYTES_OF_MANY_PARTS: usize = 14;
/// In a longer word, a part of two letters is mostly chance, as in `no table`.
const MAX_LETTERS_WITH_SHORT_PARTS: usize = 6;
const MAX_SPLIT_LETTERS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AlternativeKind {
    Synonym,
    /// `toothbrush` for `tooth brush`.
    Joined,
    /// `note book` for `notebook`.
    Split,
}

pub(super) struct Alternative {
    pub kind: AlternativeKind,
    /// The groups of the question that a row with it needs no word of.
    pub groups: Range<usize>,
    pub term: Term,
}

impl Alternative {
    pub fn is_synonym(&self) -> bool {
        self.kind == AlternativeKind::Synonym
    }
}

/// The synonyms come first.
pub(super) fn alternatives(
    question: &Question,
    synonyms: &Synonyms,
    language: Language<'_>,
) -> Vec<Alternative> {
    let runs = runs(question);
    let mut found = Vec::new();
    for run in &runs {
        for words in synonyms.of(&run.term.words, language) {
            found.push(Alternative {
                kind: AlternativeKind::Synonym,
                groups: run.groups.clone(),
                term: Term::typed(words),
            });
        }
    }
    for run in &runs {
        if run.groups.len() <= MAX_JOINED_GROUPS
            && let Some(word) = join(&run.term.words, language)
            && (run.groups.len() <= 2 || word.text.len() <= MAX_BYTES_OF_MANY_PARTS)
        {
            found.push(run.alternative(AlternativeKind::Joined, &[word]));
        }
        let halves = run.term.correctable_word().map(splits).unwrap_or_default();
        for words in halves {
            found.push(run.alternative(AlternativeKind::Split, &words));
        }
    }
    found
}

/// One term, or the terms of several groups in a row as one.
struct Run {
    groups: Range<usize>,
    term: Term,
}

impl Run {
    fn alternative(&self, kind: AlternativeKind, words: &[Word]) -> Alternative {
        let mut term = Term::typed(words);
        term.is_unfinished = self.term.is_unfinished;
        Alternative {
            kind,
            groups: self.groups.clone(),
            term,
        }
    }
}

fn runs(question: &Question) -> Vec<Run> {
    let is_unquoted = |term: &&Term| term.origin != Origin::Quoted;
    let mut runs = Vec::new();
    for (start, group) in question.groups.iter().enumerate() {
        runs.extend(group.iter().filter(is_unquoted).map(|term| Run {
            groups: start..start + 1,
            term: term.clone(),
        }));
        for end in start + 2..=start + Synonyms::MAX_WORDS {
            let Some(words) = question.words_of(start..end) else {
                break;
            };
            let mut terms = question.groups[start..end].iter().flatten();
            if !terms.all(|term| is_unquoted(&term)) {
                break;
            }
            let groups = start..end;
            let mut term = Term::typed(&words);
            term.is_unfinished = question.ends_unfinished(&groups);
            runs.push(Run { groups, term });
        }
    }
    runs
}

/// A stemmer takes the `e` of `vitamin e` for an ending, so such a word gets no other forms.
fn join(words: &[Word], language: Language<'_>) -> Option<Word> {
    let mut word = joined(words)?;
    let last = &words[words.len() - 1];
    let bytes_before_last = word.text.len().saturating_sub(last.text.len());
    if language.stem(&word).len() < bytes_before_last + 2 {
        word.kind = WordKind::Code;
    }
    Some(word)
}

fn splits(word: &Word) -> Vec<[Word; 2]> {
    let starts = Vec::from_iter(word.text.char_indices().map(|(at, _)| at));
    if starts.len() > MAX_SPLIT_LETTERS {
        return Vec::new();
    }
    let may_have_short_parts = starts.len() <= MAX_LETTERS_WITH_SHORT_PARTS;
    let shortest = if may_have_short_parts { 2 } else { 3 };
    let mut cuts = starts[shortest..=starts.len() - shortest].to_vec();
    // As in `e mail` and `t shirt`.
    if word.text.starts_with(['e', 't', 'u', 'v', 'x']) {
        cuts.push(1);
    }
    let halves = |at: &usize| [&word.text[..*at], &word.text[*at..]];
    let as_words = |texts: [&str; 2]| texts.map(|text| Word::of_letters(text.into()));
    cuts.iter().map(halves).map(as_words).collect()
}

#[cfg(test)]
mod tests {
    use freshet_shared::internal::words::spaced;

    use super::*;

    #[test]
    fn words_are_joined_and_split_but_not_quoted_ones() {
        let language = Language(Some("english"));
        for (text, wanted) in [
            ("wi fi", vec!["0..2 wifi"]),
            ("wifi", vec!["0..1 wi fi"]),
            ("notable", vec!["0..1 not able", "0..1 nota ble"]),
            ("U.S.A. OR uk tax", vec!["0..1 usa"]),
            ("\"wifi\" 2 5", vec![]),
        ] {
            let question = Question::parse(text, language);
            let found = alternatives(&question, &Synonyms::default(), language);
            let show =
                |each: &Alternative| format!("{:?} {}", each.groups, spaced(&each.term.words));
            assert_eq!(Vec::from_iter(found.iter().map(show)), wanted, "{text}");
        }
    }
}
