//! Finds the words of a text. Pure.

use super::letters::{self, Class, class_of};
use super::numbers::{self, SEPARATORS};
use super::{SEPARATOR, Word, WordKind};

/// The engine would cut a token of over 255 characters in two.
const MAX_WORD_CHARACTERS: usize = 64;
const MAX_SECTION_BYTES: usize = 64 << 10;
/// One of these between two words makes them a compound.
const CONNECTORS: &str = "-‐‑_./:+@·'’ʼ";
const APOSTROPHES: [char; 3] = ['\'', '’', 'ʼ'];
/// How often a code may change between letters and digits, and still have parts.
const MAX_CHANGES: usize = 6;
/// Up to this length a sign makes another word, as in `C#`. `Notepad++` is still a notepad.
const MAX_LETTERS_BEFORE_SIGN: usize = 2;
/// In a code such as `AB.1234.75`, so many digits have no decimals.
const MIN_DIGITS_OF_CODE: usize = 3;

/// In the order of the text.
pub fn split(text: &str) -> Vec<Word> {
    let mut splitter = Splitter {
        text,
        at: 0,
        words: Vec::with_capacity(text.len().min(4096) / 5),
    };
    while let Some(character) = splitter.rest().chars().next() {
        match class_of(character) {
            Class::Letter | Class::Digit if splitter.is_at_a_hash() => splitter.read_hash(),
            Class::Letter => splitter.read_letters(),
            Class::Digit => splitter.read_number(),
            Class::Unspaced => splitter.read_one(character, WordKind::Character),
            Class::Ampersand => splitter.read_one(character, WordKind::Ampersand),
            Class::Emoji => splitter.read_one(character, WordKind::Emoji),
            Class::Mark | Class::Other => splitter.at += character.len_utf8(),
        }
    }
    splitter.words
}

/// Cuts a long text between words, so that not all of its words need to be in memory at once.
pub fn sections(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let mut end = text.floor_char_boundary(MAX_SECTION_BYTES);
        if end < text.len() {
            let last_space = text[..end].rfind([' ', '\n', '。']);
            end = last_space.filter(|at| *at > end / 2).unwrap_or(end);
        }
        let (section, rest) = text.split_at(end);
        text = rest;
        (!section.is_empty()).then_some(section)
    })
}

struct Splitter<'a> {
    text: &'a str,
    at: usize,
    words: Vec<Word>,
}

impl<'a> Splitter<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn skip_while(&mut self, is_wanted: impl Fn(char) -> bool) {
        let rest = self.rest();
        self.at += rest.len() - rest.trim_start_matches(is_wanted).len();
    }

    fn is_at_a_hash(&self) -> bool {
        let follows_a_part =
            self.text[..self.at].ends_with(|last: char| last.is_ascii_alphanumeric());
        if follows_a_part {
            return false;
        }
        let bytes = self.rest().as_bytes();
        let length = bytes.iter().take_while(|byte| byte.is_ascii_alphanumeric());
        let run = &bytes[..length.count()];
        if !run.iter().any(u8::is_ascii_digit) {
            return false;
        }
        let pairs = run.windows(2);
        let changes = pairs.filter(|pair| pair[0].is_ascii_digit() != pair[1].is_ascii_digit());
        changes.count() > MAX_CHANGES
    }

    fn read_hash(&mut self) {
        let start = self.at;
        self.skip_while(|character| character.is_ascii_alphanumeric());
        let word = self.word_since(start, WordKind::Code);
        self.push(word);
    }

    fn read_one(&mut self, character: char, kind: WordKind) {
        let start = self.at;
        self.at += character.len_utf8();
        self.skip_while(|next| class_of(next) == Class::Mark);
        let word = self.word_since(start, kind);
        self.push(word);
    }

    fn read_letters(&mut self) {
        let start = self.at;
        self.skip_while(|next| matches!(class_of(next), Class::Letter | Class::Mark));
        let mut word = self.word_since(start, WordKind::Letters);
        if let Some(sign) = sign_at(self.rest()) {
            self.at += sign.len();
            let with_sign = format!("{}{}", word.text, sign.replace('♯', "#"));
            if word.text.chars().count() <= MAX_LETTERS_BEFORE_SIGN {
                word.text = with_sign;
                word.accented = None;
            } else {
                word.variants.push(with_sign);
            }
        } else if let Some(after) = after_possessive(self.rest()) {
            self.at = self.text.len() - after.len();
            word.variants.push(format!("{}s", word.text));
        }
        word.span.end = self.at;
        self.push(word);
    }

    fn read_number(&mut self) {
        let start = self.at;
        let first = self.rest().chars().next().unwrap_or_default();
        // A raised digit, as in `10²`, is a number of its own.
        let is_like_first = |next: char| next.is_ascii() == first.is_ascii();
        self.skip_while(|next| class_of(next) == Class::Digit && is_like_first(next));
        let mut word = self.word_since(start, WordKind::Number);
        if first.is_ascii_digit() && self.may_have_separators(&word) {
            let written = with_further_groups(&self.text[start..]);
            let is_short = written.len() <= MAX_WORD_CHARACTERS;
            if let Some(reading) = numbers::read(written).filter(|_| is_short) {
                word.variants.extend(reading.variant);
                if let Some(number) = reading.number {
                    self.at = start + written.len();
                    word.span.end = self.at;
                    word.text = number;
                }
            }
        }
        if ends_with_a_minus_sign(&self.text[..start]) {
            word.variants.push(format!("-{}", word.text));
        }
        self.push(word);
    }

    fn may_have_separators(&self, digits: &Word) -> bool {
        if !self.rest().starts_with(SEPARATORS) {
            return false;
        }
        let Some(last) = self.words.last() else {
            return true;
        };
        let gap = &self.text[last.span.end..digits.span.start];
        match last.kind {
            WordKind::Number => gap != "." && gap != ",",
            WordKind::Letters => !connects(gap) || digits.text.len() < MIN_DIGITS_OF_CODE,
            _ => true,
        }
    }

    fn word_since(&self, start: usize, kind: WordKind) -> Word {
        let written = &self.text[start..self.at];
        let mut lower = letters::lower_case(written);
        if lower.len() > MAX_WORD_CHARACTERS {
            lower = lower.chars().take(MAX_WORD_CHARACTERS).collect();
        }
        let mut word = Word::of_letters(lower);
        word.kind = kind;
        word.span = start..self.at;
        if !word.text.is_ascii() {
            let plain = letters::without_accents(&word.text);
            let spelled_out = letters::with_umlauts_spelled_out(&word.text);
            word.variants.extend(spelled_out);
            if plain != word.text {
                word.accented = Some(std::mem::replace(&mut word.text, plain));
            }
        }
        word
    }

    fn push(&mut self, mut word: Word) {
        if word.text.is_empty() {
            return;
        }
        if let Some(last) = self.words.last() {
            let gap = &self.text[last.span.end..word.span.start];
            let is_one_compound = match (last.kind, word.kind) {
                (WordKind::Character, WordKind::Character) => gap.is_empty(),
                (WordKind::Character | WordKind::Emoji, _) => false,
                (_, WordKind::Character | WordKind::Emoji) => false,
                (WordKind::Number, WordKind::Number) => gap == "," || connects(gap),
                _ => connects(gap),
            };
            word.compound = last.compound + usize::from(!is_one_compound);
            let are_characters = [last.kind, word.kind] == [WordKind::Character; 2];
            // The middle dot stands inside foreign names, which are typed without it too.
            if are_characters && !matches!(gap.trim(), "" | "・") {
                self.words.push(Word {
                    kind: WordKind::Punctuation,
                    span: last.span.end..word.span.start,
                    compound: word.compound,
                    ..Word::of_letters(SEPARATOR.into())
                });
                word.compound += 1;
            }
        }
        self.words.push(word);
    }
}

fn connects(gap: &str) -> bool {
    match gap.chars().next() {
        None => true,
        Some(' ') => false,
        Some(only) => gap.len() == only.len_utf8() && CONNECTORS.contains(only),
    }
}

/// The sign that ends a word, if `rest` begins with one.
fn sign_at(rest: &str) -> Option<&'static str> {
    let signs = ["++", "+", "#", "♯"];
    let sign = signs.into_iter().find(|sign| rest.starts_with(sign))?;
    let next = rest[sign.len()..].chars().next().map(class_of);
    let ends_the_word = match next {
        Some(Class::Letter) => false,
        Some(Class::Digit) => sign == "++",
        _ => true,
    };
    ends_the_word.then_some(sign)
}

fn after_possessive(rest: &str) -> Option<&str> {
    let after = rest.strip_prefix(APOSTROPHES)?.strip_prefix(['s', 'S'])?;
    (!after.starts_with(char::is_alphanumeric)).then_some(after)
}

/// The digits at the start, and each further group that follows a separator.
fn with_further_groups(text: &str) -> &str {
    let is_digit = |character: char| character.is_ascii_digit();
    let mut rest = text.trim_start_matches(is_digit);
    while let Some(group) = rest.strip_prefix(SEPARATORS)
        && group.starts_with(is_digit)
    {
        rest = group.trim_start_matches(is_digit);
    }
    &text[..text.len() - rest.len()]
}

/// A hyphen after a word or a number is none.
fn ends_with_a_minus_sign(before: &str) -> bool {
    let earlier = before.strip_suffix(['-', '−']);
    earlier.is_some_and(|earlier| !earlier.ends_with(char::is_alphanumeric))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::words::{compounds, spaced};

    #[test]
    fn texts_are_split_into_compounds_of_words() {
        for (text, wanted) in [
            ("KRX.0412-75 AB.1234.75", "krx 0412 75 | ab 1234 75"),
            ("M10x35, 12V, M2,5×8", "m 10 x 35 | 12 v | m 2.5 x 8"),
            ("billing.line_items (Vue.js)", "billing line items | vue js"),
            ("O'Hara's café", "o hara | cafe"),
            ("C#, C++11, C and a+b", "c# | c++ 11 | c | and | a b"),
            ("東京の地図PDF", "東 京 の 地 図 | pdf"),
            (
                "2,5 mm 1,234.56 1.000.000",
                "2.5 | mm | 1234.56 | 1 000 000",
            ),
            (
                "1.2.3 10.100.100.100 1,2,3",
                "1 2 3 | 10 100 100 100 | 1 2 3",
            ),
            ("Rock & roll, R&D", "rock | & | roll | r & d"),
            ("Straße ŁÓDŹ ｆｕｌｌ ﬁn", "strasse | lodz | full | fin"),
            ("cafe\u{301} hy\u{ad}phen ｶﾞ йод", "cafe | hyphen | ガ | йод"),
            ("a1b2c3d4e5 10m² 🦊", "a1b2c3d4e5 | 10 m 2 | 🦊"),
            ("^ $ \"}} (*~", ""),
        ] {
            let words = split(text);
            let found = Vec::from_iter(compounds(&words).map(spaced));
            assert_eq!(found.join(" | "), wanted);
        }
    }

    #[test]
    fn a_word_keeps_its_other_spellings() {
        for (text, wanted) in [
            ("-18", vec!["-18"]),
            ("A-18", vec![]),
            ("1,234.5", vec!["1.234"]),
            ("1,500", vec!["1500"]),
            ("0.500", vec![]),
            ("Notepad++", vec!["notepad++"]),
            ("Levi’s", vec!["levis"]),
            ("Müller", vec!["müller", "mueller"]),
        ] {
            let word = split(text).pop().unwrap();
            assert_eq!(Vec::from_iter(word.other_spellings()), wanted, "{text}");
        }
    }

    #[test]
    fn sections_hold_the_whole_text_and_end_between_words() {
        let text = format!("{}{}", "wörd ".repeat(30_000), "東".repeat(50_000));
        let sections = Vec::from_iter(sections(&text));
        assert_eq!(sections.concat(), text);
        assert!(sections[0].ends_with("wörd") && sections[1].ends_with("wörd"));
        assert!(sections.iter().all(|each| each.len() <= MAX_SECTION_BYTES));
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn words_are_single_tokens_in_the_order_of_the_text(
            text in "([aZ19.,'s#+& -]|\\PC|ﷺ|\u{301}|\u{200d}|a{70}){0,40}"
        ) {
            let mut end = 0;
            for word in split(&text) {
                prop_assert!(end <= word.span.start && text.get(word.span.clone()).is_some());
                end = word.span.end;
                for token in word.other_spellings().chain([&word.text]) {
                    prop_assert!(!token.is_empty() && !token.contains(char::is_whitespace));
                    prop_assert!(token.encode_utf16().count() < 255);
                }
            }
        }
    }
}
