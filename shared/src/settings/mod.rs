//! `freshet.toml`. Each collection is its preset, overlaid with `[defaults]`, overlaid with its own
//! table.

pub(crate) mod access;
pub(crate) mod boost;
mod collection;
pub(crate) mod embedding;
mod file;
mod include;
mod jobs;
mod lines;
mod names;
mod schedules;
pub(crate) mod search;
pub(crate) mod secrets;
pub(crate) mod table_name;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;

use anyhow::Result;
use serde::Deserialize;
use toml::{Table, Value};

pub use self::collection::{
    BaseTable, CaptureMethod, Collection, IndexSettings, OnSchemaChange, Routes,
};
pub use self::file::read_file;
pub(crate) use self::file::{MAX_FILE_BYTES, check_file_size};
pub(crate) use self::include::Contents;
pub use self::include::Include;
pub use self::jobs::{Metric, Pool, Popularity};
pub use self::lines::SettingLines;
pub use self::schedules::{Schedule, Schedules};
pub(crate) use self::search::SearchSettings;
#[doc(hidden)]
pub use crate::compat::settings::*;
use crate::document::PRESETS;
use crate::usage;

const MAX_CACHE_SECONDS: u64 = 366 * 86_400;

/// All of `freshet.toml`, checked and with its defaults filled in. `docs/settings.md` gives those.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Put before every default alias and every Redis key.
    pub prefix: String,
    /// About how many rows make one range of a run.
    pub range_rows: i64,
    /// A larger row is recorded as refused, and never fetched.
    pub max_row_bytes: i64,
    /// How many ranges of a refresh or a popularity run an embedded command works on at once.
    pub workers: usize,
    /// Embedded, the ranges of a reprocess or a verify that are worked on at once.
    pub reprocess_workers: usize,
    /// Whether a reprocess starts by itself when the terms, the rules or the code have changed.
    pub reprocess_on_change: bool,
    /// How long a source must stay as it is before `sync --follow` or a stack follows its change.
    pub schema_settle_seconds: u64,
    /// Whether three harmless terms stand in where no list is set. Otherwise no text is sensitive.
    pub mock_terms: bool,
    /// When `freshet serve` starts each job.
    pub schedules: Schedules,
    /// The size and number of bulk requests.
    pub bulk: Bulk,
    /// The response cache.
    pub cache: Cache,
    /// How purges are sent.
    pub cloudflare: Cloudflare,
    /// By name.
    #[serde(skip)]
    pub collections: BTreeMap<String, Collection>,
    /// Where the collections' settings stand in the file.
    #[serde(skip)]
    pub lines: SettingLines,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            prefix: String::new(),
            range_rows: 50_000,
            max_row_bytes: 16 << 20,
            workers: 2,
            reprocess_workers: 2,
            reprocess_on_change: true,
            schema_settle_seconds: 5,
            mock_terms: true,
            schedules: Schedules::default(),
            bulk: Bulk {
                request_bytes: 4 << 20,
                max_in_flight: 4,
            },
            cache: Cache {
                ttl_seconds: 30 * 86_400,
            },
            cloudflare: Cloudflare::default(),
            collections: BTreeMap::new(),
            lines: SettingLines::default(),
        }
    }
}

/// The size and number of bulk requests.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Bulk {
    /// About how large a page of documents, and so one request, is.
    pub request_bytes: usize,
    /// The most requests of a load that one process has on their way.
    pub max_in_flight: usize,
}

impl Default for Bulk {
    fn default() -> Self {
        Settings::default().bulk
    }
}

/// The response cache.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    /// How long a response is kept, unless it is invalidated.
    pub ttl_seconds: u64,
}

impl Default for Cache {
    fn default() -> Self {
        Settings::default().cache
    }
}

/// How purges are sent.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cloudflare {
    /// It decides how many may be sent in a minute.
    pub plan: Plan,
    /// What each names.
    pub purge_by: PurgeBy,
}

/// A Cloudflare plan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Plan {
    /// The lowest rates.
    #[default]
    Free,
    /// Higher rates.
    Pro,
    /// `Pro`'s rate for URLs, and twice its rate for prefixes.
    Business,
    /// The highest rates.
    Enterprise,
}

/// What a purge names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PurgeBy {
    /// Each route's exact URL.
    #[default]
    Url,
    /// Each route with all that is under it, whatever its query.
    Prefix,
}

impl Settings {
    /// Reads a settings file's bytes. With no collections in it, those of the preset apply.
    pub fn parse(bytes: &[u8]) -> Result<Settings> {
        let text = decode(bytes)?;
        let mut file: Table = text
            .parse()
            .map_err(|error| usage!("the settings are not TOML: {error}"))?;
        let presets: Table = PRESETS.parse().expect("the preset is TOML");
        let defaults = take_table(&mut file, "defaults")?;
        let mut collections = take_table(&mut file, "collections")?;
        if collections.is_empty() {
            let empty = |name: &String| (name.clone(), Value::Table(Table::new()));
            collections = presets.keys().map(empty).collect();
        }

        let mut settings: Settings = file
            .try_into()
            .map_err(|error| usage!("wrong setting: {error}"))?;
        for name in collections.keys().cloned().collect::<Vec<_>>() {
            let mut own = take_table(&mut collections, &name)?;
            let mut merged = preset_of(&name, &mut own, &presets)?;
            overlay(&mut merged, defaults.clone());
            overlay(&mut merged, own);
            let has_no_columns =
                merged.get("columns").and_then(Value::as_str) == Some(names::NO_COLUMNS);
            if has_no_columns {
                merged.remove("columns");
            }
            let index = merged.get("index");
            let has_refresh_interval =
                index.is_some_and(|index| index.get("refresh_interval").is_some());
            let mut collection: Collection = merged
                .try_into()
                .map_err(|error| usage!("wrong setting in collections.{name}: {error}"))?;
            collection.has_no_columns = has_no_columns;
            collection.index.has_refresh_interval = has_refresh_interval;
            settings
                .collections
                .insert(name.clone(), collection.complete(&name, &settings.prefix)?);
        }
        settings.lines = SettingLines::read(&text);
        settings.validate()?;
        Ok(settings)
    }

    /// Sorted.
    pub fn collection_names(&self) -> Vec<&str> {
        self.collections.keys().map(String::as_str).collect()
    }

    /// An unknown name is a `Fault` that lists the known ones.
    pub fn collection(&self, name: &str) -> Result<&Collection> {
        self.collections.get(name).ok_or_else(|| {
            let names = self.collection_names();
            usage!(
                "there is no collection {name:?}; the settings have: {}",
                names.join(", ")
            )
        })
    }

    /// Whether the mock terms stand in for the collection's list, where none is set.
    pub fn uses_mock_terms(&self, collection: &Collection) -> bool {
        collection.mock_terms.unwrap_or(self.mock_terms)
    }

    /// How long the collection's responses are cached.
    pub fn cache_seconds(&self, collection: &Collection) -> u64 {
        collection.cache_seconds.unwrap_or(self.cache.ttl_seconds)
    }

    fn validate(&self) -> Result<()> {
        within("range_rows", self.range_rows, 1..=1_000_000)?;
        within("max_row_bytes", self.max_row_bytes, 1024..=1 << 30)?;
        within("workers", self.workers, 1..=64)?;
        within("schema_settle_seconds", self.schema_settle_seconds, 0..=300)?;
        within("reprocess_workers", self.reprocess_workers, 1..=64)?;
        within(
            "bulk.request_bytes",
            self.bulk.request_bytes,
            1024..=100 << 20,
        )?;
        within("bulk.max_in_flight", self.bulk.max_in_flight, 1..=64)?;
        within(
            "cache.ttl_seconds",
            self.cache.ttl_seconds,
            1..=MAX_CACHE_SECONDS,
        )?;
        let mut owners = BTreeMap::new();
        for collection in self.collections.values() {
            for alias in [collection.alias.clone(), collection.filtered_alias()] {
                if let Some(other) = owners.insert(alias.clone(), &collection.name) {
                    let name = &collection.name;
                    return Err(usage!(
                        "collections {other} and {name} share the alias {alias:?}; \
                         give each its own"
                    ));
                }
            }
        }
        Ok(())
    }
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark, with any line ends.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    if malformed || text.contains('\0') {
        return Err(usage!(
            "the file is not UTF-8, nor UTF-16 with a byte-order mark; save it as UTF-8"
        ));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A collection that names no preset and no table takes the preset of its own name, if there is
/// one.
fn preset_of(name: &str, own: &mut Table, presets: &Table) -> Result<Table> {
    let preset = match own.remove("preset") {
        Some(named) => Some(
            named
                .as_str()
                .and_then(|named| presets.get(named))
                .ok_or_else(|| {
                    let names: Vec<_> = presets.keys().map(String::as_str).collect();
                    usage!(
                        "collections.{name}.preset is {named}; use one of: {}",
                        names.join(", ")
                    )
                })?,
        ),
        None if own.contains_key("table") => None,
        None => presets.get(name),
    };
    Ok(preset
        .and_then(Value::as_table)
        .cloned()
        .unwrap_or_default())
}

fn take_table(table: &mut Table, key: &str) -> Result<Table> {
    match table.remove(key) {
        None => Ok(Table::new()),
        Some(Value::Table(inner)) => Ok(inner),
        Some(other) => Err(usage!(
            "the setting {key} is {other}; write it as a [section]"
        )),
    }
}

fn overlay(base: &mut Table, top: Table) {
    for (key, value) in top {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(top)) => overlay(inner, top),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

fn within<T: PartialOrd + Display>(name: &str, value: T, range: RangeInclusive<T>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(usage!(
        "the setting {name} is {value}; use a value from {} to {}",
        range.start(),
        range.end()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_values_beat_defaults_which_beat_the_preset() {
        let text = "prefix = 'a-'\n[defaults.index]\nshards = 3\nreplicas = 2\n\
                    [collections.photos]\npreset = 'image'\nindex.replicas = 0";
        let settings = Settings::parse(text.as_bytes()).unwrap();
        let photos = settings.collection("photos").unwrap();
        assert_eq!(
            (photos.table.as_str(), photos.alias.as_str()),
            ("image", "a-photos")
        );
        assert_eq!((photos.index.shards, photos.index.replicas), (Some(3), 0));
        assert_eq!(
            Settings::parse(b"")
                .unwrap()
                .collections
                .keys()
                .collect::<Vec<_>>(),
            ["audio", "image"]
        );
    }

    #[test]
    fn mistakes_are_named() {
        for (text, cause) in [
            ("wrokers = 1", "wrokers"),
            ("[collections.image.index]\nshard = 1", "shard"),
            ("workers = 0", "from 1 to 64"),
            ("schedules.verify = 'weekly'", "rate(6 hours)"),
            ("[collections.x]\ntable = 't'\nlanguage = 'en'", "english"),
            ("[collections.image]\nlanguage = 'english'", "shape"),
            ("[defaults]\ncache_seconds = 0", "cache_seconds"),
            ("[collections.x]\npreset = 'video'", "audio, image"),
            ("[collections.x]\nkey = 'id'", "table"),
            ("[collections.image]\nalias = 'A*'", "A*"),
            ("[defaults]\nalias = 'same'", "share the alias"),
            (
                "[defaults.routes]\nhosts = ['https://example.org']",
                "without a scheme",
            ),
            ("[defaults.routes]\nwork = ['/v1/{id}/']", "{identifier}"),
            ("[defaults]\nflush_prefixes = ['']", "empty"),
            (
                "[defaults.popularity.metrics]\na = { metric = 'b', percentile = 85 }",
                "85",
            ),
        ] {
            let error = Settings::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn windows_encodings_are_read() {
        let utf16: Vec<u8> = "\u{feff}workers = 3\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        assert_eq!(Settings::parse(&utf16).unwrap().workers, 3);
    }
}
