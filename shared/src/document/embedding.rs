//! The text that a document's vector is made from, and the vector's place in the document. Pure.
//!
//! The builder only names the text. Its vector is looked up afterwards, and added if it is there.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Text;
use super::path::is_within;
use super::search_fields::searched_text;
use crate::fingerprint::sha256;
use crate::settings::Collection;

/// The field that holds the vector of a document's text.
pub const VECTOR_FIELD: &str = "freshet.vector";
const VECTOR_MEMBER: &str = "vector";
/// The key of an index's `_meta` that holds its `Recipe`.
pub const RECIPE_KEY: &str = "freshet_embedding";

/// About how much JSON one number of a vector takes.
pub(crate) const BYTES_PER_DIMENSION: usize = 13;

/// What a vector is stored under.
pub type TextHash = [u8; 32];

/// A model, as it is asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Model {
    /// Its name at `EMBEDDING_URL`.
    pub name: String,
    /// Without it, the model decides.
    pub dimensions: Option<u32>,
}

/// How one index's vectors are made and searched. Its JSON is stored, and is part of the hash of the
/// index's definition, so any other recipe takes a new index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    /// Only a `column` can do without.
    pub model: Option<Model>,
    /// Empty with a `column`.
    pub fields: Vec<String>,
    /// The field whose vectors come from Postgres.
    pub column: Option<String>,
    /// Put before the text of a search.
    pub query_prefix: String,
    /// Put before the text of a row.
    pub document_prefix: String,
    /// Of a row's text, without the prefix.
    pub max_characters: usize,
}

/// A text, as it is sent to a model.
#[derive(Clone, Debug, PartialEq)]
pub struct ModelInput {
    /// Of the model and the text.
    pub hash: TextHash,
    /// With its prefix.
    pub text: String,
}

impl Model {
    /// The hash is stored: with another, every text would be paid for again.
    pub fn input(&self, text: String) -> ModelInput {
        let hash = sha256(&json!([self.name, self.dimensions, text]).to_string());
        ModelInput { hash, text }
    }
}

impl Recipe {
    /// The document's field that holds the vector.
    pub fn vector_field(&self) -> &str {
        self.column.as_deref().unwrap_or(VECTOR_FIELD)
    }

    /// The first of its fields of which the settings hide any part.
    pub fn hidden_field(&self, collection: &Collection) -> Option<&String> {
        let access = collection.access.as_ref()?;
        self.fields.iter().find(|field| {
            let mut hidden = access.all_hidden();
            hidden.any(|hidden| is_within(field, hidden) || is_within(hidden, field))
        })
    }

    /// Each text on a line of its own. `None` for a row with no text.
    pub(crate) fn input_of(
        &self,
        collection: &Collection,
        texts: &[Text<'_>],
    ) -> Option<ModelInput> {
        let mut lines = Vec::new();
        for field in &self.fields {
            for text in texts.iter().filter(|text| text.field == field) {
                let visible = match &collection.search {
                    Some(search) => searched_text(search, field, &text.value),
                    None => Cow::Borrowed(&*text.value),
                };
                if !visible.trim().is_empty() {
                    lines.push(visible);
                }
            }
        }
        if lines.is_empty() {
            return None;
        }
        let whole = Vec::from_iter(lines.iter().map(|line| line.trim())).join("\n");
        let mut text = self.document_prefix.clone();
        text.extend(whole.chars().take(self.max_characters));
        Some(self.model.as_ref()?.input(text))
    }
}

/// Why the engine could not take a vector for its cosine. `None` if it can.
pub fn defect_of(vector: &[f32], dimensions: usize) -> Option<String> {
    if vector.len() != dimensions {
        let length = vector.len();
        return Some(format!(
            "a vector of {length} numbers, where the index has {dimensions}"
        ));
    }
    let squared_length: f32 = vector.iter().map(|number| number * number).sum();
    if !squared_length.is_finite() {
        return Some("a vector with a number that is not finite".into());
    }
    (!squared_length.is_normal()).then(|| "a vector of zeros".into())
}

/// Adds the mapping of `VECTOR_FIELD`, whose length only the model may know.
pub fn add_vector_mapping(definition: &mut Value, dimensions: usize) {
    let bookkeeping = &mut definition["mappings"]["properties"]["freshet"]["properties"];
    bookkeeping[VECTOR_MEMBER] = json!({"type": "dense_vector", "dims": dimensions});
}

/// Copies a finished document with its vector. The object `freshet` is a document's last member.
pub(crate) fn write_with_vector(buffer: &mut Vec<u8>, document: &[u8], vector: &[f32]) {
    const END: &[u8] = b"}}";
    let open = document.strip_suffix(END);
    buffer.extend(open.expect("a document ends with its bookkeeping"));
    buffer.extend(format!(",\"{VECTOR_MEMBER}\":").as_bytes());
    serde_json::to_writer(&mut *buffer, vector).expect("numbers can be written to memory");
    buffer.extend(END);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::settings::Settings;

    fn input(keys: &str, texts: &[(&'static str, &str)]) -> Option<ModelInput> {
        let file = format!(
            "[collections.c]\ntable = 't'\ntext_fields = ['b']\nsearch.html_fields = ['b']\n\
             embedding = {{fields = ['a', 'b'], {keys}}}"
        );
        let collection = &Settings::parse(file.as_bytes()).unwrap().collections["c"];
        let texts = Vec::from_iter(texts.iter().map(|(field, value)| Text {
            field,
            value: (*value).into(),
        }));
        collection
            .text_recipe()
            .unwrap()
            .input_of(collection, &texts)
    }

    #[test]
    fn a_text_has_the_named_fields_in_their_order_and_its_hash_stays() {
        let texts = [
            ("b", "<p>two</p>"),
            ("c", "other"),
            ("a", " one "),
            ("a", ""),
        ];
        let found = input("model = 'm', document_prefix = 'row: '", &texts).unwrap();
        assert_eq!(found.text, "row: one\ntwo");
        assert_eq!(found.hash, sha256(r#"["m",null,"row: one\ntwo"]"#));
        assert_eq!(input("model = 'm'", &[("a", " "), ("c", "other")]), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]
        #[test]
        fn any_text_is_cut_to_its_limit_and_another_model_has_another_hash(text in "\\PC{0,30}") {
            let texts = [("a", text.as_str())];
            let one = input("model = 'm', max_characters = 10", &texts);
            let other = input("model = 'n', max_characters = 10", &texts);
            prop_assert_eq!(one.is_none(), text.trim().is_empty());
            if let Some((one, other)) = one.zip(other) {
                prop_assert!(one.text.chars().count() <= 10 && text.trim().starts_with(&one.text));
                prop_assert_ne!(one.hash, other.hash);
            }
        }
    }

    #[test]
    fn only_a_vector_with_a_cosine_has_no_defect() {
        assert_eq!(defect_of(&[0.0, 1.0], 2), None);
        for wrong in [
            &[1.0][..],
            &[0.0, 0.0],
            &[f32::NAN, 1.0],
            &[f32::MAX, 1.0],
            &[1e-30, 0.0],
        ] {
            assert!(defect_of(wrong, 2).is_some(), "{wrong:?}");
        }
    }
}
