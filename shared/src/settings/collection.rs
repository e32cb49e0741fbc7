//! What gets indexed, and how.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Pool, Popularity, within};
use crate::document::openverse::{self, Medium};
use crate::usage;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Collection {
    #[serde(skip)]
    pub name: String,
    pub table: String,
    pub key: String,
    /// The column with the public identifier. It defaults to the key.
    pub identifier: String,
    pub alias: String,
    pub shape: Shape,
    pub columns: Vec<String>,
    pub filter: Option<String>,
    /// Whether a row that a policy hides from freshet's role is meant to stay out of the index.
    pub row_security: bool,
    pub text_fields: Vec<String>,
    pub source_field: Option<String>,
    pub provider_field: Option<String>,
    pub provider_flag: Option<String>,
    pub exempt_sources: Vec<String>,
    pub mature_table: Option<String>,
    pub deleted_table: Option<String>,
    pub base_tables: Vec<BaseTable>,
    /// Columns whose change is no reason to purge a cache.
    pub quiet_columns: Vec<String>,
    pub legacy_fields: bool,
    pub text_features: Vec<String>,
    pub scheduled: bool,
    pub flush_keys: Vec<String>,
    pub flush_prefixes: Vec<String>,
    pub index: IndexSettings,
    pub routes: Routes,
    pub popularity: Option<Popularity>,
    pub pool: Pool,
}

impl Default for Collection {
    fn default() -> Self {
        Self {
            name: String::new(),
            table: String::new(),
            key: "id".into(),
            identifier: String::new(),
            alias: String::new(),
            shape: Shape::Columns,
            columns: Vec::new(),
            filter: None,
            row_security: false,
            text_fields: Vec::new(),
            source_field: None,
            provider_field: None,
            provider_flag: None,
            exempt_sources: Vec::new(),
            mature_table: None,
            deleted_table: None,
            base_tables: Vec::new(),
            quiet_columns: Vec::new(),
            legacy_fields: true,
            text_features: Vec::new(),
            scheduled: true,
            flush_keys: Vec::new(),
            flush_prefixes: Vec::new(),
            index: IndexSettings::default(),
            routes: Routes::default(),
            popularity: None,
            pool: Pool::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// One field for each column.
    Columns,
    Openverse(Medium),
}

/// A table that a view reads, with its column that holds the view's key.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BaseTable {
    pub table: String,
    pub key: String,
    pub identifier: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IndexSettings {
    pub shards: Option<i64>,
    pub replicas: i64,
    /// How long a promotion waits for a replica that the cluster has no place for.
    pub replica_wait_seconds: i64,
    pub refresh_interval: String,
    pub definition: Option<String>,
    #[serde(skip)]
    pub custom: Option<serde_json::Value>,
    pub max_refused_share: f64,
    pub min_size_ratio: f64,
}

impl IndexSettings {
    /// Takes the content of the `definition` file.
    pub fn define(&mut self, content: Result<Vec<u8>>) -> Result<()> {
        let path = self.definition.as_deref().unwrap_or_default();
        let content = content.map_err(|error| usage!("cannot read index.definition {path:?}: {error:#}"))?;
        let json: serde_json::Map<_, _> = serde_json::from_str(&super::decode(&content)?)
            .map_err(|error| usage!("{path:?} is not a JSON object: {error}"))?;
        let is_sound = |(key, value): &(&String, &serde_json::Value)| {
            ["settings", "mappings"].contains(&key.as_str()) && value.is_object()
        };
        if let Some((key, _)) = json.iter().find(|entry| !is_sound(entry)) {
            return Err(usage!("{path:?} has the entry {key:?}; keep only the objects \"settings\" and \"mappings\""));
        }
        self.custom = Some(json.into());
        Ok(())
    }
}

impl Default for IndexSettings {
    fn default() -> Self {
        Self {
            shards: None,
            replicas: 1,
            replica_wait_seconds: 300,
            refresh_interval: "1s".into(),
            definition: None,
            custom: None,
            max_refused_share: 0.01,
            min_size_ratio: 0.8,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Routes {
    /// Where the search API serves the collection.
    pub path: String,
    pub hosts: Vec<String>,
    /// Paths to purge for a work.
    pub work: Vec<String>,
    /// Paths to purge after a promotion or a rollback.
    pub collection: Vec<String>,
}

impl Routes {
    pub const PLACEHOLDER: &str = "{identifier}";
}

impl Collection {
    pub fn filtered_alias(&self) -> String {
        format!("{}-filtered", self.alias)
    }

    /// The document field that holds the key.
    pub fn key_field(&self) -> &'static str {
        match self.shape {
            Shape::Columns => "freshet.key",
            Shape::Openverse(_) => "id",
        }
    }

    /// The document field that holds the public identifier.
    pub fn identifier_field(&self) -> &'static str {
        match self.shape {
            Shape::Columns => "freshet.identifier",
            Shape::Openverse(_) => "identifier",
        }
    }

    /// The document field on which a column's exact values can be filtered and counted.
    pub fn exact_field(&self, name: &str) -> String {
        let is_analysed = match self.shape {
            Shape::Columns => self.text_fields.iter().any(|field| field == name),
            Shape::Openverse(_) => ["title", "creator"].contains(&name),
        };
        if is_analysed { format!("{name}.keyword") } else { name.to_owned() }
    }

    pub fn identifier_of(&self, document: &serde_json::Value) -> Option<String> {
        let ours = self.identifier_field().split('.').fold(document, |value, step| &value[step]);
        match if ours.is_null() { &document[&self.identifier] } else { ours } {
            serde_json::Value::String(text) => Some(text.clone()),
            serde_json::Value::Number(number) => Some(number.to_string()),
            _ => None,
        }
    }

    pub(super) fn complete(mut self, name: &str, prefix: &str) -> Result<Self> {
        name.clone_into(&mut self.name);
        let fill = |setting: &mut String, default: String| {
            if setting.is_empty() {
                *setting = default;
            }
        };
        fill(&mut self.identifier, self.key.clone());
        fill(&mut self.alias, format!("{prefix}{}", name.to_lowercase()));
        fill(&mut self.routes.path, format!("/v1/{name}/"));
        for optional in [&mut self.mature_table, &mut self.deleted_table, &mut self.filter] {
            optional.take_if(|value| value.is_empty());
        }
        if let Some(popularity) = &mut self.popularity {
            fill(&mut popularity.metrics_table, format!("{name}_popularity_metrics"));
            fill(&mut popularity.function, format!("standardized_{name}_popularity"));
            popularity.validate()?;
        }
        self.pool.validate()?;
        self.validate().map_err(|error| usage!("collections.{name}: {error}"))?;
        Ok(self)
    }

    fn validate(&self) -> Result<()> {
        let plain = |text: &str| {
            text.starts_with(|first: char| first.is_ascii_alphanumeric())
                && text.chars().all(|character| character.is_ascii_alphanumeric() || "-_".contains(character))
        };
        if !plain(&self.name) || self.name.len() > 32 {
            return Err(usage!("name the collection with at most 32 letters, digits, - and _"));
        }
        if !plain(&self.alias) || self.alias != self.alias.to_lowercase() || self.alias.len() > 100 {
            return Err(usage!("the alias is {:?}; use at most 100 lower-case letters, digits, - and _", self.alias));
        }
        if self.table.is_empty() {
            return Err(usage!("set table, or name a preset"));
        }
        within("index.shards", self.index.shards.unwrap_or(1), 1..=1024)?;
        within("index.replicas", self.index.replicas, 0..=64)?;
        within("index.replica_wait_seconds", self.index.replica_wait_seconds, 0..=604_800)?;
        within("index.max_refused_share", self.index.max_refused_share, 0.0..=1.0)?;
        within("index.min_size_ratio", self.index.min_size_ratio, 0.0..=1.0)?;
        let interval = &self.index.refresh_interval;
        let amount = ["ms", "s", "m", "h"].iter().find_map(|unit| interval.strip_suffix(unit));
        if amount.is_none_or(|amount| amount.parse::<u32>().is_err()) {
            return Err(usage!("index.refresh_interval is {interval:?}; write it like \"1s\" or \"500ms\""));
        }
        if !self.exempt_sources.is_empty() && self.source_field.is_none() {
            return Err(usage!("exempt_sources needs source_field, the column that names a row's source"));
        }
        if self.flush_prefixes.iter().any(String::is_empty) {
            return Err(usage!("flush_prefixes holds an empty prefix, which would match every key; remove it"));
        }
        if self.shape != Shape::Columns
            && let Some(field) = self.text_fields.iter().find(|field| !openverse::TEXT_FIELDS.contains(&field.as_str()))
        {
            return Err(usage!("text_fields names {field:?}; use some of: {}", openverse::TEXT_FIELDS.join(", ")));
        }
        self.routes.validate()
    }
}

impl Routes {
    fn validate(&self) -> Result<()> {
        if let Some(host) = self.hosts.iter().find(|host| host.is_empty() || host.contains(['/', ' '])) {
            return Err(usage!("routes.hosts holds {host:?}; write a host without a scheme or a path"));
        }
        let mut paths = self.work.iter().chain(&self.collection).chain([&self.path]);
        if let Some(path) = paths.find(|path| !path.starts_with('/')) {
            return Err(usage!("the route {path:?} must start with /"));
        }
        if let Some(path) = self.work.iter().find(|path| !path.contains(Self::PLACEHOLDER)) {
            return Err(usage!("the route {path:?} in routes.work must hold {}", Self::PLACEHOLDER));
        }
        Ok(())
    }
}
