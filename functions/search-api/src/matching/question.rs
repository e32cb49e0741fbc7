//! The text of a search, as the terms that a row must and must not have. Pure.

use std::ops::Range;

use freshet_shared::internal::words::{Language, Word, WordKind, compounds, split};

/// Phones and word processors type the curved ones.
const QUOTES: [char; 4] = ['"', '“', '”', '„'];
/// Units whose amounts are often below zero.
const SIGNED_UNITS: [&str; 8] = ["c", "f", "v", "mv", "db", "dbm", "mm", "m"];
const MIN_CORRECTED_LETTERS: usize = 4;

/// Words that a row must have side by side: one word, a code such as `M10x35`, or a phrase.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Term {
    /// Never empty.
    pub words: Vec<Word>,
    pub origin: Origin,
    /// Its last word may go on.
    pub is_unfinished: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Origin {
    Typed,
    /// It has no other forms.
    Quoted,
    Corrected,
}

/// Terms of which a row must have one. Only `OR` makes a group of several.
pub(super) type Group = Vec<Term>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Question {
    pub(super) text: String,
    pub(super) groups: Vec<Group>,
    pub(super) excluded: Vec<Term>,
}

/// What stands between two spaces, or between quotes.
struct Piece {
    span: Range<usize>,
    origin: Origin,
    is_excluded: bool,
}

impl Term {
    pub fn typed(words: &[Word]) -> Self {
        Self {
            words: words.to_vec(),
            origin: Origin::Typed,
            is_unfinished: false,
        }
    }

    /// Its place in the question's text.
    pub fn span(&self) -> Range<usize> {
        self.words[0].span.start..self.words[self.words.len() - 1].span.end
    }

    pub fn only_word(&self) -> Option<&Word> {
        match self.words.as_slice() {
            [word] => Some(word),
            _ => None,
        }
    }

    /// Its word, unless that is quoted, short, or not made of letters.
    pub fn correctable_word(&self) -> Option<&Word> {
        let word = self.only_word()?;
        let is_correctable = self.origin == Origin::Typed
            && word.kind == WordKind::Letters
            && word.text.chars().count() >= MIN_CORRECTED_LETTERS;
        is_correctable.then_some(word)
    }
}

impl Question {
    /// Any text can be read.
    pub fn parse(text: &str, language: Language<'_>) -> Self {
        let mut question = Self {
            text: text.to_owned(),
            ..Self::default()
        };
        let mut pieces = pieces(text);
        pieces.retain(|piece| !words_at(text, &piece.span).is_empty());
        let is_wanted = |position: usize| {
            let piece = pieces.get(position);
            piece.is_some_and(|piece| !piece.is_excluded && !is_spelled_or(text, piece))
        };
        let is_operator = |position: usize| {
            let piece = pieces.get(position);
            piece.is_some_and(|piece| is_spelled_or(text, piece))
                && position > 0
                && is_wanted(position - 1)
                && is_wanted(position + 1)
        };
        for (position, piece) in pieces.iter().enumerate() {
            if is_operator(position) {
                continue;
            }
            let mut whole = Term::typed(&words_at(text, &piece.span));
            whole.origin = piece.origin;
            let follows_or = position > 0 && is_operator(position - 1);
            if piece.is_excluded {
                question.excluded.push(whole);
            } else if follows_or && let Some(group) = question.groups.last_mut() {
                group.push(whole);
            } else if piece.origin == Origin::Quoted || is_operator(position + 1) {
                question.groups.push(vec![whole]);
            } else {
                whole
                    .words
                    .retain(|word| word.kind != WordKind::Punctuation);
                for compound in compounds(&whole.words) {
                    let terms = terms_of(without_article(text, compound, language));
                    question.groups.extend(terms.map(|term| vec![term]));
                }
            }
        }
        question
    }

    /// It changes nothing if the text ends in a quoted or an excluded word.
    pub fn leave_last_word_unfinished(&mut self) {
        let Some(last) = self.groups.last_mut().and_then(|group| group.last_mut()) else {
            return;
        };
        let word = &last.words[last.words.len() - 1];
        let is_before_an_excluded_term = self
            .excluded
            .iter()
            .any(|term| term.words[0].span.start > word.span.start);
        let can_go_on = matches!(
            word.kind,
            WordKind::Letters | WordKind::Number | WordKind::Code
        );
        last.is_unfinished =
            can_go_on && last.origin != Origin::Quoted && !is_before_an_excluded_term;
    }

    /// Its text without the quotes, and without what it excludes.
    pub(super) fn without_excluded(&self) -> String {
        let wanted = pieces(&self.text)
            .into_iter()
            .filter(|piece| !piece.is_excluded);
        Vec::from_iter(wanted.map(|piece| &self.text[piece.span])).join(" ")
    }

    pub(super) fn terms(&self) -> impl Iterator<Item = &Term> {
        self.groups.iter().flatten()
    }

    /// The words of these groups in their order. `None` if one of them has an `OR`.
    pub(super) fn words_of(&self, groups: Range<usize>) -> Option<Vec<Word>> {
        let mut words = Vec::new();
        for group in self.groups.get(groups)? {
            let [term] = group.as_slice() else {
                return None;
            };
            words.extend_from_slice(&term.words);
        }
        // Pairs of characters overlap.
        words.dedup_by(|next, one| next.span == one.span);
        Some(words)
    }

    /// Whether the last of these groups ends in an unfinished word.
    pub(super) fn ends_unfinished(&self, groups: &Range<usize>) -> bool {
        let last = &self.groups[groups.end - 1];
        last.iter().any(|term| term.is_unfinished)
    }
}

fn is_spelled_or(text: &str, piece: &Piece) -> bool {
    piece.origin == Origin::Typed && !piece.is_excluded && &text[piece.span.clone()] == "OR"
}

/// A quote that is never closed is ignored, and so is one inside a word, as in `27"`.
fn pieces(text: &str) -> Vec<Piece> {
    let mut pieces = Vec::new();
    let mut rest = text.trim_start();
    let offset_of = |rest: &str| text.len() - rest.len();
    while !rest.is_empty() {
        let excluded = rest
            .strip_prefix('-')
            .filter(|after| !begins_with_an_amount(after));
        rest = excluded.unwrap_or(rest);
        let inside = rest.strip_prefix(QUOTES);
        let (origin, span) = match inside.zip(inside.and_then(|inside| inside.split_once(QUOTES))) {
            Some((inside, (phrase, after))) => {
                rest = after;
                let start = offset_of(inside);
                (Origin::Quoted, start..start + phrase.len())
            }
            None => {
                let start = offset_of(rest);
                rest = rest.trim_start_matches(|next: char| !next.is_whitespace());
                (Origin::Typed, start..offset_of(rest))
            }
        };
        pieces.push(Piece {
            span,
            origin,
            is_excluded: excluded.is_some(),
        });
        rest = rest.trim_start();
    }
    pieces
}

/// A minus before such a piece is the number's sign. Before `3d` or `4k`, it means "without".
fn begins_with_an_amount(text: &str) -> bool {
    let piece = text.split(char::is_whitespace).next().unwrap_or_default();
    let unit = piece.trim_start_matches(|next: char| next.is_numeric() || ".,".contains(next));
    let is_unit = SIGNED_UNITS
        .iter()
        .any(|known| known.eq_ignore_ascii_case(unit));
    piece.starts_with(char::is_numeric) && (is_unit || !unit.starts_with(char::is_alphabetic))
}

/// With their places in the whole text.
fn words_at(text: &str, span: &Range<usize>) -> Vec<Word> {
    let mut words = split(&text[span.clone()]);
    for word in &mut words {
        word.span = span.start + word.span.start..span.start + word.span.end;
    }
    words
}

/// `l'avion` asks only for `avion`.
fn without_article<'a>(text: &str, compound: &'a [Word], language: Language<'_>) -> &'a [Word] {
    let [first, rest @ ..] = compound else {
        return compound;
    };
    let is_article = language.elides_articles()
        && text[first.span.end..].starts_with(['\'', '’'])
        && (first.text.len() <= 2 || first.text.ends_with("ll"));
    if is_article && !rest.is_empty() {
        rest
    } else {
        compound
    }
}

/// The parts of a code or an abbreviation mean nothing alone, so they stay together. A text with no
/// spaces is looked for by each pair of its characters.
fn terms_of(compound: &[Word]) -> impl Iterator<Item = Term> {
    let is_code = compound.iter().any(|word| word.kind == WordKind::Number);
    let is_short = |word: &Word| word.text.chars().count() == 1;
    let words_in_term = if compound[0].kind == WordKind::Character {
        compound.len().min(2)
    } else if is_code || compound.iter().all(is_short) {
        compound.len()
    } else {
        1
    };
    compound.windows(words_in_term).map(Term::typed)
}

#[cfg(test)]
mod tests {
    use freshet_shared::internal::words::spaced;

    use super::*;

    fn outline(text: &str) -> String {
        let mut question = Question::parse(text, Language(Some("french")));
        question.leave_last_word_unfinished();
        let show = |term: &Term| match (term.origin, term.is_unfinished) {
            (Origin::Quoted, _) => format!("'{}'", spaced(&term.words)),
            (_, true) => format!("{}*", spaced(&term.words)),
            _ => spaced(&term.words),
        };
        let either = |group: &Group| Vec::from_iter(group.iter().map(show)).join("|");
        let wanted = question.groups.iter().map(either);
        let excluded = question
            .excluded
            .iter()
            .map(|term| format!("-{}", show(term)));
        Vec::from_iter(wanted.chain(excluded)).join(", ")
    }

    #[test]
    fn a_text_becomes_groups_of_terms() {
        for (text, wanted) in [
            ("Copper kett", "copper, kett*"),
            (
                "\"cast iron\" pan -toy -“tin can”",
                "'cast iron', pan, -toy, -'tin can'",
            ),
            ("-18 bag -\"20\"", "18, bag, -'20'"),
            (
                "red OR dark-blue OR \"x y\" pan",
                "red|dark blue|'x y', pan*",
            ),
            ("-18°C -5V -3d tv", "18, c, 5 v, tv*, -3 d"),
            ("東、京", "東, 京"),
            ("OR a or b OR", "or, a, or, b, or*"),
            ("a OR -b", "a, or, -b"),
            ("wi-fi M10x35 U.S.", "wi, fi, m 10 x 35, u s*"),
            ("東京都 京", "東 京, 京 都, 京"),
            ("27\" screen \"open", "27, screen, open*"),
            ("l'avion", "avion*"),
            ("- \"\" -- }} (*~", ""),
        ] {
            assert_eq!(outline(text), wanted, "{text}");
        }
    }
}
