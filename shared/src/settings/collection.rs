//! What gets indexed, and how. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;

use super::access::AccessSettings;
use super::embedding::EmbeddingSettings;
use super::{
    Contents, Include, MAX_CACHE_SECONDS, Pool, Popularity, SearchSettings, names, table_name,
    within,
};
use crate::document::DocumentShape;
use crate::document::columns::language;
use crate::usage;

/// One table or view, its index and its routes. `docs/settings.md` gives each default.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Collection {
    /// Its key under `collections`.
    #[serde(skip)]
    pub name: String,
    /// The table or view, with or without its schema.
    pub table: String,
    /// The unique column that orders the rows, and gives each document its id. Several are named
    /// `a|b`.
    #[serde(deserialize_with = "names::key")]
    pub key: String,
    /// The column or columns of the public identifier. It defaults to the key.
    #[serde(deserialize_with = "names::key")]
    pub identifier: String,
    /// The name by which searches reach the live index.
    pub alias: String,
    /// What its documents look like.
    pub shape: DocumentShape,
    /// The columns that become fields, as `name` or `name::type`. Empty means all.
    pub columns: Vec<String>,
    /// `columns` was "none".
    #[serde(skip)]
    pub has_no_columns: bool,
    /// The SQL of each computed field, by its name.
    pub fields: BTreeMap<String, String>,
    /// The related tables that a document shows, by the name of their field.
    pub include: BTreeMap<String, Include>,
    /// Whether NULL, a missing related row and an empty list of them are written as `null`.
    pub write_nulls: bool,
    /// The fields and JSON paths that a search may filter on.
    pub filter_fields: Vec<String>,
    /// An SQL condition that a row must meet to be indexed.
    pub filter: Option<String>,
    /// Whether a row that a policy hides from freshet's role is meant to stay out of the index.
    pub row_security: bool,
    /// The fields that are searched, and scanned for sensitive terms.
    pub text_fields: Vec<String>,
    /// The language whose word forms a search of `text_fields` takes for one another.
    pub language: Option<String>,
    /// In place of the setting of that name for the whole file.
    pub mock_terms: Option<bool>,
    /// In place of `cache.ttl_seconds`.
    pub cache_seconds: Option<u64>,
    /// The field that `exempt_sources` and the stats go by.
    pub source_field: Option<String>,
    /// The field that a rule or a reprocess for one provider goes by.
    pub provider_field: Option<String>,
    /// A boolean field by which a row says that it is sensitive.
    pub provider_flag: Option<String>,
    /// Sources whose text is not scanned for terms.
    pub exempt_sources: Vec<String>,
    /// The application's table of marked identifiers. Without one, freshet keeps them itself.
    pub mature_table: Option<String>,
    /// The application's table of deindexed identifiers. Without one, freshet keeps them itself.
    pub deleted_table: Option<String>,
    /// How `freshet capture start` follows the application's writes.
    pub capture: CaptureMethod,
    /// For a view, the tables whose writes are followed.
    pub base_tables: Vec<BaseTable>,
    /// Columns whose change is no reason to purge a cache.
    pub quiet_columns: Vec<String>,
    /// What happens when a migration or a changed setting has made the index outdated.
    pub on_schema_change: OnSchemaChange,
    /// Whether it also has the field `mature`, the filtered alias and the preset's `.raw`
    /// subfields.
    pub legacy_fields: bool,
    /// The fields whose hashes are stored, for fingerprint rules.
    pub text_features: Vec<String>,
    /// Whether a request that names no collection includes it.
    pub scheduled: bool,
    /// Redis keys of the application's that a flush unlinks too.
    pub flush_keys: Vec<String>,
    /// What further keys of the application's start with, which a flush unlinks.
    pub flush_prefixes: Vec<String>,
    /// How its indices are created and checked.
    pub index: IndexSettings,
    /// Where it is served, and what is purged for it.
    pub routes: Routes,
    /// Without it, the collection has no scores.
    pub popularity: Option<Popularity>,
    /// Its recommendation pool.
    pub pool: Pool,
    /// Without it, a search needs every word, and has no weights, corrections or synonyms. The
    /// members of its type are not promised.
    pub search: Option<SearchSettings>,
    /// Without it, whoever reaches the routes sees everything. The members of its type are not
    /// promised.
    pub access: Option<AccessSettings>,
    /// Without it, a search goes by words alone. The members of its type are not promised.
    pub embedding: Option<EmbeddingSettings>,
}

impl Default for Collection {
    fn default() -> Self {
        Self {
            name: String::new(),
            table: String::new(),
            key: "id".into(),
            identifier: String::new(),
            alias: String::new(),
            shape: DocumentShape::Columns,
            columns: Vec::new(),
            has_no_columns: false,
            fields: BTreeMap::new(),
            include: BTreeMap::new(),
            write_nulls: false,
            filter_fields: Vec::new(),
            filter: None,
            row_security: false,
            text_fields: Vec::new(),
            language: None,
            mock_terms: None,
            cache_seconds: None,
            source_field: None,
            provider_field: None,
            provider_flag: None,
            exempt_sources: Vec::new(),
            mature_table: None,
            deleted_table: None,
            capture: CaptureMethod::Triggers,
            base_tables: Vec::new(),
            quiet_columns: Vec::new(),
            on_schema_change: OnSchemaChange::Follow,
            legacy_fields: true,
            text_features: Vec::new(),
            scheduled: true,
            flush_keys: Vec::new(),
            flush_prefixes: Vec::new(),
            index: IndexSettings::default(),
            routes: Routes::default(),
            popularity: None,
            pool: Pool::default(),
            search: None,
            access: None,
            embedding: None,
        }
    }
}

/// How the application's writes get into the queue.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CaptureMethod {
    /// Each write queues its own keys, in its own transaction.
    Triggers,
    /// freshet reads the write-ahead log, and puts nothing on the tables.
    Log,
}

/// What `sync` and the stack's tick do about an index that is outdated.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnSchemaChange {
    /// They take the smallest step that makes it right.
    Follow,
    /// They fail, and say which step would.
    Stop,
}

/// A table that a view reads, with either `key` or `on`. Under an included view it may have
/// neither, and is then reached by its foreign key with another of them.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BaseTable {
    /// With or without its schema.
    pub table: String,
    /// Its columns that hold the view's key.
    #[serde(default, deserialize_with = "names::key")]
    pub key: String,
    /// Its columns that hold the view's identifier, which saves a lookup.
    #[serde(default, deserialize_with = "names::optional_key")]
    pub identifier: Option<String>,
    /// For a table that does not hold the key: from each column of the view to its own that joins
    /// it.
    #[serde(default)]
    pub on: BTreeMap<String, String>,
}
/// How a collection's indices are created, and what a new one must pass.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IndexSettings {
    /// Without it, the table's size decides.
    pub shards: Option<i64>,
    /// The copies of each shard, once the index is loaded.
    pub replicas: i64,
    /// How long a promotion waits for a replica that the cluster has no place for.
    pub replica_wait_seconds: i64,
    /// How often the engine makes writes searchable by itself, such as "1s".
    pub refresh_interval: String,
    /// The settings give `refresh_interval`. Otherwise it yields to the cluster's minimum.
    #[serde(skip)]
    pub has_refresh_interval: bool,
    /// The path of a JSON file of settings and mappings, beside the settings file.
    pub definition: Option<String>,
    /// That file's content, once `define` has been given it.
    #[serde(skip)]
    pub custom: Option<serde_json::Value>,
    /// The share of the rows that may be refused before a promotion is.
    pub max_refused_share: f64,
    /// The smallest that a new index may be, as a share of the live one.
    pub min_size_ratio: f64,
}

impl IndexSettings {
    /// Takes the content of the `definition` file.
    pub fn define(&mut self, content: Result<Vec<u8>>) -> Result<()> {
        let path = self.definition.as_deref().unwrap_or_default();
        let content =
            content.map_err(|error| usage!("cannot read index.definition {path:?}: {error:#}"))?;
        let json: serde_json::Map<_, _> = serde_json::from_str(&super::decode(&content)?)
            .map_err(|error| usage!("{path:?} is not a JSON object: {error}"))?;
        let is_sound = |(key, value): &(&String, &serde_json::Value)| {
            ["settings", "mappings"].contains(&key.as_str()) && value.is_object()
        };
        if let Some((key, _)) = json.iter().find(|entry| !is_sound(entry)) {
            return Err(usage!(
                "{path:?} has the entry {key:?}; \
                 keep only the objects \"settings\" and \"mappings\""
            ));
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
            has_refresh_interval: false,
            definition: None,
            custom: None,
            max_refused_share: 0.01,
            min_size_ratio: 0.8,
        }
    }
}

/// A collection's URLs.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Routes {
    /// Where the search API serves the collection.
    pub path: String,
    /// The hosts whose URLs are purged. With none, nothing is.
    pub hosts: Vec<String>,
    /// Paths to purge for one document.
    pub work: Vec<String>,
    /// Paths to purge after a promotion or a rollback.
    pub collection: Vec<String>,
}

impl Routes {
    /// What stands for the identifier in a path of `work`.
    pub const PLACEHOLDER: &str = "{identifier}";
}

impl Collection {
    /// The alias that hides the documents with sensitive text.
    pub fn filtered_alias(&self) -> String {
        format!("{}-filtered", self.alias)
    }

    /// Whether it includes a table, or has a lookup table under its view.
    pub fn has_joins(&self) -> bool {
        !self.include.is_empty() || self.base_tables.iter().any(|base| !base.on.is_empty())
    }

    /// Whether it includes a table at this dotted path.
    pub fn includes(&self, path: &str) -> bool {
        let mut steps = path.split('.');
        let deepest = steps.try_fold(&self.include, |tables, step| {
            Some(tables.get(step)?.contents().include)
        });
        deepest.is_some()
    }

    /// The document field that holds the key.
    pub fn key_field(&self) -> &'static str {
        self.shape.key_field()
    }
    /// The document field that holds the public identifier.
    pub fn identifier_field(&self) -> &'static str {
        self.shape.identifier_field()
    }
    /// The document field on which a column's exact values can be filtered and counted.
    pub fn exact_field(&self, name: &str) -> String {
        self.shape.exact_field(self, name)
    }

    /// The public identifier in a stored document, also in one that freshet did not write.
    pub fn identifier_of(&self, document: &serde_json::Value) -> Option<String> {
        let ours = self
            .identifier_field()
            .split('.')
            .fold(document, |value, step| &value[step]);
        match if ours.is_null() {
            &document[&self.identifier]
        } else {
            ours
        } {
            serde_json::Value::String(text) => Some(text.clone()),
            serde_json::Value::Number(number) => Some(number.to_string()),
            _ => None,
        }
    }

    /// The first text in a stored document's field, which may be a dotted path.
    pub fn first_text<'a>(document: &'a serde_json::Value, field: &str) -> Option<&'a str> {
        let first_of = |value: &'a serde_json::Value| value.get(0).unwrap_or(value);
        if !field.contains('.') {
            return document[field].as_str();
        }
        field
            .split('.')
            .fold(document, |value, step| first_of(&value[step]))
            .as_str()
    }

    pub(crate) fn contents(&self) -> Contents<'_> {
        let is_listed = self.has_no_columns || !self.columns.is_empty();
        Contents {
            columns: is_listed.then_some(&self.columns),
            fields: &self.fields,
            include: &self.include,
        }
    }

    /// Every field that a setting gives a use. A path into a JSON column is indexed only if it is
    /// among them.
    pub(crate) fn named_fields(&self) -> impl Iterator<Item = &String> {
        let lists = [&self.text_fields, &self.filter_fields, &self.text_features];
        let roles = [
            &self.source_field,
            &self.provider_field,
            &self.provider_flag,
            &self.pool.topic_field,
        ];
        lists
            .into_iter()
            .flatten()
            .chain(roles.into_iter().flatten())
            .chain([&self.pool.tags_field])
            .chain(self.embedding.iter().flat_map(|each| &each.fields))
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
        for optional in [
            &mut self.mature_table,
            &mut self.deleted_table,
            &mut self.filter,
        ] {
            optional.take_if(|value| value.is_empty());
        }
        if let Some(popularity) = &mut self.popularity {
            fill(
                &mut popularity.metrics_table,
                format!("{name}_popularity_metrics"),
            );
            fill(
                &mut popularity.function,
                format!("standardized_{name}_popularity"),
            );
            popularity.validate()?;
        }
        self.pool.validate()?;
        let in_collection = |error| usage!("collections.{name}: {error}");
        self.validate().map_err(in_collection)?;
        if let Some(search) = self.search.take() {
            self.search = Some(search.complete(&self).map_err(in_collection)?);
        }
        if let Some(access) = self.access.take() {
            self.access = Some(access.complete(&self).map_err(in_collection)?);
        }
        if let Some(embedding) = &self.embedding {
            embedding.check(&self).map_err(in_collection)?;
        }
        Ok(self)
    }

    fn validate(&self) -> Result<()> {
        let plain = |text: &str| {
            text.starts_with(|first: char| first.is_ascii_alphanumeric())
                && text
                    .chars()
                    .all(|character| character.is_ascii_alphanumeric() || "-_".contains(character))
        };
        if !plain(&self.name) || self.name.len() > 32 {
            return Err(usage!(
                "name the collection with at most 32 letters, digits, - and _"
            ));
        }
        if !plain(&self.alias) || self.alias != self.alias.to_lowercase() || self.alias.len() > 100
        {
            return Err(usage!(
                "the alias is {:?}; use at most 100 lower-case letters, digits, - and _",
                self.alias
            ));
        }
        if self.table.is_empty() {
            return Err(usage!("set table, or name a preset"));
        }
        table_name::check_all(self)?;
        if let Some(name) = &self.language {
            language::check(name)?;
        }
        within(
            "cache_seconds",
            self.cache_seconds.unwrap_or(1),
            1..=MAX_CACHE_SECONDS,
        )?;
        within("index.shards", self.index.shards.unwrap_or(1), 1..=1024)?;
        within("index.replicas", self.index.replicas, 0..=64)?;
        within(
            "index.replica_wait_seconds",
            self.index.replica_wait_seconds,
            0..=604_800,
        )?;
        within(
            "index.max_refused_share",
            self.index.max_refused_share,
            0.0..=1.0,
        )?;
        within("index.min_size_ratio", self.index.min_size_ratio, 0.0..=1.0)?;
        let interval = &self.index.refresh_interval;
        let amount = ["ms", "s", "m", "h"]
            .iter()
            .find_map(|unit| interval.strip_suffix(unit));
        if amount.is_none_or(|amount| amount.parse::<u32>().is_err()) {
            return Err(usage!(
                "index.refresh_interval is {interval:?}; write it like \"1s\" or \"500ms\""
            ));
        }
        if !self.exempt_sources.is_empty() && self.source_field.is_none() {
            return Err(usage!(
                "exempt_sources needs source_field, the column that names a row's source"
            ));
        }
        if self.flush_prefixes.iter().any(String::is_empty) {
            return Err(usage!(
                "flush_prefixes holds an empty prefix, which would match every key; remove it"
            ));
        }
        if let Some(known) = self.shape.fixed_text_fields()
            && let Some(field) = self
                .text_fields
                .iter()
                .find(|field| !known.contains(&field.as_str()))
        {
            return Err(usage!(
                "text_fields names {field:?}; use some of: {}",
                known.join(", ")
            ));
        }
        self.validate_contents()?;
        self.routes.validate()
    }

    fn validate_contents(&self) -> Result<()> {
        let has_own_contents = !self.fields.is_empty()
            || !self.include.is_empty()
            || self.write_nulls
            || self.language.is_some();
        if has_own_contents && self.shape.fixed_columns().is_some() {
            return Err(usage!(
                "fields, include, language and write_nulls need shape = \"columns\""
            ));
        }
        if let Some(base) = self
            .base_tables
            .iter()
            .find(|base| base.key.is_empty() == base.on.is_empty())
        {
            return Err(usage!(
                "base_tables names {:?}; give it either `key`, its column for the view's key, \
                 or `on = {{ view_column = \"its_column\" }}`",
                base.table
            ));
        }
        self.contents().validate("", 0)
    }
}

impl Routes {
    fn validate(&self) -> Result<()> {
        if let Some(host) = self
            .hosts
            .iter()
            .find(|host| host.is_empty() || host.contains(['/', ' ']))
        {
            return Err(usage!(
                "routes.hosts holds {host:?}; write a host without a scheme or a path"
            ));
        }
        let mut paths = self.work.iter().chain(&self.collection).chain([&self.path]);
        if let Some(path) = paths.find(|path| !path.starts_with('/')) {
            return Err(usage!("the route {path:?} must start with /"));
        }
        if let Some(path) = self
            .work
            .iter()
            .find(|path| !path.contains(Self::PLACEHOLDER))
        {
            return Err(usage!(
                "the route {path:?} in routes.work must hold {}",
                Self::PLACEHOLDER
            ));
        }
        Ok(())
    }
}
