//! Turns text into the words that a `search` table indexes and looks for. Pure.
//!
//! Documents and queries pass through the same code, and the engine only splits the result at
//! spaces. So both engines agree, and need no plug-in. What this module writes is stored: a change
//! to it needs a new `CODE_VERSION`.

mod html;
mod language;
mod letters;
mod numbers;
mod split;
mod synonyms;

use std::ops::Range;

pub use self::html::visible_text;
pub use self::language::Language;
pub use self::split::{sections, split};
pub use self::synonyms::Synonyms;

/// A token that no word is, which keeps a phrase from matching across it.
pub(crate) const SEPARATOR: &str = "|";

const MAX_JOINED_WORDS: usize = 8;
const MAX_JOINED_BYTES: usize = 40;
/// Shorter numbers stay apart, or `2-5 mm` would be found as `25 mm`.
const MIN_JOINED_DIGITS: usize = 5;
const MIN_PART_LETTERS: usize = 3;

/// What a word is made of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WordKind {
    /// Letters of a script that has spaces.
    Letters,
    /// Digits, with any decimal point.
    Number,
    /// Something that has no parts and no other forms, such as a hash.
    Code,
    /// One character of a script that has no spaces.
    Character,
    /// `&`.
    Ampersand,
    /// A picture character.
    Emoji,
    /// What stands between two characters that belong to different words.
    Punctuation,
}

/// One word of a text.
#[derive(Clone, Debug, PartialEq)]
pub struct Word {
    /// In lower case, and without accents. It is never empty, and has no space.
    pub text: String,
    /// In lower case, if it has accents.
    pub accented: Option<String>,
    /// Other spellings that it stands for, such as `-18` for the number after a minus sign.
    pub variants: Vec<String>,
    /// What it is made of.
    pub kind: WordKind,
    /// Its bytes in the text.
    pub span: Range<usize>,
    /// Words with no space between them, as in `Wi-Fi` or `M10x35`, have the same number here.
    pub compound: usize,
}

impl Word {
    /// A word that stands nowhere in a text. `text` must be in the form that `split` gives.
    pub fn of_letters(text: String) -> Self {
        Self {
            text,
            accented: None,
            variants: Vec::new(),
            kind: WordKind::Letters,
            span: 0..0,
            compound: 0,
        }
    }

    /// In lower case.
    pub fn with_accents(&self) -> &str {
        self.accented.as_ref().unwrap_or(&self.text)
    }

    /// Every spelling but `text`.
    pub fn other_spellings(&self) -> impl Iterator<Item = &String> {
        self.accented.iter().chain(&self.variants)
    }

    /// The parts of a name such as `invoiceLineItems`. `source` is the text that it came from.
    pub fn camel_case_parts(&self, source: &str) -> Vec<String> {
        let written = &source[self.span.clone()];
        if written
            .bytes()
            .skip(1)
            .all(|byte| byte.is_ascii_lowercase())
        {
            return Vec::new();
        }
        let mut starts = Vec::new();
        let letters = Vec::from_iter(written.char_indices());
        for (position, (at, letter)) in letters.iter().enumerate().skip(1) {
            let is_lower_case =
                |at: usize| letters.get(at).is_some_and(|(_, each)| each.is_lowercase());
            if letter.is_uppercase() && (is_lower_case(position - 1) || is_lower_case(position + 1))
            {
                starts.push(*at);
            }
        }
        if starts.is_empty() || self.kind != WordKind::Letters {
            return Vec::new();
        }
        starts.insert(0, 0);
        starts.push(written.len());
        let parts = starts.windows(2).map(|ends| &written[ends[0]..ends[1]]);
        let words = parts.filter_map(|part| split(part).into_iter().next());
        let texts = words.map(|word| word.text);
        texts
            .filter(|text| text.chars().count() >= MIN_PART_LETTERS)
            .collect()
    }
}

/// The runs of words that have no space between them.
pub fn compounds(words: &[Word]) -> impl Iterator<Item = &[Word]> {
    words.chunk_by(|one, next| one.compound == next.compound)
}

/// The words as one, such as `wifi`. `None` where nobody would type that, or it means something
/// else.
pub fn joined(words: &[Word]) -> Option<Word> {
    if !(2..=MAX_JOINED_WORDS).contains(&words.len()) {
        return None;
    }
    let is_number = |word: &Word| word.kind == WordKind::Number;
    // After letters, as in `AB-12-34`, they are no other number.
    let has_short_numbers = is_number(&words[0])
        && words.windows(2).any(|pair| {
            let digits = pair[0].text.len() + pair[1].text.len();
            pair.iter().all(is_number) && digits < MIN_JOINED_DIGITS
        });
    let mut text = String::new();
    for word in words {
        match word.kind {
            WordKind::Letters | WordKind::Number | WordKind::Code => text.push_str(&word.text),
            WordKind::Ampersand => {}
            WordKind::Character | WordKind::Emoji | WordKind::Punctuation => return None,
        }
    }
    let may_join = if words.iter().all(is_number) {
        text.len() >= MIN_JOINED_DIGITS
    } else {
        !has_short_numbers
    };
    let has_two_parts = words.iter().all(|word| word.text != text);
    if !may_join || !has_two_parts || !(1..=MAX_JOINED_BYTES).contains(&text.len()) {
        return None;
    }
    let mut word = Word::of_letters(text);
    word.span = words[0].span.start..words[words.len() - 1].span.end;
    Some(word)
}

/// The texts of the words, with a space between them.
pub fn spaced(words: &[Word]) -> String {
    let texts = Vec::from_iter(words.iter().map(|word| word.text.as_str()));
    texts.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_joined_unless_that_makes_another_number() {
        for (text, wanted) in [
            ("Wi-Fi", Some("wifi")),
            ("U.S.A.", Some("usa")),
            ("AT&T", Some("att")),
            ("KRX.0412-75", Some("krx041275")),
            ("2,5mm", Some("2.5mm")),
            ("978-3-16-148410-0", Some("9783161484100")),
            ("AB-12-34", Some("ab1234")),
            ("1,000,000", Some("1000000")),
            ("2-5mm", None),
            ("1/2", None),
            ("東京", None),
            ("a &", None),
            ("word", None),
        ] {
            let word = joined(&split(text));
            assert_eq!(word.map(|word| word.text).as_deref(), wanted, "{text}");
        }
    }

    #[test]
    fn a_name_in_camel_case_has_parts() {
        let parts = |text: &str| split(text)[0].camel_case_parts(text);
        assert_eq!(parts("invoiceLineItems"), ["invoice", "line", "items"]);
        assert_eq!(parts("XMLHttpRequest"), ["xml", "http", "request"]);
        assert_eq!(parts("iPhone"), ["phone"]);
        assert!(parts("Kettle").is_empty() && parts("NASA").is_empty());
    }
}
