//! What each character is to a word, and the one form in which letters are compared. Pure.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    Letter,
    Digit,
    /// It belongs to the character before it.
    Mark,
    /// Of a script that puts no space between words, or between a word and its particles.
    Unspaced,
    Ampersand,
    Emoji,
    Other,
}

#[inline(always)]
pub(super) fn class_of(character: char) -> Class {
    match character {
        'a'..='z' | 'A'..='Z' | '×' => Class::Letter,
        '0'..='9' => Class::Digit,
        '&' | '＆' => Class::Ampersand,
        // Unicode counts this apostrophe as a letter.
        '\0'..='\x7f' | 'ʼ' => Class::Other,
        '\u{ff9e}' | '\u{ff9f}' => Class::Mark,
        _ if is_invisible(character) || is_combining_mark(character) => Class::Mark,
        _ if character.is_alphabetic() && is_unspaced(character) => Class::Unspaced,
        _ if character.is_alphabetic() => Class::Letter,
        _ if character.is_numeric() => Class::Digit,
        '\u{2600}'..='\u{27bf}' | '\u{1f300}'..='\u{1faff}' => Class::Emoji,
        _ => Class::Other,
    }
}

/// The soft hyphen, the joiners and the variation selectors.
fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}' | '\u{200c}' | '\u{200d}' | '\u{2060}' | '\u{fe00}'..='\u{fe0f}'
    )
}

fn is_unspaced(character: char) -> bool {
    matches!(character,
        '\u{e00}'..='\u{eff}' // Thai and Lao
        | '\u{1000}'..='\u{109f}' // Myanmar
        | '\u{1780}'..='\u{17ff}' // Khmer
        | '\u{3005}'..='\u{30ff}' | '\u{ff66}'..='\u{ff9d}' // Kana
        | '\u{3400}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{323af}' // Han
        | '\u{ac00}'..='\u{d7af}' // Hangul
    )
}

/// Full-width letters, ligatures and the like become their plain forms too.
pub(super) fn lower_case(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let is_kept = |character: &char| !is_invisible(*character) && !character.is_whitespace();
    let lowered = text.nfkc().flat_map(char::to_lowercase);
    lowered.filter(is_kept).collect()
}

/// `lower` is in lower case. Marks that make another letter, as in most Asian scripts, stay.
pub(super) fn without_accents(lower: &str) -> String {
    if lower.is_ascii() {
        return lower.to_owned();
    }
    let mut plain = String::with_capacity(lower.len());
    for character in lower.nfd() {
        match character {
            '\u{306}' if plain.ends_with('и') => plain.push(character),
            // Accents, then the vowel signs of Hebrew and Arabic.
            '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5c7}' => {}
            '\u{640}' | '\u{64b}'..='\u{65f}' | '\u{670}' => {}
            'ß' => plain.push_str("ss"),
            'æ' => plain.push_str("ae"),
            'œ' => plain.push_str("oe"),
            'þ' => plain.push_str("th"),
            'ø' => plain.push('o'),
            'ł' => plain.push('l'),
            'đ' | 'ð' => plain.push('d'),
            'ħ' => plain.push('h'),
            'ı' => plain.push('i'),
            'ς' => plain.push('σ'),
            '×' => plain.push('x'),
            _ => plain.push(character),
        }
    }
    plain.nfc().collect()
}

/// As in `mueller`. `None` for a word with no umlaut.
pub(super) fn with_umlauts_spelled_out(lower: &str) -> Option<String> {
    if !lower.contains(['ä', 'ö', 'ü']) {
        return None;
    }
    let spelled = lower.replace('ä', "ae");
    let spelled = spelled.replace('ö', "oe").replace('ü', "ue");
    Some(without_accents(&spelled))
}
