//! Which engine this is, and what follows from that. It touches only the search engine.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::Value;
use tokio::sync::Mutex;

use super::{Engine, Method, segment};
use crate::document::vectors::VectorSupport;
use crate::refused;

/// How soon a process notices that an alias has moved to an index of the other replication type.
const REPLICATION_MEMORY: Duration = Duration::from_secs(60);

/// The two engines.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Product {
    /// From 7.10.
    Elasticsearch,
    /// From 2.12.
    OpenSearch,
}

/// The version of a cluster's oldest node.
#[derive(Clone, Debug, PartialEq)]
pub struct ServerVersion {
    /// Which engine it is.
    pub product: Product,
    /// The first number.
    pub major: u32,
    /// The second number.
    pub minor: u32,
}

impl ServerVersion {
    /// OpenSearch counts from 1, and no Elasticsearch below 5 is still about.
    fn parse(number: &str) -> Option<Self> {
        let mut parts = number.split('.');
        let major = parts.next()?.parse().ok()?;
        let minor = parts.next()?.parse().ok()?;
        Some(Self {
            product: if major < 5 {
                Product::OpenSearch
            } else {
                Product::Elasticsearch
            },
            major,
            minor,
        })
    }

    /// How an index definition must spell its vector fields.
    pub fn vector_support(&self) -> VectorSupport {
        match (self.product, self.major) {
            (Product::Elasticsearch, ..8) => VectorSupport::Stored,
            (Product::Elasticsearch, _) if (self.major, self.minor) < (9, 2) => {
                VectorSupport::DenseVector
            }
            (Product::Elasticsearch, _) => VectorSupport::DenseVectorOutsideSource,
            (Product::OpenSearch, ..3) => VectorSupport::Knn,
            (Product::OpenSearch, _) => VectorSupport::KnnWithDerivedSource,
        }
    }

    /// The first with both `require_alias` and a working `must_exist`.
    fn lowest_supported(&self) -> Self {
        match self.product {
            Product::Elasticsearch => Self {
                product: self.product,
                major: 7,
                minor: 10,
            },
            Product::OpenSearch => Self {
                product: self.product,
                major: 2,
                minor: 12,
            },
        }
    }
}

impl fmt::Display for ServerVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{:?} {}.{}",
            self.product, self.major, self.minor
        )
    }
}

/// By alias.
#[derive(Default)]
pub(super) struct KnownReplication(Mutex<HashMap<String, Remembered>>);

#[derive(Clone, Copy)]
struct Remembered {
    replication: Replication,
    asked_at: Instant,
}

/// How an index's replicas get its writes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Replication {
    Documents,
    /// They show a write only some time after a refresh.
    Segments,
    /// The engine did not say.
    Unknown,
}

impl Engine {
    /// Refuses a serverless engine, and one that is too old. `None` where the role may not ask for
    /// the version.
    pub async fn check_supported(&self) -> Result<Option<ServerVersion>> {
        let serverless =
            || refused!("serverless search engines are not supported; use a cluster or a domain");
        if self
            .nodes
            .all
            .iter()
            .any(|node| node.base.contains(".aoss."))
        {
            return Err(serverless());
        }
        let root: Value = self
            .request(Method::GET, "", None)
            .await?
            .parse()
            .unwrap_or_default();
        if root["version"]["build_flavor"] == "serverless" {
            return Err(serverless());
        }
        // The nodes know best: `/` may be missing, or may claim 7.10 for the sake of old clients.
        let path = "_nodes?filter_path=nodes.*.version";
        let nodes: Value = self
            .request(Method::GET, path, None)
            .await?
            .parse()
            .unwrap_or_default();
        let of_nodes = nodes["nodes"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(_, node)| &node["version"]);
        let numbers = of_nodes.chain([&root["version"]["number"]]);
        let versions = numbers.filter_map(|number| ServerVersion::parse(number.as_str()?));
        let Some(version) = versions.min_by_key(|version| (version.major, version.minor)) else {
            return Ok(None);
        };
        let lowest = version.lowest_supported();
        if (version.major, version.minor) < (lowest.major, lowest.minor) {
            return Err(refused!(
                "the search engine is {version}; upgrade it to {lowest} or later"
            ));
        }
        Ok(Some(version))
    }

    /// Whether replicas copy segments, and so show a write only some time after a refresh. False if
    /// that is unknown.
    pub async fn replicates_segments(&self, index: &str) -> bool {
        self.replication_of(index).await == Replication::Segments
    }

    pub(super) async fn replication_of(&self, index: &str) -> Replication {
        let known = self.replication.0.lock().await.get(index).copied();
        if let Some(known) = known.filter(|known| known.asked_at.elapsed() < REPLICATION_MEMORY) {
            return known.replication;
        }
        let path = format!(
            "{}/_settings/index.replication.type?flat_settings=true",
            segment(index)
        );
        let Ok(reply) = self.send(Method::GET, &path, Default::default()).await else {
            return Replication::Unknown;
        };
        let has_segments = |index: &Value| index["settings"]["index.replication.type"] == "SEGMENT";
        let replication = match reply.parse::<HashMap<String, Value>>() {
            Ok(indices) if indices.values().any(has_segments) => Replication::Segments,
            Ok(_) => Replication::Documents,
            Err(_) => Replication::Unknown,
        };
        if reply.status != 404 && reply.status < 429 {
            self.remember_replication(index, replication).await;
        }
        replication
    }

    pub(super) async fn remember_replication(&self, index: &str, replication: Replication) {
        let remembered = Remembered {
            replication,
            asked_at: Instant::now(),
        };
        let mut known = self.replication.0.lock().await;
        known.insert(index.to_owned(), remembered);
    }
}
