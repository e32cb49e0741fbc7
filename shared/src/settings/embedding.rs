//! A collection's `embedding` table. Pure.

use anyhow::Result;
use serde::Deserialize;

use super::{Collection, within};
use crate::document::embedding::{Model, Recipe};
use crate::usage;

/// Elasticsearch takes no more.
pub const MAX_DIMENSIONS: u32 = 4096;
const MAX_PREFIX_CHARACTERS: usize = 1000;

/// Where a collection's vectors come from. `docs/settings.md` gives each default.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EmbeddingSettings {
    /// The fields whose texts are sent to the model, in this order.
    pub fields: Vec<String>,
    /// In place of `fields`: the column that has each row's vector already.
    pub column: Option<String>,
    /// Its name at `EMBEDDING_URL`.
    pub model: Option<String>,
    /// The length of a vector.
    pub dimensions: Option<u32>,
    /// Put before the text of a search.
    pub query_prefix: String,
    /// Put before the text of a row.
    pub document_prefix: String,
    /// A row's text is cut to this length.
    pub max_characters: usize,
    /// For the rows' texts, of all workers together.
    pub requests_per_minute: Option<u32>,
    /// The lowest cosine at which a row is found by its meaning.
    pub min_similarity: f64,
}

impl Default for EmbeddingSettings {
    fn default() -> Self {
        Self {
            fields: Vec::new(),
            column: None,
            model: None,
            dimensions: None,
            query_prefix: String::new(),
            document_prefix: String::new(),
            max_characters: 2000,
            requests_per_minute: None,
            min_similarity: 0.25,
        }
    }
}

impl EmbeddingSettings {
    /// What an index that is built now keeps to.
    pub fn recipe(&self) -> Recipe {
        let model = |name: &String| Model {
            name: name.clone(),
            dimensions: self.dimensions,
        };
        Recipe {
            model: self.model.as_ref().map(model),
            fields: self.fields.clone(),
            column: self.column.clone(),
            query_prefix: self.query_prefix.clone(),
            document_prefix: self.document_prefix.clone(),
            max_characters: self.max_characters,
        }
    }

    pub(super) fn check(&self, collection: &Collection) -> Result<()> {
        if collection.shape.fixed_columns().is_some() {
            return Err(usage!(
                "the table `embedding` needs shape = \"columns\"; remove it from a preset's collection"
            ));
        }
        if self.fields.is_empty() == self.column.is_none() {
            return Err(usage!(
                "give the table `embedding` either `fields`, whose texts are sent to a model, or \
                 `column`, which has the vectors already"
            ));
        }
        let has_blank_model = self
            .model
            .as_ref()
            .is_some_and(|name| name.trim().is_empty());
        if has_blank_model || self.model.is_none() && self.column.is_none() {
            return Err(usage!(
                "set embedding.model to the model's name at EMBEDDING_URL"
            ));
        }
        let dimensions = self.dimensions.unwrap_or(1);
        within("embedding.dimensions", dimensions, 1..=MAX_DIMENSIONS)?;
        within("embedding.max_characters", self.max_characters, 1..=100_000)?;
        let rate = self.requests_per_minute.unwrap_or(1);
        within("embedding.requests_per_minute", rate, 1..=1_000_000)?;
        within("embedding.min_similarity", self.min_similarity, -1.0..=1.0)?;
        for (setting, prefix) in [
            ("query_prefix", &self.query_prefix),
            ("document_prefix", &self.document_prefix),
        ] {
            if prefix.chars().count() > MAX_PREFIX_CHARACTERS || prefix.contains('\0') {
                return Err(usage!(
                    "embedding.{setting} is {prefix:.40?}; use at most {MAX_PREFIX_CHARACTERS} \
                     characters, none of them zero"
                ));
            }
        }
        match self.recipe().hidden_field(collection) {
            Some(field) => Err(usage!(
                "embedding.fields names {field:?}, which `access` hides, and a hidden field is never \
                 sent to a model; take it out of one of the two"
            )),
            None => Ok(()),
        }
    }
}

impl Collection {
    /// The settings' recipe, if that sends texts to a model.
    pub(crate) fn text_recipe(&self) -> Option<Recipe> {
        let recipe = self.embedding.as_ref().map(EmbeddingSettings::recipe);
        recipe.filter(|recipe| recipe.column.is_none())
    }

    /// The top-level field that `embedding.column` names.
    pub(crate) fn vector_column(&self) -> Option<&String> {
        self.embedding.as_ref()?.column.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use crate::settings::Settings;

    #[test]
    fn a_wrong_table_is_refused_with_its_mend() {
        for (keys, cause) in [
            ("embedding.model = 'm'", "either `fields`"),
            (
                "embedding = {fields = ['a'], column = 'v'}",
                "either `fields`",
            ),
            ("embedding.fields = ['a']", "set embedding.model"),
            (
                "embedding = {column = 'v', dimensions = 0}",
                "embedding.dimensions",
            ),
            (
                "embedding = {column = 'v', min_similarity = nan}",
                "embedding.min_similarity",
            ),
            ("embedding = {column = 'v', modle = 'm'}", "modle"),
            (
                "embedding = {fields = ['a.b'], model = 'm'}\naccess.hidden_fields = ['a']",
                "never sent",
            ),
            (
                "embedding = {fields = ['a.b'], model = 'm'}\naccess.hidden_fields = ['a.b.c']",
                "never sent",
            ),
        ] {
            let file = format!("[collections.c]\ntable = 't'\n{keys}");
            let error = format!("{:#}", Settings::parse(file.as_bytes()).unwrap_err());
            assert!(error.contains(cause), "{keys}: {error}");
        }
    }
}
