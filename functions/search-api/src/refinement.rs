//! The parameters `sort` and `facet`, which may name any field of the index. Pure.

use anyhow::Result;
use freshet_shared::usage;
use serde_json::{Map, Value, json};

use crate::fields::FieldKind;
use crate::live_index::LiveIndex;

const MAX_SORT_FIELDS: usize = 5;
const MAX_FACETS: usize = 10;
const VALUES_PER_FACET: usize = 20;

/// As the request gave them. Their fields are checked when they are applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Refinement {
    sort: Vec<String>,
    facets: Vec<String>,
}

impl Refinement {
    pub fn add_sort(&mut self, names: &str) -> Result<()> {
        each_name(names)
            .try_for_each(|name| push_up_to(MAX_SORT_FIELDS, "sort fields", &mut self.sort, name))
    }

    pub fn add_facets(&mut self, names: &str) -> Result<()> {
        each_name(names)
            .try_for_each(|name| push_up_to(MAX_FACETS, "facets", &mut self.facets, name))
    }

    pub fn is_empty(&self) -> bool {
        self.sort.is_empty() && self.facets.is_empty()
    }

    pub fn has_facets(&self) -> bool {
        !self.facets.is_empty()
    }

    /// What tells these from others in a response's key. Empty if there are none.
    pub fn cache_name(&self) -> String {
        if self.is_empty() {
            return String::new();
        }
        format!(" {self:?}")
    }

    /// What comes before the score. A document without the field comes last either way.
    pub fn sort(&self, index: &LiveIndex<'_>) -> Result<Vec<Value>> {
        let mut sort = Vec::new();
        for name in &self.sort {
            let (name, order) = match name.strip_prefix('-') {
                Some(name) => (name, "desc"),
                None => (name.as_str(), "asc"),
            };
            let path = single_valued(index, name)?;
            sort.push(json!({path: {"order": order, "missing": "_last"}}));
        }
        Ok(sort)
    }

    /// Named by position, since the engine forbids some characters in a name.
    pub fn aggregations(&self, index: &LiveIndex<'_>) -> Result<Value> {
        let mut aggregations = Map::new();
        for (position, name) in self.facets.iter().enumerate() {
            let path = single_valued(index, name)?;
            let terms = json!({"terms": {"field": path, "size": VALUES_PER_FACET}});
            aggregations.insert(position.to_string(), terms);
        }
        Ok(aggregations.into())
    }

    /// The commonest values of each facet, from the engine's answer.
    pub fn facets(&self, answer: &Value) -> Value {
        let mut facets = Map::new();
        for (position, name) in self.facets.iter().enumerate() {
            let buckets = answer["aggregations"][position.to_string()]["buckets"].as_array();
            let counts = buckets.into_iter().flatten().map(|bucket| {
                // A date or a boolean is counted as a number, and spelled out beside it.
                let value = bucket.get("key_as_string").unwrap_or(&bucket["key"]);
                json!({"value": value, "count": bucket["doc_count"]})
            });
            facets.insert(name.clone(), counts.collect());
        }
        facets.into()
    }
}

fn single_valued(index: &LiveIndex<'_>, name: &str) -> Result<String> {
    let field = index.require(name)?;
    if field.kind == FieldKind::Range {
        return Err(usage!(
            "{name:?} holds ranges, which cannot be sorted or counted; name another field"
        ));
    }
    Ok(field.path)
}

fn each_name(names: &str) -> impl Iterator<Item = String> {
    names.split(',').map(|name| name.trim().to_owned())
}

fn push_up_to<T>(most: usize, what: &str, list: &mut Vec<T>, item: T) -> Result<()> {
    if list.len() == most {
        return Err(usage!(
            "the search has too many {what}; give at most {most}"
        ));
    }
    list.push(item);
    Ok(())
}
