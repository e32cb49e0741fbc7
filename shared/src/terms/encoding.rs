//! Refuses a list that is not plain text, or that was saved in an encoding which would be misread.
//! Read all the same, its terms would never match. Pure.

use anyhow::Result;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, WINDOWS_1252};

use crate::refused;

/// What a file that is no list starts with, and what it is.
const OTHER_FILES: [[&str; 2]; 4] = [
    ["{\\rtf", "is RTF; save it as plain text"],
    ["%PDF-", "is a PDF; save it as plain text"],
    [
        "bplist0",
        "is a property list; save it as plain text, with one term on each line",
    ],
    [
        "version https://git-lfs.",
        "is a Git LFS pointer; run `git lfs pull`, or point SENSITIVE_TERMS_URL at the file itself",
    ],
];

/// Windows-1252 has these where MacRoman and the DOS code pages have their accented letters.
const SELDOM_IN_A_TERM: &str = "‚ƒ„†‡ˆ‰‹˜›¨¯¸¤¦§¬±¶÷þýðÐÞÝ";
/// It has these there too, but they also stand in real terms: at an edge, or between words.
const SELDOM_INSIDE_A_WORD: &str = "…“”•™€¢£¥©®³¹¼½¾¿¡";

pub(super) fn refuse_other_files(bytes: &[u8]) -> Result<()> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let text = text.trim_ascii_start();
    let known = OTHER_FILES
        .iter()
        .find(|[start, _]| text.starts_with(start.as_bytes()));
    match known {
        Some([_, what]) => Err(refused!("the terms list {what}")),
        None => Ok(()),
    }
}

/// For a file that is not Unicode, and so is read as Windows-1252. Returns a warning that says so.
pub(super) fn check_guess(bytes: &[u8]) -> Result<String> {
    let lines = numbered_lines_beyond_ascii(bytes);
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    let is_read_otherwise = |line: &&Line| line.read_as(guess) != line.read_as(WINDOWS_1252);
    if let Some(line) = lines.iter().find(is_read_otherwise) {
        return Err(refusal(guess.name(), line));
    }
    if let Some(line) = lines.iter().find(|line| line.is_unlikely()) {
        return Err(refusal("MacRoman or another old encoding", line));
    }
    Ok(format!(
        "the terms list is not UTF-8, so it is read as Windows-1252, which is a guess; try the term \
         on line {} with `freshet terms check`, or save the list as UTF-8",
        lines.first().map_or(1, |line| line.number)
    ))
}

fn refusal(encoding: &str, line: &Line) -> anyhow::Error {
    refused!(
        "the terms list is not UTF-8; by a guess from the term on line {}, it is in {encoding}, \
         and its terms would never match; save it as UTF-8",
        line.number
    )
}

struct Line<'a> {
    number: usize,
    bytes: &'a [u8],
}

fn numbered_lines_beyond_ascii(bytes: &[u8]) -> Vec<Line<'_>> {
    let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = bytes.split(|byte| *byte == line_end).zip(1..);
    lines
        .filter(|(bytes, _)| !bytes.is_ascii())
        .map(|(bytes, number)| Line { number, bytes })
        .collect()
}

impl Line<'_> {
    fn read_as(&self, encoding: &'static Encoding) -> String {
        let (text, _) = encoding.decode_without_bom_handling(self.bytes);
        text.into_owned()
    }

    /// Whether nobody would have written what Windows-1252 makes of it.
    fn is_unlikely(&self) -> bool {
        let text = self.read_as(WINDOWS_1252);
        let letters = Vec::from_iter(text.trim().chars());
        // Icelandic and Faroese use the last six.
        let is_nordic = text.contains(['þ', 'ý', 'ð', 'Ð', 'Þ', 'Ý']);
        let has_odd_sign = !is_nordic && text.contains(|sign| SELDOM_IN_A_TERM.contains(sign));
        let has_control = text.contains(|sign| ('\u{80}'..='\u{9f}').contains(&sign));
        let has_capital_after_small = letters
            .windows(2)
            .any(|pair| pair[0].is_lowercase() && pair[1].is_uppercase() && !pair[1].is_ascii());
        let has_sign_in_word = letters.windows(3).any(|three| {
            three[0].is_alphabetic()
                && SELDOM_INSIDE_A_WORD.contains(three[1])
                && three[2].is_alphabetic()
        });
        let is_all_accents = letters.len() > 2 && !letters.iter().any(char::is_ascii_alphanumeric);
        has_odd_sign || has_control || has_capital_after_small || has_sign_in_word || is_all_accents
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::{GBK, KOI8_R, MACINTOSH, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251};

    use super::*;
    use crate::terms::TermList;

    #[test]
    fn another_encoding_is_refused_with_a_line_and_without_a_term() {
        for (encoding, terms) in [
            (WINDOWS_1251, "чайник\nсиняя луна"),
            (WINDOWS_1251, "кот"),
            (KOI8_R, "чайник\nсиняя луна"),
            (GBK, "水壶\n蓝色的月亮"),
            (SHIFT_JIS, "やかん\n青い月"),
            (WINDOWS_1250, "żółty księżyc\nłódź"),
            (WINDOWS_1250, "červená řeka\nměsíc"),
            (MACINTOSH, "café\nnaïve"),
            (MACINTOSH, "grün"),
            (MACINTOSH, "piñata\ncrème"),
        ] {
            let text = format!("kettle\n{terms}\n");
            let (bytes, ..) = encoding.encode(&text);
            let error = TermList::parse(&bytes).err().expect(terms).to_string();
            let names_a_line = error.contains("line 2") || error.contains("line 3");
            assert!(
                error.contains("guess") && names_a_line && error.is_ascii(),
                "{terms}: {error}"
            );
        }
    }

    #[test]
    fn windows_1252_is_still_read() {
        for terms in [
            "café\n",
            "crème brûlée\nœuf\nl’été\n",
            "grün\nstraße\nöl\n",
            "piñata\n¡hola!\nação\n",
            "smörgås\nblåbær\n",
        ] {
            let (bytes, ..) = WINDOWS_1252.encode(terms);
            assert_eq!(TermList::parse(&bytes).unwrap().snapshot(), terms);
        }
    }
}
