//! The fields under `freshet.search`, which a collection with a `search` table is searched by. Pure.
//!
//! Each holds what `words::split` made of the text fields, with spaces between. The text fields
//! themselves stay as they are, for an application that queries the index itself.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;
use serde_json::{Value, json};

use super::Text;
use super::columns::json_paths::name_of_copy;
use crate::settings::{Collection, SearchSettings};
use crate::terms::Matcher;
use crate::words::{self, Language, SEPARATOR, Word, WordKind};

/// The object that holds all of them.
pub const ALL_FIELDS: &str = "freshet.search";
/// The words of every text field, as they are spelled. A word scores by its rarity alone.
pub const WORDS_FIELD: &str = "freshet.search.words";
/// The words of each included row that has several texts, as one value.
pub const CHILDREN_FIELD: &str = "freshet.search.children";
/// What stands before the stems of a short text, so that a phrase can match it whole.
pub const TEXT_START: &str = "^";
/// What stands after them.
pub const TEXT_END: &str = "$";
/// The most words of a short text.
pub const MAX_SHORT_WORDS: usize = 12;
/// The engine leaves 100 positions between two values, so a smaller distance means one child.
pub const MAX_CHILD_WORDS: usize = 60;

const FIELD_LIMIT: &str = "index.mapping.total_fields.limit";
const USUAL_FIELD_LIMIT: usize = 1000;
const MAX_WORDS_OF_CHILD_TEXT: usize = 20;
/// A query reads `*` in a field's name as a pattern, and `^` as a weight.
const ESCAPED_IN_NAMES: &AsciiSet = &CONTROLS.add(b'%').add(b'*').add(b'^').add(b' ');

/// The field that holds the stems of a text field.
pub fn stems_field(path: &str) -> String {
    format!("{ALL_FIELDS}.stems.{}", name_of_stems(path))
}

fn name_of_stems(path: &str) -> String {
    utf8_percent_encode(&name_of_copy(path), ESCAPED_IN_NAMES).to_string()
}

/// A text as it is searched.
pub fn searched_text<'a>(search: &SearchSettings, field: &str, value: &'a str) -> Cow<'a, str> {
    if search.is_html(field) {
        words::visible_text(value).into()
    } else {
        value.into()
    }
}

/// Whether a text has a sensitive term, as it is written or as it is searched. A tag or an entity
/// inside a term does not hide it from a reader.
pub fn has_a_term(collection: &Collection, matcher: &Matcher, field: &str, value: &str) -> bool {
    let search = collection.search.as_ref();
    let is_html = search.is_some_and(|search| search.is_html(field));
    matcher.occurs_in(value) || is_html && matcher.occurs_in(&words::visible_text(value))
}

/// No definition file can change these.
pub(super) fn add_to_definition(definition: &mut Value, collection: &Collection) {
    let settings = &mut definition["settings"];
    settings["index.similarity.freshet_rarity.type"] = "BM25".into();
    settings["index.similarity.freshet_rarity.k1"] = 0.into();
    // They take none of the room that the table's own fields have.
    if settings[FIELD_LIMIT].is_null() {
        let own_fields = collection.text_fields.len() + 4;
        settings[FIELD_LIMIT] = (USUAL_FIELD_LIMIT + own_fields).into();
    }

    let text = json!({"type": "text", "analyzer": "whitespace", "search_analyzer": "whitespace"});
    let mut words = text.clone();
    words["similarity"] = "freshet_rarity".into();
    words["norms"] = false.into();
    let mut fields = json!({"words": words, "children": text});
    for path in &collection.text_fields {
        fields["stems"]["properties"][name_of_stems(path)] = text.clone();
    }
    let bookkeeping = &mut definition["mappings"]["properties"]["freshet"];
    bookkeeping["properties"]["search"] = json!({"properties": fields});
}

/// One document's values.
#[derive(Default, Serialize)]
pub(super) struct SearchFields {
    words: Vec<String>,
    stems: BTreeMap<String, Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    children: Vec<String>,
}

impl SearchFields {
    pub fn new(
        collection: &Collection,
        search: &SearchSettings,
        texts: &[Text<'_>],
        texts_by_child: &[Range<usize>],
    ) -> Self {
        let mut fields = Self::default();
        let mut further = FurtherWords::default();
        let mut beginnings = vec![Vec::new(); texts.len()];
        for (Text { field, value }, beginning) in texts.iter().zip(&mut beginnings) {
            if collection.text_fields.iter().any(|name| name == field) {
                let text = searched_text(search, field, value);
                let language = search.language_of(collection, field);
                *beginning = fields.add_text(field, language, &text, &mut further);
            }
        }
        fields.words.extend(further.into_value());
        for positions in texts_by_child {
            fields.add_child(&beginnings[positions.clone()]);
        }
        fields
    }

    /// Returns the first words of the text.
    fn add_text(
        &mut self,
        field: &str,
        language: Language<'_>,
        text: &str,
        further: &mut FurtherWords,
    ) -> Vec<Word> {
        let mut beginning = Vec::new();
        let mut spelled = Vec::new();
        let mut stems = Vec::new();
        let mut further_stems = Vec::new();
        for section in words::sections(text) {
            let mut words = words::split(section);
            if words.is_empty() {
                continue;
            }
            spelled.push(words::spaced(&words));
            if section.len() == text.len() && words.len() <= MAX_SHORT_WORDS {
                stems.push(format!(
                    "{TEXT_START} {} {TEXT_END}",
                    language.stems(&words)
                ));
            } else {
                stems.push(language.stems(words.iter().filter(|word| !language.is_filler(word))));
            }
            let spellings = further_spellings(&words);
            if !spellings.is_empty() {
                further_stems.push(language.stems(&spellings));
            }
            further
                .phrases
                .extend(spellings.into_iter().map(|word| word.text));
            further.add(&words, section, language);
            if beginning.is_empty() {
                beginning.extend(words.drain(..).take(MAX_WORDS_OF_CHILD_TEXT));
            }
        }
        if !spelled.is_empty() {
            self.words.push(spelled.join(" "));
            let values = self.stems.entry(name_of_stems(field)).or_default();
            values.push(stems.join(" "));
            // In a value of their own, so that they come between no two words.
            if !further_stems.is_empty() {
                values.push(further_stems.join(" "));
            }
        }
        beginning
    }

    fn add_child(&mut self, beginnings: &[Vec<Word>]) {
        if beginnings.iter().filter(|words| !words.is_empty()).count() < 2 {
            return;
        }
        let kept = beginnings.iter().flatten().take(MAX_CHILD_WORDS);
        let texts = Vec::from_iter(kept.map(|word| word.text.as_str()));
        self.children.push(texts.join(" "));
    }
}

/// What `WORDS_FIELD` holds besides the words as they stand.
#[derive(Default)]
struct FurtherWords {
    /// No phrase is looked for with its accents, so these need nothing between them.
    accented: BTreeSet<String>,
    phrases: BTreeSet<String>,
}

impl FurtherWords {
    /// The parts of a name get no field's weight, so that `JavaScript` comes after `Java`.
    fn add(&mut self, words: &[Word], source: &str, language: Language<'_>) {
        for word in words {
            self.accented.extend(word.accented.clone());
            let parts = word.camel_case_parts(source);
            if !parts.is_empty() {
                self.phrases.insert(parts.join(" "));
                let parts = Vec::from_iter(parts.into_iter().map(Word::of_letters));
                self.phrases.insert(language.stems(&parts));
            }
        }
    }

    fn into_value(mut self) -> Option<String> {
        if !self.accented.is_empty() {
            self.phrases.insert(Vec::from_iter(self.accented).join(" "));
        }
        let value = Vec::from_iter(self.phrases).join(&format!(" {SEPARATOR} "));
        (!value.is_empty()).then_some(value)
    }
}

/// Each word's variants, and each compound as one word.
fn further_spellings(words: &[Word]) -> Vec<Word> {
    let mut spellings = Vec::new();
    for word in words {
        for variant in &word.variants {
            let mut spelling = Word::of_letters(variant.clone());
            // With no stem: that of `levis` would count `Levi's` twice.
            spelling.kind = WordKind::Code;
            spellings.push(spelling);
        }
    }
    spellings.extend(words::compounds(words).filter_map(words::joined));
    spellings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    /// These values are stored, so a change to them needs a new `CODE_VERSION`.
    #[test]
    fn the_fields_hold_words_stems_and_children() {
        let text = "[collections.c]\ntable = 't'\nlanguage = 'english'\n\
                    text_fields = ['body', 'cast.first', 'cast.last']\nsearch.html_fields = ['body']";
        let settings = Settings::parse(text.as_bytes()).unwrap();
        let collection = &settings.collections["c"];
        let texts = [
            ("body", "<p>Wi-Fi caf&eacute;s</p>"),
            ("unsearched", "secret"),
            ("cast.first", "Ann"),
            ("cast.last", "Williams"),
        ];
        let texts = texts.map(|(field, value)| Text {
            field,
            value: value.into(),
        });
        let search = collection.search.as_ref().unwrap();
        let fields = SearchFields::new(collection, search, &texts, &[1..3, 2..4]);
        let wanted = json!({
            "words": ["wi fi cafes", "ann", "williams", "cafés | wifi"],
            "stems": {
                "body": ["^ wi fi cafe $", "wifi"],
                "cast/first": ["^ ann $"],
                "cast/last": ["^ william $"],
            },
            "children": ["ann williams"],
        });
        assert_eq!(json!(fields), wanted);
    }
}
