//! The fields that a search can filter on, sort by and count, as the live index has them. It
//! touches only the search engine.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde::Serialize;

use crate::documents::no_index;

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
    pub path: String,
    pub kind: FieldKind,
}

/// The engine's name for the type of each field.
#[derive(Clone, Default)]
pub(crate) struct Fields(pub Arc<BTreeMap<String, String>>);

/// By alias.
#[derive(Default)]
struct KnownFields(Mutex<HashMap<String, Known>>);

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
    Ok(Fields::of(services, collection).await?.listed(collection))
}

impl Fields {
    pub async fn of(services: &Services, collection: &Collection) -> Result<Self> {
        let alias = &collection.alias;
        let known = services.keep(|| Ok(KnownFields::default()))?;
        let by_alias = || known.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_recent = |known: &Known| known.read_at.elapsed().is_ok_and(|age| age < KEPT_FOR);
        let recent = by_alias().get(alias).cloned().filter(is_recent);
        if let Some(recent) = recent {
            return Ok(recent.fields);
        }
        let types = services.engine()?.field_types(alias).await?;
        let fields = Self(Arc::new(types.ok_or_else(|| no_index(collection, alias))?));
        let now_known = Known {
            fields: fields.clone(),
            read_at: SystemTime::now(),
        };
        by_alias().insert(alias.clone(), now_known);
        Ok(fields)
    }

    /// An unknown name is a `Fault` that lists the known ones.
    pub fn require(&self, collection: &Collection, name: &str) -> Result<ExactField> {
        self.find(collection, name).ok_or_else(|| {
            let known = Vec::from_iter(self.listed(collection).into_keys()).join(", ");
            usage!(
                "the index has no field {name:?} with exact values; use one of: {known}. For a path \
                 into JSON, add it to filter_fields and run `freshet refresh {}`",
                collection.name
            )
        })
    }

    fn find(&self, collection: &Collection, name: &str) -> Option<ExactField> {
        let paths = [collection.exact_field(name), format!("{name}.keyword")];
        paths.into_iter().find_map(|path| {
            let kind = kind_of(self.0.get(&path)?)?;
            Some(ExactField { path, kind })
        })
    }

    fn listed(&self, collection: &Collection) -> BTreeMap<String, FieldKind> {
        let is_for_users = |name: &&String| {
            !name.starts_with("freshet.") && !name.ends_with(".keyword") && *name != "weighted_tags"
        };
        let names = self.0.keys().filter(is_for_users);
        names
            .filter_map(|name| Some((name.clone(), self.find(collection, name)?.kind)))
            .collect()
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
