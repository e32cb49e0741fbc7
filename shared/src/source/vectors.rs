//! Adds to a page's documents the vectors that are stored for their texts. It only reads Postgres,
//! so no read waits for a model.

use anyhow::Result;

use super::{Page, Reader};
use crate::document::embedding::{self, BYTES_PER_DIMENSION, ModelInput, Recipe};
use crate::settings::embedding::MAX_DIMENSIONS;
use crate::store::vector_uses::{UseState, VectorUse};
use crate::store::vectors::{self, Embedded};

/// How a reader's documents get their vectors.
#[derive(Clone, Debug)]
pub struct IndexModel {
    /// It has `fields` and a model.
    pub recipe: Recipe,
    /// The length of a vector in the index. `None` where there is no index yet.
    pub dimensions: Option<usize>,
}

/// What one document needs.
pub(crate) struct NeededVector {
    pub input: ModelInput,
    pub state: UseState,
}

impl Reader {
    /// What a vector adds to each document, at most.
    pub(super) fn vector_bytes(&self) -> usize {
        let dimensions = |model: &IndexModel| model.dimensions.unwrap_or(MAX_DIMENSIONS as usize);
        self.model.as_ref().map_or(0, dimensions) * BYTES_PER_DIMENSION
    }

    pub(super) async fn add_vectors(&self, page: &mut Page) -> Result<()> {
        let Some(model) = &self.model else {
            return Ok(());
        };
        let needed = page
            .entries
            .iter()
            .filter_map(|entry| entry.vector.as_ref());
        let hashes = Vec::from_iter(needed.map(|needed| needed.input.hash));
        let stored = vectors::find(self.session(), &hashes, model.dimensions).await?;

        let mut documents = Vec::with_capacity(page.bytes() + stored.len() * self.vector_bytes());
        for entry in &mut page.entries {
            let document = &page.documents[entry.span.clone()];
            let start = documents.len();
            let embedded = entry
                .vector
                .as_ref()
                .and_then(|needed| stored.get(&needed.input.hash));
            match embedded {
                Some(Embedded::Vector(vector)) => {
                    embedding::write_with_vector(&mut documents, document, vector)
                }
                _ => documents.extend(document),
            }
            entry.span = start..documents.len();
            if let Some(needed) = &mut entry.vector {
                needed.state = match embedded {
                    Some(Embedded::Vector(_)) => UseState::Stored,
                    Some(Embedded::Refused(_)) => UseState::Refused,
                    None => UseState::Owed,
                };
            }
        }
        page.documents = documents;
        Ok(())
    }
}

impl Page {
    /// One for each document.
    pub(crate) fn vector_uses(&self) -> impl Iterator<Item = VectorUse> {
        self.entries.iter().map(|entry| match &entry.vector {
            Some(needed) => VectorUse {
                key: entry.key.clone(),
                hash: Some(needed.input.hash),
                state: needed.state,
            },
            None => VectorUse::none(&entry.key),
        })
    }

    /// Each document's text for the model, with whether that is still to be sent.
    pub(crate) fn into_needed_vectors(self) -> impl Iterator<Item = NeededVector> {
        self.entries.into_iter().filter_map(|entry| entry.vector)
    }
}
