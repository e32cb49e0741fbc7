//! The two recommenders. The built-in one reads a sample of rows, and the other asks its service.

mod service;
mod tag_model;

use anyhow::Result;
use freshet_shared::runtime::Services;
use serde::{Deserialize, Serialize};

use self::service::Service;
pub(crate) use self::tag_model::{TagModel, normalise};
use crate::candidates::{Candidate, CandidateSource};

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
    pub async fn new(services: &Services, source: &CandidateSource<'_>) -> Result<Self> {
        if let Some(service) = Service::of(services, source.collection)? {
            return Ok(Self::Service(service));
        }
        // The sample comes from the live index, so each refresh makes a new version.
        let size = source.collection.pool.sample_size;
        let version = format!(
            "built-in {} of {size} from {}",
            TagModel::VERSION,
            source.index.name
        );
        Ok(Self::BuiltIn {
            model: TagModel::learn(&source.sample().await?),
            version,
        })
    }
    pub fn version(&self) -> &str {
        match self {
            Self::BuiltIn { version, .. } | Self::Service(Service { version, .. }) => version,
        }
    }

    /// How many rows to ask about between looks at the clock.
    pub fn batch_size(&self) -> usize {
        match self {
            Self::BuiltIn { .. } => 500,
            Self::Service(service) => service.concurrency * 4,
        }
    }

    pub async fn suggest(&self, candidate: &Candidate) -> Result<Vec<Suggestion>> {
        match self {
            Self::BuiltIn { model, .. } => Ok(model.suggest(candidate)),
            Self::Service(service) => service.suggest(candidate).await,
        }
    }
}
