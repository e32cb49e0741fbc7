//! What the live index's mapping says beyond its fields' types. It touches only the search engine.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use anyhow::Result;
use freshet_shared::internal::condition::{FACTS_KEY, FieldFacts};
pub(crate) use freshet_shared::internal::is_within;
use freshet_shared::refused;
use freshet_shared::runtime::Services;
use freshet_shared::search::{Method, segment};
use freshet_shared::settings::Collection;
use serde::Deserialize;
use serde_json::Value;

use crate::fields::{is_recent, no_index};
use crate::meaning::VectorField;

#[derive(Default, PartialEq)]
pub(crate) struct Mapping {
    /// The indices behind the alias when it was read.
    pub indices: Vec<String>,
    /// Every field and object, by its dotted path.
    pub properties: BTreeMap<String, Property>,
    /// Empty for the preset, and for an index that an earlier release built.
    pub facts: BTreeMap<String, FieldFacts>,
    /// Where it was built with an `embedding` table.
    pub vector_field: Option<VectorField>,
    /// The id of the installation that built it, if the index says.
    installation: String,
}

#[derive(PartialEq)]
pub(crate) struct Property {
    pub kind: PropertyKind,
    /// A longer value is not indexed.
    pub ignore_above: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PropertyKind {
    Value,
    /// Included rows, whose fields the engine mixes.
    Object,
    /// Included rows that the engine keeps apart.
    Nested,
    /// It is stored, and may have any keys.
    Json,
}

/// By alias.
#[derive(Default)]
struct KnownMappings(Mutex<HashMap<String, Known>>);

#[derive(Clone)]
struct Known {
    mapping: Arc<Mapping>,
    read_at: SystemTime,
}

impl KnownMappings {
    fn by_alias(&self) -> MutexGuard<'_, HashMap<String, Known>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Mapping {
    /// It is of other indices than `indices` only if the alias has moved since those were read.
    pub async fn recent(
        services: &Services,
        collection: &Collection,
        indices: &[String],
    ) -> Result<Arc<Self>> {
        let known = services.keep(|| Ok(KnownMappings::default()))?;
        let kept = known.by_alias().get(&collection.alias).cloned();
        if let Some(kept) =
            kept.filter(|kept| is_recent(kept.read_at) && kept.mapping.is_of(indices))
        {
            return Ok(kept.mapping);
        }
        let mapping = Arc::new(Self::read(services, collection).await?);
        let now_known = Known {
            mapping: mapping.clone(),
            read_at: SystemTime::now(),
        };
        known.by_alias().insert(collection.alias.clone(), now_known);
        Ok(mapping)
    }

    pub fn is_of(&self, indices: &[String]) -> bool {
        self.indices.len() == indices.len()
            && indices.iter().all(|name| self.indices.contains(name))
    }

    async fn read(services: &Services, collection: &Collection) -> Result<Self> {
        let alias = &collection.alias;
        let path = format!("{}/_mapping", segment(alias));
        let reply = services.engine()?.request(Method::GET, &path, None).await?;
        if reply.status == 403 {
            return Err(refused!(
                "this search needs the mapping of {alias}; give the search engine's user the privilege view_index_metadata"
            ));
        }
        let by_index: Option<BTreeMap<String, Value>> = reply.parse_if_found()?;
        let by_index = by_index.ok_or_else(|| no_index(collection, alias))?;
        let mut mapping = Self::default();
        for (name, index) in by_index {
            mapping.indices.push(name);
            mapping.add(&index["mappings"]);
        }
        Ok(mapping)
    }

    fn add(&mut self, mappings: &Value) {
        let meta = &mappings["_meta"];
        self.facts = BTreeMap::deserialize(&meta[FACTS_KEY]).unwrap_or_default();
        self.installation = meta["freshet"]["installation"]
            .as_str()
            .unwrap_or_default()
            .into();
        self.vector_field = VectorField::of_mappings(mappings);
        self.add_members("", mappings);
    }

    fn add_members(&mut self, prefix: &str, parent: &Value) {
        let members = ["properties", "fields"].map(|key| parent[key].as_object());
        for (name, member) in members.into_iter().flatten().flatten() {
            let kind = match member["type"].as_str() {
                _ if member["enabled"] == false => PropertyKind::Json,
                None | Some("object") => PropertyKind::Object,
                Some("nested") => PropertyKind::Nested,
                Some(_) => PropertyKind::Value,
            };
            let property = Property {
                kind,
                ignore_above: member["ignore_above"].as_u64(),
            };
            self.properties.insert(format!("{prefix}{name}"), property);
            self.add_members(&format!("{prefix}{name}."), member);
        }
    }

    /// A random text that every process knows, and no route shows. Where it can, it outlasts a refresh.
    pub fn secret(&self) -> String {
        if self.installation.is_empty() {
            self.indices.concat()
        } else {
            self.installation.clone()
        }
    }

    pub fn kind_of(&self, path: &str) -> Option<PropertyKind> {
        Some(self.properties.get(path)?.kind)
    }

    /// Whether a document may have a value at this path.
    pub fn may_have(&self, path: &str) -> bool {
        let is_json = |outer| self.kind_of(outer) == Some(PropertyKind::Json);
        let has_facts = |path| self.facts.contains_key(path);
        self.kind_of(path).is_some() || has_facts(path) || paths_to(path).any(is_json)
    }

    /// Whether the path is or lies in a `nested` include.
    pub fn is_in_nested(&self, path: &str) -> bool {
        paths_to(path).any(|outer| self.kind_of(outer) == Some(PropertyKind::Nested))
    }
}

/// `a`, `a.b` and `a.b.c` for `a.b.c`.
pub(crate) fn paths_to(path: &str) -> impl DoubleEndedIterator<Item = &str> {
    let outer = path.match_indices('.').map(|(end, _)| &path[..end]);
    outer.chain([path])
}
