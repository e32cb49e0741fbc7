//! Refuses a list that is not laid out as one term on each line. Read as if it were, it would flag
//! nothing. Pure.

use std::borrow::Cow;

use anyhow::Result;
use serde::de::IgnoredAny;

use crate::refused;

/// No phrase has this many separators.
const SEPARATORS_IN_A_LIST: usize = 8;

/// A way of saving the list, and how a line gives it away.
struct Layout {
    description: &'static str,
    fits: fn(&str) -> bool,
}

const LAYOUTS: [Layout; 3] = [
    Layout {
        description: "are in quotes",
        fits: is_quoted,
    },
    Layout {
        description: "have commas, semicolons, tabs or bars, like a table or a list",
        fits: has_separator,
    },
    Layout {
        description: "start with a bullet or a number",
        fits: has_bullet,
    },
];

/// `lines` are trimmed, and none is empty.
pub(super) fn check<'a>(text: &str, lines: impl Iterator<Item = &'a str>) -> Result<()> {
    let remedy = "save it as plain text with one term on each line, and nothing else";
    let text = text.trim();
    if text.starts_with(['[', '{']) && serde_json::from_str::<IgnoredAny>(text).is_ok() {
        return Err(refused!("the terms list is JSON; {remedy}"));
    }
    let mut total = 0;
    let mut fitting = [0; LAYOUTS.len()];
    for line in lines {
        total += 1;
        if line.matches(is_separator).count() >= SEPARATORS_IN_A_LIST {
            return Err(refused!(
                "a line of the terms list has many commas, semicolons, tabs or bars; {remedy}"
            ));
        }
        for (count, layout) in fitting.iter_mut().zip(&LAYOUTS) {
            *count += usize::from((layout.fits)(line));
        }
    }
    let is_one_phrase_with_a_tab = total == 1 && text.matches(is_separator).eq(["\t"]);
    match fitting
        .iter()
        .zip(&LAYOUTS)
        .find(|(count, _)| **count * 2 > total && !is_one_phrase_with_a_tab)
    {
        Some((count, layout)) => Err(refused!(
            "{count} of the {total} lines of the terms list {}; {remedy}",
            layout.description
        )),
        None => Ok(()),
    }
}

/// A spreadsheet puts quotes around the few terms that hold a comma or a quote.
pub(super) fn unquoted(line: &str) -> Cow<'_, str> {
    match line
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
    {
        Some(inner) if inner.contains([',', ';']) || inner.contains("\"\"") => {
            inner.replace("\"\"", "\"").into()
        }
        _ => line.into(),
    }
}

fn is_separator(character: char) -> bool {
    matches!(character, ',' | ';' | '\t' | '|')
}

fn has_separator(line: &str) -> bool {
    line.contains(is_separator)
}

fn is_quoted(line: &str) -> bool {
    let line = line.trim_end_matches(',');
    let pairs = [('"', '"'), ('\'', '\''), ('“', '”'), ('{', '}')];
    pairs.iter().any(|(open, close)| {
        line.strip_prefix(*open)
            .is_some_and(|rest| rest.len() > 1 && rest.ends_with(*close))
    })
}

fn has_bullet(line: &str) -> bool {
    let after_number = line.trim_start_matches(|character: char| character.is_ascii_digit());
    let is_numbered = after_number.len() < line.len()
        && [". ", ") "]
            .iter()
            .any(|mark| after_number.starts_with(mark));
    let has_mark = ["- ", "* ", "• "].iter().any(|mark| line.starts_with(mark));
    (is_numbered || has_mark) && line.len() > 4
}

#[cfg(test)]
mod tests {
    use crate::terms::TermList;

    #[test]
    fn other_layouts_are_refused_with_the_cause_and_without_a_term() {
        for (text, cause) in [
            ("term,category\nbird,animal\nwater,nature\n", "commas"),
            ("bird\tanimal\nwater\tnature", "tabs"),
            ("bird;\nwater;", "semicolons"),
            ("\"bird\"\n\"water\"\n", "quotes"),
            ("'bird',\n'water'", "quotes"),
            ("bird, water, running", "commas"),
            ("Our list\nbird,a,b,c,d,e,f,g,h\nThe end", "many commas"),
            ("[\"bird\",\"water\"]", "JSON"),
            ("{\n\"terms\": [\n\"bird\"\n]\n}", "JSON"),
            ("terms:\n- bird\n- water", "bullet"),
            ("1. bird\n2. water", "number"),
        ] {
            let error = TermList::parse(text.as_bytes())
                .err()
                .expect(text)
                .to_string();
            assert!(
                error.contains(cause) && !error.contains("bird"),
                "{text}: {error}"
            );
        }
    }

    #[test]
    fn a_few_commas_and_quotes_are_part_of_their_terms() {
        let plain = "bird\nwell, well\n\"so\"\n[sic]\n2 birds\n";
        assert_eq!(TermList::parse(plain.as_bytes()).unwrap().snapshot(), plain);
        let exported = TermList::parse(b"bird\n\"well, well\"\nwater").unwrap();
        assert_eq!(exported.snapshot(), "bird\nwell, well\nwater\n");
    }
}
