//! The parameters `facet`, `facet_size`, `facet_mode` and `stats`. Pure.
//!
//! Aggregations are named by position, since the engine forbids some characters in a name.

use anyhow::Result;
use freshet_shared::usage;
use serde_json::{Map, Value, json};

use crate::clauses::Clauses;
use crate::fields::{ExactField, FieldKind};
use crate::live_index::LiveIndex;
use crate::order::single_valued;
use crate::parameters::add_names;

const MAX_FACETS: usize = 10;
const MAX_STATS: usize = 10;
pub(crate) const DEFAULT_FACET_SIZE: usize = 20;
pub(crate) const MAX_FACET_SIZE: usize = 1000;
/// Counts are exact where no shard has more values than this.
const VALUES_PER_SHARD: usize = 5000;

/// As the request gave them. Their fields are checked when they are applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Facets {
    pub fields: Vec<String>,
    pub size: Option<usize>,
    pub mode: FacetMode,
    pub stats: Vec<String>,
    /// A regular expression of the engine's, which a counted text must match.
    pub pattern: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum FacetMode {
    /// Each facet counts the results.
    #[default]
    Single,
    /// Each facet's counts leave out the filters on its own field.
    Multi,
}

impl Facets {
    pub fn add_fields(&mut self, names: &str) -> Result<()> {
        add_names(&mut self.fields, names, MAX_FACETS, "facets")
    }

    pub fn add_stats(&mut self, names: &str) -> Result<()> {
        add_names(&mut self.stats, names, MAX_STATS, "fields in stats")
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty() && self.stats.is_empty()
    }

    /// Takes out of `clauses` the filters that some facet's counts leave out. The results and every
    /// other count must still meet them.
    pub fn take_own_filters(&self, index: &LiveIndex<'_>, clauses: &mut Clauses) -> Clauses {
        let mut taken = Clauses::default();
        if self.mode == FacetMode::Multi {
            let paths = Vec::from_iter(self.fields.iter().map(|name| index.exact_path(name)));
            let own = clauses
                .field_filters
                .extract_if(.., |filter| paths.contains(&filter.path));
            taken.field_filters.extend(own);
        }
        taken
    }

    /// `taken` is what `take_own_filters` gave.
    pub fn add_aggregations(
        &self,
        index: &LiveIndex<'_>,
        taken: &Clauses,
        request: &mut Value,
    ) -> Result<()> {
        for (position, name) in self.fields.iter().enumerate() {
            let field = single_valued(index, name)?;
            let size = self.size.unwrap_or(DEFAULT_FACET_SIZE);
            let mut terms =
                json!({"field": field.path, "size": size, "shard_size": VALUES_PER_SHARD});
            if let Some(pattern) = self
                .pattern
                .as_deref()
                .filter(|_| field.kind == FieldKind::Keyword)
            {
                terms["include"] = pattern.into();
            }
            let others = taken
                .field_filters
                .iter()
                .filter(|filter| filter.path != field.path);
            let others = Vec::from_iter(others.map(|filter| &filter.query));
            request["aggs"][format!("facet {position}")] = json!({
                "filter": {"bool": {"filter": others}},
                "aggs": {"values": {"terms": terms}},
            });
        }
        for (position, name) in self.stats.iter().enumerate() {
            let field = index.require(name)?;
            let with_a_value = json!({"exists": {"field": field.path}});
            request["aggs"][format!("stats {position}")] = json!({
                "filter": {"bool": {"filter": [with_a_value, {"bool": taken}]}},
                "aggs": {"min": extreme(index, &field, "min")?, "max": extreme(index, &field, "max")?},
            });
        }
        Ok(())
    }

    /// Adds `facets` and `stats` from the engine's answer.
    pub fn add_to_page(&self, answer: &Value, page: &mut Value) {
        let mut facets = Map::new();
        for (position, name) in self.fields.iter().enumerate() {
            let buckets =
                answer["aggregations"][format!("facet {position}")]["values"]["buckets"].as_array();
            let counts = buckets.into_iter().flatten().map(|bucket| {
                // A date or a boolean is counted as a number, and spelled out beside it.
                let value = bucket.get("key_as_string").unwrap_or(&bucket["key"]);
                json!({"value": value, "count": bucket["doc_count"]})
            });
            facets.insert(name.clone(), counts.collect());
        }
        if !facets.is_empty() {
            page["facets"] = facets.into();
        }
        for (position, name) in self.stats.iter().enumerate() {
            let found = &answer["aggregations"][format!("stats {position}")];
            page["stats"][name] =
                json!({"min": value_of(&found["min"]), "max": value_of(&found["max"])});
        }
    }
}

/// `end` is `min` or `max`.
fn extreme(index: &LiveIndex<'_>, field: &ExactField, end: &str) -> Result<Value> {
    let ExactField { name, path, .. } = field;
    if !matches!(field.kind, FieldKind::Number | FieldKind::Date) {
        return Err(usage!(
            "stats names {name:?}, which holds neither numbers nor dates; count its values with facet"
        ));
    }
    // The engine's `min` and `max` would round it to a double. It sorts by no nested field.
    if index.type_of(path) == Some("long") && !index.mapping().is_in_nested(name) {
        let order = if end == "min" { "asc" } else { "desc" };
        return Ok(json!({"top_hits": {"size": 1, "_source": false, "sort": [{path: order}]}}));
    }
    Ok(json!({end: {"field": path}}))
}

/// Null where no row has a value.
fn value_of(extreme: &Value) -> &Value {
    let of_first_hit = extreme.pointer("/hits/hits/0/sort/0");
    let as_date = extreme
        .get("value_as_string")
        .filter(|_| !extreme["value"].is_null());
    of_first_hit.or(as_date).unwrap_or(&extreme["value"])
}
