//! The two recommenders.

mod service;
mod tag_model;

use anyhow::Result;
use freshet_shared::runtime::Call;
use serde::{Deserialize, Serialize};

use self::service::Service;
pub(crate) use self::tag_model::{TagModel, normalise};
use crate::candidates::{Shelf, Work};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Suggestion {
    pub tag: String,
    pub score: f64,
}

pub(crate) enum Recommender {
    BuiltIn { model: TagModel, version: String },
    Service(Service),
}

impl Recommender {
    pub async fn new(shelf: &Shelf<'_>) -> Result<Self> {
        if let Some(service) = Service::of(shelf.collection) {
            return Ok(Self::Service(service));
        }
        // The sample is drawn from the live index, so each refresh makes a new version.
        let size = shelf.collection.pool.sample_size;
        let model = TagModel::learn(&shelf.read(&shelf.draw(size, &[], &[], true).await?).await?);
        Ok(Self::BuiltIn {
            model,
            version: format!("built-in {} of {size} from {}", TagModel::VERSION, shelf.index.name),
        })
    }

    pub fn version(&self) -> &str {
        match self {
            Self::BuiltIn { version, .. } | Self::Service(Service { version, .. }) => version,
        }
    }

    /// How many works to ask about between looks at the clock.
    pub fn batch_size(&self) -> usize {
        match self {
            Self::BuiltIn { .. } => 500,
            Self::Service(service) => service.concurrency * 4,
        }
    }

    pub async fn suggest(&self, call: &Call, work: &Work) -> Result<Vec<Suggestion>> {
        match self {
            Self::BuiltIn { model, .. } => Ok(model.suggest(work)),
            Self::Service(service) => service.suggest(call, work).await,
        }
    }
}
