//! The parts of a text that a search matched, as HTML in which all but `<mark>` is escaped. Pure.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;

use freshet_shared::settings::Collection;
use serde_json::{Value, json};

// Characters for private use, so that the text can be escaped here, the same for each engine.
const START: char = '\u{f8f0}';
const END: char = '\u{f8f1}';

pub(crate) const MAX_FRAGMENTS: usize = 3;
const FRAGMENT_CHARACTERS: usize = 150;
/// How much of a long text is shown before a fragment's first mark.
const LEADING_CHARACTERS: usize = 40;

pub(crate) fn request(collection: &Collection) -> Value {
    let names = collection.text_fields.iter();
    let fields: Value = names
        .map(|name| (collection.shape.searched_field(name), json!({})))
        .collect();
    json!({
        "fields": fields,
        "pre_tags": [START],
        "post_tags": [END],
        "fragment_size": FRAGMENT_CHARACTERS,
        "number_of_fragments": MAX_FRAGMENTS,
    })
}

/// By field.
pub(crate) fn of_hit(hit: &Value) -> Value {
    let fields = hit["highlight"].as_object().into_iter().flatten();
    let as_html = |fragments: &Value| -> Value {
        let texts = fragments
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str);
        texts.map(html).collect()
    };
    fields
        .map(|(name, fragments)| (name.clone(), as_html(fragments)))
        .collect()
}

/// The parts of `text` with the most different marked words, in the order of the text. `marks` are
/// in order, and do not overlap.
pub(crate) fn fragments(text: &str, marks: &[Range<usize>]) -> Vec<String> {
    struct Fragment<'a> {
        span: Range<usize>,
        marks: &'a [Range<usize>],
    }

    let mut fragments: Vec<Fragment<'_>> = Vec::new();
    let mut rest = marks;
    while let Some(first) = rest.first() {
        let earliest = fragments.last().map_or(0, |last| last.span.end);
        let mut span = span_around(text, first, earliest);
        let inside = rest.partition_point(|mark| mark.start < span.end);
        let (marks, later) = rest.split_at(inside);
        span.end = span.end.max(marks[inside - 1].end);
        fragments.push(Fragment { span, marks });
        rest = later;
    }
    fragments.sort_by_cached_key(|fragment| {
        let words = fragment
            .marks
            .iter()
            .map(|mark| text[mark.clone()].to_lowercase());
        Reverse(BTreeSet::from_iter(words).len())
    });
    fragments.truncate(MAX_FRAGMENTS);
    fragments.sort_by_key(|fragment| fragment.span.start);
    let with_marks = |Fragment { span, marks }: &Fragment<'_>| {
        let unmarked = |span: Range<usize>| text[span].replace([START, END], "");
        let mut marked = String::new();
        let mut copied = span.start;
        for mark in *marks {
            marked += &format!("{}{START}", unmarked(copied..mark.start));
            marked += &format!("{}{END}", unmarked(mark.clone()));
            copied = mark.end;
        }
        marked += &unmarked(copied..span.end);
        html(marked.trim())
    };
    fragments.iter().map(with_marks).collect()
}

/// It begins and ends at a space where there is one. A short text is shown whole.
fn span_around(text: &str, mark: &Range<usize>, earliest: usize) -> Range<usize> {
    if text.chars().nth(FRAGMENT_CHARACTERS).is_none() {
        return 0..text.len();
    }
    let mut start = earliest;
    if let Some((at, _)) = text[earliest..mark.start]
        .char_indices()
        .nth_back(LEADING_CHARACTERS)
    {
        start += at;
        start += text[start..mark.start].find(' ').unwrap_or(0);
    }
    let Some((length, _)) = text[start..].char_indices().nth(FRAGMENT_CHARACTERS) else {
        return start..text.len();
    };
    let end = mark.end.max(start + length);
    let last_space = text[mark.end..end].rfind(' ');
    start..last_space.map_or(end, |at| mark.end + at)
}

/// Whether the engine failed a search because one text is too long to highlight.
pub(crate) fn met_a_long_text(error: &anyhow::Error) -> bool {
    error.to_string().contains("max_analyzed_offset")
}

fn html(fragment: &str) -> String {
    let mut html = String::new();
    let mut is_marked = false;
    for character in fragment.chars() {
        match character {
            START if !is_marked => {
                html.push_str("<mark>");
                is_marked = true;
            }
            END if is_marked => {
                html.push_str("</mark>");
                is_marked = false;
            }
            other => push_escaped(&mut html, other),
        }
    }
    if is_marked {
        html.push_str("</mark>");
    }
    html
}

/// The text as HTML.
pub(crate) fn escape(text: &str) -> String {
    let mut html = String::new();
    text.chars()
        .for_each(|character| push_escaped(&mut html, character));
    html
}

fn push_escaped(html: &mut String, character: char) {
    match character {
        '&' => html.push_str("&amp;"),
        '<' => html.push_str("&lt;"),
        '>' => html.push_str("&gt;"),
        '"' => html.push_str("&quot;"),
        '\'' => html.push_str("&#39;"),
        other => html.push(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_text_gives_its_best_three_parts() {
        let filler = "plain wörds ".repeat(30);
        let text = ["tin", "tin", "tin", "tin & lid"]
            .map(|part| format!("{filler}{part} "))
            .concat();
        let found = text.match_indices("tin").chain(text.match_indices("lid"));
        let marks = Vec::from_iter(found.map(|(at, word)| at..at + word.len()));
        let fragments = fragments(&text, &marks);
        assert_eq!(fragments.len(), MAX_FRAGMENTS);
        assert!(
            fragments[0].starts_with("plain wörds plain"),
            "{fragments:?}"
        );
        assert!(fragments[2].ends_with("wörds <mark>tin</mark> &amp; <mark>lid</mark>"));
        assert!(fragments.iter().all(|html| html.chars().count() < 170));
    }

    #[test]
    fn only_the_marks_are_markup_and_they_are_always_closed() {
        assert_eq!(
            html(&format!("<mark a='b'>{START}x&y{END} {START}\"")),
            "&lt;mark a=&#39;b&#39;&gt;<mark>x&amp;y</mark> <mark>&quot;</mark>"
        );
    }
}
