//! The fields that a search can filter on, sort by and count, as the live index has them. It
//! touches only the search engine.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use freshet_shared::internal::search::{SearchableFields, searchable_fields};
use freshet_shared::internal::{field_of_copy, sorted_texts};
use freshet_shared::not_found;
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;
use serde::Serialize;
use serde_json::Value;

use crate::mapping::Mapping;

/// How soon a promoted index's fields are seen.
const KEPT_FOR: Duration = Duration::from_secs(3);

/// How a field's values compare.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FieldKind {
    /// Text, as a whole.
    Keyword,
    /// Whole or not.
    Number,
    /// True or false.
    Boolean,
    /// A date or a time.
    Date,
    /// An IP address.
    Ip,
    /// A range, which can only be filtered on.
    Range,
}

/// Where the index has a field's exact values.
pub(crate) struct ExactField {
    /// As the request spelled it.
    pub name: String,
    pub path: String,
    pub kind: FieldKind,
    /// The kind of a filter's value. For a range, it is that of its ends.
    pub value_kind: FieldKind,
    pub is_json_path: bool,
    /// The user's own index definition gives some date a format.
    pub may_have_own_format: bool,
}

/// Empty where the engine was not asked.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Fields {
    pub searchable: Arc<SearchableFields>,
    /// Only where it was asked for.
    pub mapping: Option<Arc<Mapping>>,
}

/// By alias.
#[derive(Default)]
struct KnownFields(Mutex<HashMap<String, Known>>);

impl KnownFields {
    fn by_alias(&self) -> MutexGuard<'_, HashMap<String, Known>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone)]
struct Known {
    fields: Fields,
    read_at: SystemTime,
}

/// The fields of the collection that `filter`, `sort` and `facet` can name.
pub async fn filterable_fields(
    services: &Services,
    collection: &Collection,
) -> Result<BTreeMap<String, FieldKind>> {
    let fields = Fields::recent(services, collection).await?;
    Ok(fields.listed(collection))
}

impl Fields {
    /// As they were at most `KEPT_FOR` ago.
    pub async fn recent(services: &Services, collection: &Collection) -> Result<Self> {
        let known = services.keep(|| Ok(KnownFields::default()))?;
        let kept = known.by_alias().get(&collection.alias).cloned();
        match kept.filter(|known| is_recent(known.read_at)) {
            Some(recent) => Ok(recent.fields),
            None => Self::current(services, collection).await,
        }
    }

    pub async fn current(services: &Services, collection: &Collection) -> Result<Self> {
        let alias = &collection.alias;
        let searchable = searchable_fields(&*services.engine()?, alias).await?;
        let searchable = searchable.ok_or_else(|| no_index(collection, alias))?;
        let fields = Self {
            searchable: Arc::new(searchable),
            mapping: None,
        };
        let now_known = Known {
            fields: fields.clone(),
            read_at: SystemTime::now(),
        };
        let known = services.keep(|| Ok(KnownFields::default()))?;
        known.by_alias().insert(alias.clone(), now_known);
        Ok(fields)
    }

    /// If the alias has moved since they were read, it gives those of the new index.
    pub async fn with_mapping(
        mut self,
        services: &Services,
        collection: &Collection,
    ) -> Result<Self> {
        let mut mapping = Mapping::recent(services, collection, &self.searchable.indices).await?;
        if !mapping.is_of(&self.searchable.indices) {
            self = Self::current(services, collection).await?;
            mapping = Mapping::recent(services, collection, &self.searchable.indices).await?;
        }
        self.mapping = Some(mapping);
        Ok(self)
    }

    /// The engine's name for the type of the field at `path`.
    pub fn type_of(&self, path: &str) -> Option<&str> {
        self.searchable.types.get(path).map(String::as_str)
    }

    /// The index may have been built before a field became a text field, or while it was one.
    pub fn find(&self, collection: &Collection, name: &str) -> Option<ExactField> {
        if name.ends_with(sorted_texts::SUBFIELD) {
            return None;
        }
        let copy = field_of_copy(name);
        let paths = [
            collection.exact_field(name),
            format!("{name}.keyword"),
            format!("{copy}.keyword"),
            name.to_owned(),
        ];
        paths.into_iter().find_map(|path| {
            let engine_type = self.type_of(&path)?;
            let kind = kind_of(engine_type)?;
            let kind_of_ends = engine_type.strip_suffix("_range").and_then(kind_of);
            Some(ExactField {
                name: name.into(),
                path,
                kind,
                value_kind: kind_of_ends.unwrap_or(kind),
                is_json_path: self.type_of(&copy).is_some(),
                may_have_own_format: collection.index.custom.as_ref().is_some_and(sets_a_format),
            })
        })
    }

    pub fn listed(&self, collection: &Collection) -> BTreeMap<String, FieldKind> {
        let is_for_users = |name: &&String| {
            !name.starts_with("freshet.") && !name.ends_with(".keyword") && *name != "weighted_tags"
        };
        let names = self.searchable.types.keys().filter(is_for_users);
        names
            .filter_map(|name| Some((name.clone(), self.find(collection, name)?.kind)))
            .collect()
    }
}

pub(crate) fn is_recent(read_at: SystemTime) -> bool {
    read_at.elapsed().is_ok_and(|age| age < KEPT_FOR)
}

pub(crate) fn no_index(collection: &Collection, alias: &str) -> anyhow::Error {
    not_found!(
        "there is no index behind {alias} yet; run `freshet refresh {}`",
        collection.name
    )
}

fn sets_a_format(definition: &Value) -> bool {
    match definition {
        Value::Object(members) => members.iter().any(|(name, member)| {
            let is_a_format = name == "format" && member.is_string();
            is_a_format || name == "dynamic_date_formats" || sets_a_format(member)
        }),
        Value::Array(items) => items.iter().any(sets_a_format),
        _ => false,
    }
}

fn kind_of(engine_type: &str) -> Option<FieldKind> {
    Some(match engine_type {
        "keyword" | "constant_keyword" => FieldKind::Keyword,
        "long" | "integer" | "short" | "byte" | "unsigned_long" => FieldKind::Number,
        "double" | "float" | "half_float" | "scaled_float" => FieldKind::Number,
        "boolean" => FieldKind::Boolean,
        "date" | "date_nanos" => FieldKind::Date,
        "ip" => FieldKind::Ip,
        other if other.ends_with("_range") => FieldKind::Range,
        _ => return None,
    })
}
