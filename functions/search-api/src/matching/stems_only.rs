//! The queries that stand in for those on `WORDS_FIELD` where only some text fields are searched,
//! since that field has the words of them all. Pure.
//!
//! Each field's stems are its own, so these take a word in any of its forms.

use std::collections::BTreeSet;

use freshet_shared::internal::words::{Language, Word, WordKind};
use serde_json::json;

use super::clause::Clause;
use super::fields::SearchedField;
use super::presence::{by_language, unfinished_phrase};

/// A stem that is shorter than this has lost no ending.
const MIN_STEM_LETTERS: usize = 3;
/// Common ends of the suffixes that have more than two letters after their first.
const LONG_ENDINGS: [&str; 8] = ["ally", "ent", "ess", "ing", "ion", "ity", "ness", "tion"];

/// The rows with the words side by side.
pub(super) fn phrase(fields: &[&SearchedField<'_>], words: &[Word]) -> Clause {
    let of_words =
        |language: Language<'_>| json!({"query": language.stems(words), "type": "phrase"});
    let mut ways = by_language(fields, of_words);
    // A long text has no stems of fillers, but the field itself has them.
    for field in fields {
        let others = Vec::from_iter(words.iter().filter(|word| !field.language.is_filler(word)));
        if others.len() == words.len() {
            continue;
        }
        if field.is_html && !others.is_empty() {
            ways.push(Clause::on_field(
                "match_phrase",
                &field.stems,
                field.language.stems(others),
            ));
        } else {
            let text = Vec::from_iter(words.iter().map(Word::with_accents)).join(" ");
            ways.push(Clause::on_field("match_phrase", field.name, text));
        }
    }
    Clause::best_of(ways)
}

/// The rows with the words side by side, of which the last may go on.
pub(super) fn unfinished(fields: &[&SearchedField<'_>], words: &[Word]) -> Clause {
    let (last, finished) = words.split_last().expect("a term has a word");
    let in_field = |field: &&SearchedField<'_>| {
        let text = format!("{} {}", field.language.stems(finished), last.text);
        unfinished_phrase(&field.stems, &text)
    };
    Clause::best_of(fields.iter().map(in_field).collect())
}

/// The rows with a word that begins with `typed`. Each has `score` times its field's weight.
pub(super) fn beginning(fields: &[&SearchedField<'_>], typed: &Word, score: f64) -> Clause {
    let mut ways = Vec::new();
    for same_language in fields.chunk_by(|one, next| one.language == next.language) {
        let shorter = stems_of_completions(same_language[0].language, typed);
        for field in same_language {
            let either = vec![
                Clause::on_field("prefix", &field.stems, &typed.text),
                Clause::on_field("terms", &field.stems, &shorter),
            ];
            ways.push(Clause::sum_of(either).fixed(score * field.weight));
        }
    }
    Clause::best_of(ways)
}

/// The stems that do not begin with `typed`, of the words that have up to two letters more, or a long
/// ending. `runni` gives `run`, while `carpet` does not give `car`.
fn stems_of_completions(language: Language<'_>, typed: &Word) -> BTreeSet<String> {
    if typed.kind != WordKind::Letters || typed.text.chars().count() < MIN_STEM_LETTERS {
        return BTreeSet::new();
    }
    let alphabet = match typed.text.chars().next_back() {
        Some('а'..='я') => 'а'..='я',
        Some('α'..='ω') => 'α'..='ω',
        _ => 'a'..='z',
    };
    let letters = Vec::from_iter(alphabet.map(String::from).chain([String::new()]));
    let pairs = letters
        .iter()
        .flat_map(|first| letters.iter().map(move |second| format!("{first}{second}")));
    let endings = pairs.chain(LONG_ENDINGS.map(String::from));
    let words = endings.map(|ending| Word::of_letters(format!("{}{ending}", typed.text)));
    let stems = words.map(|word| language.stem(&word));
    stems
        .filter(|stem| !stem.starts_with(&typed.text))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_beginning_that_is_longer_than_its_stem_gives_that_stem() {
        let stems = |typed: &str| {
            stems_of_completions(Language(Some("english")), &Word::of_letters(typed.into()))
        };
        assert!(stems("runni").contains("run"));
        assert!(stems("organizat").contains("organ"));
        assert!(!stems("carpet").contains("car"));
    }
}
