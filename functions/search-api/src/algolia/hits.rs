//! Turns a document into one of Algolia's hits, with its highlights and snippets. Pure.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;
use freshet_shared::internal::words::{SearchSettings, searched_text};
use freshet_shared::usage;
use serde_json::{Value, json};

use super::options::Options;
use super::query::EVERY_ATTRIBUTE;
use crate::highlights::escape;
use crate::mapping::is_within;
use crate::matching::Marker;
use crate::projection;

const MAX_ATTRIBUTES: usize = 100;
const MAX_TAG_BYTES: usize = 100;
/// Each takes far more memory than a short value, and a row may have thousands of those.
const MAX_MARKED_VALUES: usize = 200;
const DEFAULT_SNIPPET_WORDS: usize = 10;

/// What stands around a word that matched.
pub(super) struct Tags {
    before: String,
    after: String,
}

impl Tags {
    pub fn read(options: &mut Options) -> Result<Self> {
        Ok(Self {
            before: short_text(options, "highlightPreTag", "<em>")?,
            after: short_text(options, "highlightPostTag", "</em>")?,
        })
    }

    /// Between HTML tags, the text is escaped. InstantSearch sends other tags, and escapes the text
    /// itself.
    pub fn around(&self, text: &str, marks: &[Range<usize>]) -> String {
        let is_html = self.before.contains('<') || self.before.is_empty();
        let plain = |span: Range<usize>| {
            if is_html {
                escape(&text[span])
            } else {
                text[span].to_owned()
            }
        };
        let mut marked = String::new();
        let mut copied = 0;
        for mark in marks {
            marked += &plain(copied..mark.start);
            marked += &format!("{}{}{}", self.before, plain(mark.clone()), self.after);
            copied = mark.end;
        }
        marked + &plain(copied..text.len())
    }
}

fn short_text(options: &mut Options, name: &str, default: &str) -> Result<String> {
    let text = options.text(name)?.unwrap_or(default.into());
    if text.len() > MAX_TAG_BYTES {
        return Err(usage!("{name} is over {MAX_TAG_BYTES} bytes; shorten it"));
    }
    Ok(text)
}

/// What a request wants of each hit.
pub(super) struct HitForm {
    /// `None` means all. One with `-` before it is left out.
    retrieved: Option<Vec<String>>,
    /// `None` means the text fields.
    highlighted: Option<Vec<String>>,
    snippets: Vec<Snippet>,
    ellipsis: String,
}

struct Snippet {
    attribute: String,
    words: usize,
}

impl HitForm {
    pub fn read(options: &mut Options) -> Result<Self> {
        let snippets = options
            .names("attributesToSnippet", MAX_ATTRIBUTES)?
            .unwrap_or_default();
        Ok(Self {
            retrieved: options.names("attributesToRetrieve", MAX_ATTRIBUTES)?,
            highlighted: options.names("attributesToHighlight", MAX_ATTRIBUTES)?,
            snippets: snippets
                .iter()
                .map(|text| Snippet::parse(text))
                .collect::<Result<_>>()?,
            ellipsis: short_text(options, "snippetEllipsisText", "…")?,
        })
    }

    fn keep_retrieved(&self, document: &mut Value) {
        let Some(names) = &self.retrieved else {
            return;
        };
        if !names.iter().any(|name| name == EVERY_ATTRIBUTE) {
            projection::keep(document, &Vec::from_iter(names.iter().map(String::as_str)));
        }
        for name in names.iter().filter_map(|name| name.strip_prefix('-')) {
            projection::remove(document, name);
        }
    }
}

impl Snippet {
    /// `attribute`, or `attribute:WORDS`.
    fn parse(text: &str) -> Result<Self> {
        let (attribute, words) = match text.rsplit_once(':') {
            Some((attribute, words)) => (attribute, words.parse().ok().filter(|words| *words > 0)),
            None => (text, Some(DEFAULT_SNIPPET_WORDS)),
        };
        Ok(Self {
            attribute: attribute.into(),
            words: words.ok_or_else(|| {
                usage!("attributesToSnippet holds \"{text:.100}\"; write it like \"body:20\"")
            })?,
        })
    }
}

pub(super) struct HitWriter<'a> {
    pub form: &'a HitForm,
    pub tags: &'a Tags,
    pub settings: &'a SearchSettings,
    pub text_fields: &'a [String],
    pub marker: Marker<'a>,
    pub words_asked: usize,
}

impl HitWriter<'_> {
    pub fn hit(&mut self, identifier: String, mut document: Value) -> Value {
        projection::remove(&mut document, "freshet");
        let highlights = mirror_first(&document, |path, text| self.highlight(path, text));
        let snippets = mirror_first(&document, |path, text| self.snippet(path, text));
        self.form.keep_retrieved(&mut document);
        document["objectID"] = identifier.into();
        document["_highlightResult"] = highlights.unwrap_or(json!({}));
        if let Some(snippets) = snippets {
            document["_snippetResult"] = snippets;
        }
        document
    }

    fn highlight(&mut self, path: &str, text: &str) -> Option<Value> {
        let wanted = self.form.highlighted.as_deref().unwrap_or(self.text_fields);
        wanted.iter().find(|attribute| is_named(path, attribute))?;
        let text = searched_text(self.settings, path, text);
        let marks = self.marker.marks_in(path, &text);
        let mut highlight = self.marked(&text, &marks);
        highlight["matchedWords"] = matched_words(&text, &marks).into_iter().collect();
        if !marks.is_empty() {
            highlight["fullyHighlighted"] = (marks[0].len() == text.len()).into();
        }
        Some(highlight)
    }

    fn snippet(&mut self, path: &str, text: &str) -> Option<Value> {
        let snippet = self
            .form
            .snippets
            .iter()
            .find(|snippet| is_named(path, &snippet.attribute))?;
        let text = searched_text(self.settings, path, text);
        let marks = self.marker.marks_in(path, &text);
        let span = span_of_snippet(&text, marks.first(), snippet.words);
        let inside = marks
            .iter()
            .filter(|mark| span.start <= mark.start && mark.end <= span.end);
        let inside =
            Vec::from_iter(inside.map(|mark| mark.start - span.start..mark.end - span.start));
        let mut marked = self.marked(&text[span.clone()], &inside);
        let ellipsis = |is_cut: bool| {
            if is_cut {
                self.form.ellipsis.as_str()
            } else {
                ""
            }
        };
        let value = marked["value"].as_str().unwrap_or_default();
        let value = format!(
            "{} {value} {}",
            ellipsis(span.start > 0),
            ellipsis(span.end < text.len())
        );
        marked["value"] = value.trim().into();
        Some(marked)
    }

    fn marked(&self, text: &str, marks: &[Range<usize>]) -> Value {
        let level = match matched_words(text, marks).len() {
            0 => "none",
            words if words < self.words_asked => "partial",
            _ => "full",
        };
        json!({"value": self.tags.around(text, marks), "matchLevel": level})
    }
}

fn is_named(path: &str, attribute: &str) -> bool {
    attribute == EVERY_ATTRIBUTE || is_within(path, attribute)
}

fn matched_words(text: &str, marks: &[Range<usize>]) -> BTreeSet<String> {
    marks
        .iter()
        .map(|mark| text[mark.clone()].to_lowercase())
        .collect()
}

/// So many words, with the first mark after a third of them.
fn span_of_snippet(text: &str, first_mark: Option<&Range<usize>>, length: usize) -> Range<usize> {
    let mut words = Vec::new();
    let mut start = 0;
    for piece in text.split_inclusive(char::is_whitespace) {
        if !piece.trim_end().is_empty() {
            words.push(start..start + piece.trim_end().len());
        }
        start += piece.len();
    }
    if words.len() <= length {
        return 0..text.len();
    }
    let marked = first_mark.map_or(0, |mark| {
        words.partition_point(|word| word.end <= mark.start)
    });
    let first = marked.saturating_sub(length / 3).min(words.len() - length);
    let start = if first == 0 { 0 } else { words[first].start };
    let is_to_the_end = first + length == words.len();
    start..if is_to_the_end {
        text.len()
    } else {
        words[first + length - 1].end
    }
}

/// As `mirror`, for the first `MAX_MARKED_VALUES`.
fn mirror_first(
    document: &Value,
    mut of_text: impl FnMut(&str, &str) -> Option<Value>,
) -> Option<Value> {
    let mut count = 0;
    mirror(document, "", &mut |path, text| {
        if count == MAX_MARKED_VALUES {
            return None;
        }
        of_text(path, text).inspect(|_| count += 1)
    })
}

/// The document's lists and objects, with what `of_text` gives in place of each text and number.
/// `None` where it gives nothing inside.
fn mirror(
    value: &Value,
    path: &str,
    of_text: &mut impl FnMut(&str, &str) -> Option<Value>,
) -> Option<Value> {
    match value {
        Value::Null | Value::Bool(_) => None,
        Value::String(text) => of_text(path, text),
        Value::Number(number) => of_text(path, &number.to_string()),
        // A vector has nothing to mark.
        Value::Array(items) if items.first().is_some_and(Value::is_number) => None,
        Value::Array(items) => {
            let mirrored = Vec::from_iter(items.iter().map(|item| mirror(item, path, of_text)));
            let has_any = mirrored.iter().any(Option::is_some);
            // Each item keeps its place.
            has_any.then(|| {
                mirrored
                    .into_iter()
                    .map(|item| item.unwrap_or(json!({})))
                    .collect()
            })
        }
        Value::Object(members) => {
            let mut mirrored = serde_json::Map::new();
            for (name, member) in members {
                let path = if path.is_empty() {
                    name.clone()
                } else {
                    format!("{path}.{name}")
                };
                mirrored.extend(mirror(member, &path, of_text).map(|found| (name.clone(), found)));
            }
            (!mirrored.is_empty()).then(|| mirrored.into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snippet_has_its_words_around_the_first_mark() {
        let text = "one two  three four five six séven";
        for (word, length, wanted) in [
            ("one", 2, "one two"),
            ("four", 3, "three four five"),
            ("séven", 3, "five six séven"),
            ("two", 9, text),
        ] {
            let start = text.find(word).unwrap();
            assert_eq!(
                &text[span_of_snippet(text, Some(&(start..start + word.len())), length)],
                wanted
            );
        }
    }

    #[test]
    fn text_is_escaped_between_html_tags_and_only_there() {
        let marked = |before: &str| {
            let tags = Tags {
                before: before.into(),
                after: "|".into(),
            };
            tags.around("<b> tin", std::slice::from_ref(&(4..7)))
        };
        assert_eq!(
            [marked("<em>"), marked("__ais")],
            ["&lt;b&gt; <em>tin|", "<b> __aistin|"]
        );
    }
}
