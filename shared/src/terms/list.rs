//! Reads a list as people save it, and gives it one canonical form and hash. Pure.

use std::borrow::Cow;
use std::collections::HashSet;

use anyhow::Result;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

use super::{encoding, layout};
use crate::refused;

/// The largest file that is taken for a list.
pub const MAX_BYTES: usize = 10 << 20;
const MAX_TERMS: usize = 100_000;

/// Building the matcher takes some 70 bytes of memory for each byte of the terms. Real lists have
/// about 20 KB.
const MAX_TERM_BYTES: usize = 2 << 20;

/// Lower-case NFC terms in UTF-8, each followed by a line feed.
#[derive(Clone, PartialEq)]
pub struct TermList(String);

impl TermList {
    /// Three harmless words, for trials.
    pub fn mock() -> Self {
        Self("water\nrunning\nbird\n".into())
    }

    /// The list under which no text is sensitive.
    pub fn empty() -> Self {
        Self(String::new())
    }

    /// Reads a file with one term on each line. Anything else is a `Fault` that says what it seems
    /// to be.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        if bytes.len() > MAX_BYTES {
            return Err(refused!(
                "the terms list is over 10 MiB; check that the source is the list, or shorten it"
            ));
        }
        encoding::refuse_other_files(bytes)?;
        if encoding_of(bytes).encoding == WINDOWS_1252 {
            let warning = encoding::check_guess(bytes)?;
            tracing::warn!("{warning}");
        }
        let text = decode_text(bytes)?.replace("\r\n", "\n");
        if is_html(&text) {
            return Err(refused!(
                "the terms list is an HTML page; point SENSITIVE_TERMS_URL at the raw text file"
            ));
        }
        layout::check(&text, lines(&text).filter(|line| !line.is_empty()))?;
        warn_of_notes(&text);
        let mut seen = HashSet::new();
        let mut canonical = String::new();
        for (number, line) in lines(&text).enumerate() {
            if line.contains(|character: char| character.is_control() && character != '\t') {
                let number = number + 1;
                return Err(refused!(
                    "line {number} of the terms list holds a control character; \
                     save it as plain text"
                ));
            }
            let term: String = layout::unquoted(line).nfc().map(simple_lowercase).collect();
            // The term as it was written stays, for texts that have the same odd characters.
            for spelling in [as_plain_text(&term), term] {
                if !spelling.is_empty() && seen.insert(spelling.clone()) {
                    canonical.extend([spelling.as_str(), "\n"]);
                }
            }
            if seen.len() > MAX_TERMS {
                return Err(refused!(
                    "the terms list has over 100,000 terms; shorten it"
                ));
            }
            if canonical.len() > MAX_TERM_BYTES {
                return Err(refused!(
                    "the terms in the list add up to over 2 MiB; shorten it"
                ));
            }
        }
        if canonical.is_empty() {
            return Err(refused!(
                "the terms list is empty; give it one term on each line"
            ));
        }
        Ok(Self(canonical))
    }

    /// Opens a stored list, which must still have the hash that it was stored under.
    pub fn from_snapshot(bytes: Vec<u8>, hash: &str) -> Result<Self> {
        let list = String::from_utf8(bytes)
            .map(Self)
            .ok()
            .filter(|list| list.hash() == hash);
        list.ok_or_else(|| {
            refused!("the stored terms list {hash} has been altered; fetch the list again")
        })
    }

    /// The canonical text, which is what is stored.
    pub fn snapshot(&self) -> &str {
        &self.0
    }

    /// The SHA-256 of that text, in hexadecimal digits.
    pub fn hash(&self) -> String {
        hex::encode(Sha256::digest(&self.0))
    }

    /// Each once, in the order of the file.
    pub fn terms(&self) -> impl Iterator<Item = &str> {
        self.0.split_terminator('\n')
    }
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    let is_padding = |edge: char| edge.is_whitespace() || "\u{feff}\u{200b}\u{1a}".contains(edge);
    text.split(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'])
        .map(move |line| line.trim_matches(is_padding))
}

/// A word processor or a web page leaves characters that look like a space, a hyphen or nothing.
fn as_plain_text(term: &str) -> String {
    const INVISIBLE: &str = "\u{ad}\u{200b}\u{200e}\u{200f}\u{2060}\u{feff}";
    if term.is_ascii() {
        return term.to_owned();
    }
    let visible = term.chars().filter(|each| !INVISIBLE.contains(*each));
    let plain = visible.map(|character| match character {
        '\u{2010}' | '\u{2011}' => '-',
        space if space.is_whitespace() && !space.is_ascii() => ' ',
        other => other,
    });
    plain.nfc().collect::<String>().trim().to_owned()
}

/// A list has no comments, and a term may hold a `#`, so such a line is kept as it is.
fn warn_of_notes(text: &str) {
    let has_note = |line: &str| {
        let mut words = line.split_whitespace();
        let is_only_a_note = words.next() == Some("#") && words.clone().next().is_some();
        is_only_a_note || words.any(|word| word.starts_with('#') || word == "//")
    };
    let mut numbers = lines(text).zip(1..).filter(|(line, _)| has_note(line));
    if let Some((_, first)) = numbers.next() {
        tracing::warn!(
            "line {first} of the terms list, and {} more, seem to hold a note after `#` or `//`; the \
             whole line is the term, so take the note out",
            numbers.count()
        );
    }
}

/// A truncated download would otherwise unflag most sensitive rows.
pub fn check_not_halved(last: usize, new: usize) -> Result<()> {
    if new * 2 >= last {
        return Ok(());
    }
    Err(refused!(
        "the terms list has {new} terms, less than half of the last one's {last}; \
         if that is meant, pass --allow-shorter-terms"
    ))
}

struct Detected {
    encoding: &'static Encoding,
    /// The length of the byte-order mark.
    mark: usize,
}

/// The number of zeros among every second byte, from `start`.
fn zeros_from(bytes: &[u8], start: usize) -> usize {
    let every_second = bytes.iter().skip(start).step_by(2);
    every_second.filter(|byte| **byte == 0).count()
}

fn encoding_of(bytes: &[u8]) -> Detected {
    if let Some((encoding, mark)) = Encoding::for_bom(bytes) {
        return Detected { encoding, mark };
    }
    let encoding = match (zeros_from(bytes, 0), zeros_from(bytes, 1)) {
        (0, 0) if str::from_utf8(bytes).is_ok() || has_utf8_letters(bytes) => UTF_8,
        (0, 0) => WINDOWS_1252,
        (even, odd) if odd > even => UTF_16LE,
        _ => UTF_16BE,
    };
    Detected { encoding, mark: 0 }
}

/// UTF-8 or UTF-16, with or without a byte-order mark; otherwise Windows-1252.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let Detected { encoding, mark } = encoding_of(bytes);
    let is_stray_zero = mark == 0
        && bytes.contains(&0)
        && !has_wide_line_end(bytes)
        && zeros_from(bytes, 0) + zeros_from(bytes, 1) < bytes.len() / 4;
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .filter(|_| !is_stray_zero)
        .ok_or_else(|| {
            refused!(
                "the text is not valid {}, or mixes encodings; save it as UTF-8",
                encoding.name()
            )
        })
}

fn has_wide_line_end(bytes: &[u8]) -> bool {
    bytes
        .chunks(2)
        .filter(|unit| matches!(unit, [b'\n', 0] | [0, b'\n']))
        .count()
        > 1
}

/// A line of valid UTF-8 beyond ASCII is all but impossible in Windows-1252.
fn has_utf8_letters(bytes: &[u8]) -> bool {
    bytes
        .split(|byte| *byte == b'\n')
        .any(|line| !line.is_ascii() && str::from_utf8(line).is_ok())
}

fn is_html(text: &str) -> bool {
    let start = text
        .trim_start()
        .chars()
        .take(1024)
        .collect::<String>()
        .to_ascii_lowercase();
    let tags = [
        "<!doctype",
        "<html",
        "<head",
        "<body",
        "<?xml",
        "<title",
        "<script",
        "<meta",
        "<div",
        "<h1",
        "<p>",
    ];
    start.starts_with('<') && tags.iter().any(|tag| start.contains(tag))
}

/// Leaves alone a letter whose lower case is longer, since that would change what the term matches.
fn simple_lowercase(character: char) -> char {
    let mut lower = character.to_lowercase();
    if lower.len() == 1 {
        lower.next().unwrap_or(character)
    } else {
        character
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "café\nblue moon\n@bc\n";

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_list() {
        let forms = [
            format!("\u{feff}{PLAIN}").into_bytes(),
            PLAIN.replace('\n', "\r\n").into_bytes(),
            PLAIN.replace('\n', "\r").into_bytes(),
            "\n  CAFE\u{301}\t\n\nCafé\nBlue Moon\u{a0}\n@bc".into(),
            b"caf\xe9\nblue moon\n@bc\n\x1a".to_vec(),
            utf16(PLAIN, u16::to_le_bytes),
            utf16(PLAIN, u16::to_be_bytes),
            utf16(&format!("\u{feff}{PLAIN}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{PLAIN}"), u16::to_be_bytes),
        ];
        for form in forms {
            assert_eq!(
                TermList::parse(&form).unwrap().snapshot(),
                PLAIN,
                "{form:?}"
            );
        }
    }

    #[test]
    fn refusals_name_the_cause() {
        let many: String = (0..=MAX_TERMS)
            .map(|number| format!("t{number}\n"))
            .collect();
        for (bytes, cause) in [
            (b" \r\n\n".to_vec(), "empty"),
            (b"\n<!DOCTYPE html>\n<html>".to_vec(), "HTML"),
            (b"{\\rtf1\\ansi one\\par\ntwo}".to_vec(), "RTF"),
            (
                b"version https://git-lfs.example/spec/v1\noid sha256:0\nsize 9\n".to_vec(),
                "Git LFS",
            ),
            (many.into_bytes(), "100,000"),
            (vec![b'a'; MAX_BYTES + 1], "10 MiB"),
            (vec![b'a'; MAX_TERM_BYTES], "2 MiB"),
            (b"one\nPK\x03\x04\n".to_vec(), "line 2"),
            (b"caf\xc3\xa9\nna\xefve\n".to_vec(), "mixes encodings"),
            (b"one\ntwo\nthree\0\n!".to_vec(), "save it as UTF-8"),
        ] {
            let error = TermList::parse(&bytes).err().expect(cause).to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn half_is_enough() {
        assert!(check_not_halved(10, 5).is_ok());
        assert!(check_not_halved(11, 5).is_err());
    }
}
