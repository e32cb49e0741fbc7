//! The index behind a collection's alias as it was built, which may be with other settings than
//! today's. Pure.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::internal::access::key_columns;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::Value;

use crate::access::HiddenFields;
use crate::fields::{ExactField, FieldKind, Fields};
use crate::mapping::{Mapping, is_within};

/// An error compares no more of a name than this with the known ones.
const MAX_COMPARED_CHARACTERS: usize = 100;

static NO_MAPPING: LazyLock<Mapping> = LazyLock::new(Mapping::default);

/// Which of the index's text fields a search looks in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SearchedTexts {
    All,
    /// Those that `in` names.
    Chosen,
    /// Some are hidden, so neither the results nor their order may rest on those.
    Visible,
}

/// What a request is built from.
pub(crate) struct LiveIndex<'a> {
    /// The settings, with the popularity that the index has, and those of its text fields that are
    /// searched.
    pub collection: Cow<'a, Collection>,
    pub searched_texts: SearchedTexts,
    /// It has no field that is among these.
    pub hidden: &'a HiddenFields,
    fields: Fields,
}

impl<'a> LiveIndex<'a> {
    pub fn new(settings: &'a Collection, fields: Fields, hidden: &'a HiddenFields) -> Self {
        let mut collection = Cow::Borrowed(settings);
        if settings.shape == DocumentShape::Columns && !fields.searchable.types.is_empty() {
            let text_fields = text_fields_as_built(settings, &fields);
            if text_fields != settings.text_fields {
                collection.to_mut().text_fields = text_fields;
            }
            let popularity = settings.popularity.as_ref();
            let score_type = popularity.and_then(|each| fields.type_of(&each.score_column));
            if score_type.is_some_and(|score_type| score_type != "rank_feature") {
                collection.to_mut().popularity = None;
            }
        }
        let is_hidden = |name: &String| hidden.reveals_any(settings.shape.searched_field(name));
        let mut searched_texts = SearchedTexts::All;
        if collection.text_fields.iter().any(is_hidden) {
            collection
                .to_mut()
                .text_fields
                .retain(|name| !is_hidden(name));
            searched_texts = SearchedTexts::Visible;
        }
        Self {
            collection,
            searched_texts,
            hidden,
            fields,
        }
    }

    /// Keeps the text fields that are, or lie in, one of `names`. With none, it keeps all.
    pub fn searching_only(mut self, names: &[String]) -> Result<Self> {
        let shape = self.collection.shape;
        let is_named = |field: &str, name: &str| is_within(shape.searched_field(field), name);
        let text_fields = &self.collection.text_fields;
        for name in names {
            if !text_fields.iter().any(|field| is_named(field, name)) {
                let choices = choices(name, text_fields.iter());
                return Err(usage!(
                    "in names \"{name:.100}\", which is no text field; {choices}"
                ));
            }
        }
        let is_kept = |field: &String| names.iter().any(|name| is_named(field, name));
        if !names.is_empty() && !text_fields.iter().all(is_kept) {
            self.collection.to_mut().text_fields.retain(is_kept);
            if self.searched_texts == SearchedTexts::All {
                self.searched_texts = SearchedTexts::Chosen;
            }
        }
        Ok(self)
    }

    /// For the conditions of a token or of the settings, which may name hidden fields.
    pub fn with_every_field(&self) -> LiveIndex<'_> {
        LiveIndex {
            collection: Cow::Borrowed(&self.collection),
            searched_texts: self.searched_texts,
            hidden: HiddenFields::none(),
            fields: self.fields.clone(),
        }
    }

    /// Empty unless the request said that it needs it.
    pub fn mapping(&self) -> &Mapping {
        self.fields.mapping.as_deref().unwrap_or(&NO_MAPPING)
    }

    pub fn has_mapping(&self) -> bool {
        self.fields.mapping.is_some()
    }

    /// The field that gives all documents an order, and that a caller may know.
    pub fn unique_field(&self) -> &'static str {
        let is_hidden = |column: &String| self.hidden.covers(column);
        if self.hidden.is_empty() || !key_columns(&self.collection).iter().any(is_hidden) {
            self.collection.key_field()
        } else {
            self.collection.identifier_field()
        }
    }

    /// Whether the engine has told its fields.
    pub fn is_described(&self) -> bool {
        !self.fields.searchable.types.is_empty()
    }

    pub fn has(&self, fields: &Fields) -> bool {
        self.fields.searchable == fields.searchable
    }

    pub fn has_field(&self, path: &str) -> bool {
        self.fields.type_of(path).is_some()
    }

    /// The engine's name for the type of the field at `path`.
    pub fn type_of(&self, path: &str) -> Option<&str> {
        self.fields.type_of(path)
    }

    /// The visible fields of one of the engine's types.
    pub fn fields_of_type(&self, wanted: &str) -> Vec<&String> {
        let types = self.fields.searchable.types.iter();
        let of_type =
            types.filter(|(path, found)| *found == wanted && !self.hidden.reveals_any(path));
        of_type.map(|(path, _)| path).collect()
    }

    /// The visible fields with exact values.
    pub fn listed(&self) -> BTreeMap<String, FieldKind> {
        let mut fields = self.fields.listed(&self.collection);
        fields.retain(|name, _| !self.hidden.reveals_any(name));
        fields
    }

    /// An answer with no hit does not tell which index gave it.
    pub fn gave(&self, answer: &Value) -> bool {
        let origin = &answer["hits"]["hits"][0]["_index"];
        self.fields
            .searchable
            .indices
            .iter()
            .any(|name| origin == name)
    }

    pub fn find(&self, name: &str) -> Option<ExactField> {
        let field = self.fields.find(&self.collection, name);
        field.filter(|_| !self.hidden.reveals_any(name))
    }

    /// An unknown name is a `Fault` that lists the known ones.
    pub fn require(&self, name: &str) -> Result<ExactField> {
        self.find(name)
            .ok_or_else(|| usage!("{}", self.lacks(name)))
    }

    /// The message for a name that `find` does not know. A hidden field gets the same.
    pub fn lacks(&self, name: &str) -> String {
        format!(
            "the index has no field \"{name:.100}\" with exact values; {}. For a path into JSON, add it to \
             filter_fields and run `freshet refresh {}`",
            choices(name, self.listed().keys()),
            self.collection.name
        )
    }

    /// For a parameter that has a field's name.
    pub fn refuse_hidden(&self, name: &str) -> Result<()> {
        if self.hidden.reveals_any(name) {
            return Err(usage!("{}", self.lacks(name)));
        }
        Ok(())
    }

    /// Where a field that the settings name has its exact values.
    pub fn exact_path(&self, name: &str) -> String {
        match self.find(name) {
            Some(field) => field.path,
            None => self.collection.exact_field(name),
        }
    }
}

/// The end of a message about a wrong name: the nearest of the known ones, and then all of them.
pub(crate) fn choices<'a>(name: &str, known: impl Iterator<Item = &'a String>) -> String {
    let known = Vec::from_iter(known.map(String::as_str));
    let typed = format!("{name:.MAX_COMPARED_CHARACTERS$}").to_lowercase();
    let likeness = |other: &str| strsim::jaro_winkler(&typed, &other.to_lowercase());
    let nearest = known
        .iter()
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
    match nearest {
        Some(nearest) => format!(
            "the nearest is {nearest:?}; use one of: {}",
            known.join(", ")
        ),
        None => "there is none to use".into(),
    }
}

/// Without an index definition of the user's, just the text fields have the type `text`.
fn text_fields_as_built(collection: &Collection, fields: &Fields) -> Vec<String> {
    let mut names = collection.text_fields.clone();
    if collection.index.definition.is_some() {
        let words = ["text", "keyword", "search_as_you_type", "wildcard"];
        let holds_words = |found: &str| words.iter().any(|ending| found.ends_with(ending));
        names.retain(|name| fields.type_of(name).is_none_or(holds_words));
        return names;
    }
    names.retain(|name| fields.type_of(name) == Some("text"));
    for (name, engine_type) in &fields.searchable.types {
        let parent = name.rsplit_once('.').map(|(parent, _)| parent);
        let is_subfield = parent.is_some_and(|parent| fields.type_of(parent).is_some());
        let is_the_users = !is_subfield && !name.starts_with("freshet.");
        if engine_type == "text" && is_the_users && !names.contains(name) {
            names.push(name.clone());
        }
    }
    names
}
