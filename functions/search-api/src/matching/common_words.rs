//! The words that say nothing of what a search is about. Pure.

use freshet_shared::internal::words::Language;

use super::question::{Group, Origin};

/// Articles, pronouns, prepositions, conjunctions, auxiliary verbs and question words.
const ENGLISH: &str = "& a about also am an and any are as at be been being between both but by can \
    could did do does each for from had has have he her his how i if in into is it its may me might \
    must my no nor not of on or other our shall she should so some such than that the their them \
    themselves then there these they this those through to upon us was we were what when where \
    whether which who whom whose why will with within would you your";

/// In other languages, only its frequency makes a word count for less.
pub(super) fn is_common(group: &Group, language: Language<'_>) -> bool {
    let [term] = group.as_slice() else {
        return false;
    };
    let is_listed = |text: &str| ENGLISH.split(' ').any(|common| common == text);
    language == Language(Some("english"))
        && term.origin != Origin::Quoted
        && !term.is_unfinished
        && term.only_word().is_some_and(|word| is_listed(&word.text))
}
