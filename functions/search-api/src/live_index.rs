//! The index behind a collection's alias as it was built, which may be with other settings than
//! today's. Pure.

use std::borrow::Cow;

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::Value;

use crate::fields::{ExactField, Fields};

/// What a request is built from.
pub(crate) struct LiveIndex<'a> {
    /// The settings, with the text fields and the popularity that the index has.
    pub collection: Cow<'a, Collection>,
    fields: Fields,
}

impl<'a> LiveIndex<'a> {
    pub fn new(settings: &'a Collection, fields: Fields) -> Self {
        let mut collection = Cow::Borrowed(settings);
        if settings.shape == DocumentShape::Columns && !fields.0.types.is_empty() {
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
        Self { collection, fields }
    }

    /// Whether the engine has told its fields.
    pub fn is_described(&self) -> bool {
        !self.fields.0.types.is_empty()
    }

    pub fn has(&self, fields: &Fields) -> bool {
        self.fields == *fields
    }

    pub fn has_field(&self, path: &str) -> bool {
        self.fields.type_of(path).is_some()
    }

    /// An answer with no hit does not tell which index gave it.
    pub fn gave(&self, answer: &Value) -> bool {
        let origin = &answer["hits"]["hits"][0]["_index"];
        self.fields.0.indices.iter().any(|name| origin == name)
    }

    pub fn find(&self, name: &str) -> Option<ExactField> {
        self.fields.find(&self.collection, name)
    }

    /// An unknown name is a `Fault` that lists the known ones.
    pub fn require(&self, name: &str) -> Result<ExactField> {
        self.find(name).ok_or_else(|| {
            let known = Vec::from_iter(self.fields.listed(&self.collection).into_keys()).join(", ");
            usage!(
                "the index has no field {name:?} with exact values; use one of: {known}. For a path \
                 into JSON, add it to filter_fields and run `freshet refresh {}`",
                self.collection.name
            )
        })
    }

    /// Where a field that the settings name has its exact values.
    pub fn exact_path(&self, name: &str) -> String {
        match self.find(name) {
            Some(field) => field.path,
            None => self.collection.exact_field(name),
        }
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
    for (name, engine_type) in &fields.0.types {
        let parent = name.rsplit_once('.').map(|(parent, _)| parent);
        let is_subfield = parent.is_some_and(|parent| fields.type_of(parent).is_some());
        let is_the_users = !is_subfield && !name.starts_with("freshet.");
        if engine_type == "text" && is_the_users && !names.contains(name) {
            names.push(name.clone());
        }
    }
    names
}
