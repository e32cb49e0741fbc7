//! What reading and writing an index has to do with its vectors. It touches only Postgres.

use anyhow::Result;

use super::Index;
use crate::document::embedding::ModelInput;
use crate::document::version::Version;
use crate::postgres::Session;
use crate::source::vectors::IndexModel;
use crate::source::{Page, Reader};
use crate::store::index_models;
use crate::store::vector_uses::{self, UseState, VectorUse};

/// Has the reader make the vectors that this index has, which may be those of older settings, or none.
pub async fn use_model_of(reader: &mut Reader, index: &Index) -> Result<()> {
    let models = index_models::of_targets(reader.session(), &reader.source.collection).await?;
    let own = models.into_iter().find(|model| model.index == index.id);
    reader.model = own.map(|stored| IndexModel {
        recipe: stored.recipe,
        dimensions: Some(stored.dimensions),
    });
    Ok(())
}

/// The vectors that some documents of one read need. Record it once they are written.
pub struct VectorUses(Option<Vec<VectorUse>>);

impl VectorUses {
    /// It stays empty for a reader with no model.
    pub fn of(reader: &Reader) -> Self {
        Self(reader.model.as_ref().map(|_| Vec::new()))
    }

    /// Those of the page's documents.
    pub fn add_page(&mut self, page: &Page) {
        if let Some(uses) = &mut self.0 {
            uses.extend(page.vector_uses());
        }
    }

    /// For a key that has no document.
    pub fn add_deleted(&mut self, key: &str) {
        if let Some(uses) = &mut self.0 {
            uses.push(VectorUse::none(key));
        }
    }

    /// Keeps those of the keys that are written.
    pub fn retain(&mut self, is_written: impl Fn(&str) -> bool) {
        if let Some(uses) = &mut self.0 {
            uses.retain(|each| is_written(&each.key));
        }
    }

    /// Whether there is nothing to record.
    pub fn is_empty(&self) -> bool {
        self.0.as_ref().is_none_or(Vec::is_empty)
    }

    /// `version` is that of the read.
    pub async fn record(&self, session: &Session, index: i64, version: Version) -> Result<()> {
        match &self.0 {
            Some(uses) => vector_uses::record(session, index, version, uses).await,
            None => Ok(()),
        }
    }
}

/// A page's texts for the model, one for each document that has any.
#[derive(Default)]
pub struct PageTexts {
    /// Those that were never sent.
    pub unsent: Vec<ModelInput>,
    /// Those that have a vector or a refusal.
    pub known: Vec<ModelInput>,
}

impl From<Page> for PageTexts {
    fn from(page: Page) -> Self {
        let mut texts = Self::default();
        for needed in page.into_needed_vectors() {
            match needed.state {
                UseState::Owed => texts.unsent.push(needed.input),
                _ => texts.known.push(needed.input),
            }
        }
        texts
    }
}
