//! The parameters `filter`, `sort` and `facet`, which may name any field of the index. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Map, Value, json};

use crate::fields::{ExactField, FieldKind, Fields};
use crate::query::Clauses;

const MAX_FILTERS: usize = 100;
const MAX_SORT_FIELDS: usize = 5;
const MAX_FACETS: usize = 10;
const VALUES_PER_FACET: usize = 20;

/// The longer ones first, since each of the shorter is part of one.
const OPERATORS: [(&str, Operator); 6] = [
    ("!=", Operator::IsNot),
    (">=", Operator::Bound("gte")),
    ("<=", Operator::Bound("lte")),
    (">", Operator::Bound("gt")),
    ("<", Operator::Bound("lt")),
    ("=", Operator::Is),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Is,
    IsNot,
    /// By its name in the engine's `range` query.
    Bound(&'static str),
}

#[derive(Clone, Debug)]
struct Filter {
    field: String,
    operator: Operator,
    value: String,
}

/// As the request gave them. Their fields are checked when they are applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Refinement {
    filters: Vec<Filter>,
    sort: Vec<String>,
    facets: Vec<String>,
}

impl Refinement {
    pub fn add_filter(&mut self, text: &str) -> Result<()> {
        let filter = Filter::parse(text).ok_or_else(|| {
            usage!("the filter {text:?} cannot be read; write FIELD=VALUE, FIELD=LOW..HIGH or FIELD>=VALUE")
        })?;
        push_up_to(MAX_FILTERS, "filters", &mut self.filters, filter)
    }

    pub fn add_sort(&mut self, names: &str) -> Result<()> {
        each_name(names)
            .try_for_each(|name| push_up_to(MAX_SORT_FIELDS, "sort fields", &mut self.sort, name))
    }

    pub fn add_facets(&mut self, names: &str) -> Result<()> {
        each_name(names)
            .try_for_each(|name| push_up_to(MAX_FACETS, "facets", &mut self.facets, name))
    }

    pub fn is_empty(&self) -> bool {
        self.filters.is_empty() && self.sort.is_empty() && self.facets.is_empty()
    }

    pub fn has_facets(&self) -> bool {
        !self.facets.is_empty()
    }

    /// A document must meet every filter, but only one of those that give the same field a value.
    pub fn add_clauses(
        &self,
        collection: &Collection,
        fields: &Fields,
        clauses: &mut Clauses,
    ) -> Result<()> {
        let mut alternatives: BTreeMap<String, Vec<Value>> = BTreeMap::new();
        for filter in &self.filters {
            let field = fields.require(collection, &filter.field)?;
            filter.check_value(field.kind)?;
            match filter.operator {
                Operator::Is => {
                    let query = value_query(&field, &filter.value);
                    alternatives.entry(field.path).or_default().push(query);
                }
                Operator::IsNot => clauses.must_not.push(value_query(&field, &filter.value)),
                Operator::Bound(bound) => clauses
                    .filter
                    .push(json!({"range": {field.path: {bound: filter.value}}})),
            }
        }
        for queries in alternatives.into_values() {
            clauses
                .filter
                .push(json!({"bool": {"should": queries, "minimum_should_match": 1}}));
        }
        Ok(())
    }

    /// What comes before the score. A document without the field comes last either way.
    pub fn sort(&self, collection: &Collection, fields: &Fields) -> Result<Vec<Value>> {
        let mut sort = Vec::new();
        for name in &self.sort {
            let (name, order) = match name.strip_prefix('-') {
                Some(name) => (name, "desc"),
                None => (name.as_str(), "asc"),
            };
            let path = single_valued(collection, fields, name)?;
            sort.push(json!({path: {"order": order, "missing": "_last"}}));
        }
        Ok(sort)
    }

    /// Named by position, since the engine forbids some characters in a name.
    pub fn aggregations(&self, collection: &Collection, fields: &Fields) -> Result<Value> {
        let mut aggregations = Map::new();
        for (position, name) in self.facets.iter().enumerate() {
            let path = single_valued(collection, fields, name)?;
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

impl Filter {
    /// The engine checks the other kinds, and names the value itself.
    fn check_value(&self, kind: FieldKind) -> Result<()> {
        let Self { field, value, .. } = self;
        let is_number = |text: &str| text.trim().parse::<f64>().is_ok_and(f64::is_finite);
        let is_end = |text: &str| text.trim().is_empty() || is_number(text);
        let fits = match (kind, value.split_once(".."), self.operator) {
            (FieldKind::Number, Some((low, high)), Operator::Is | Operator::IsNot) => {
                is_end(low) && is_end(high)
            }
            (FieldKind::Number, ..) => is_number(value),
            _ => true,
        };
        if fits {
            return Ok(());
        }
        Err(usage!(
            "{value:?} does not fit {field:?}, which holds numbers; write it like 5, 2.5 or 5..10"
        ))
    }

    fn parse(text: &str) -> Option<Self> {
        let (field, rest) = text.split_at(text.find(['!', '<', '>', '='])?);
        let (value, operator) = OPERATORS
            .iter()
            .find_map(|(sign, operator)| Some((rest.strip_prefix(sign)?, *operator)))?;
        let field = field.trim();
        (!field.is_empty()).then(|| Self {
            field: field.into(),
            operator,
            value: value.into(),
        })
    }
}

/// In a keyword, two dots are only text.
fn value_query(field: &ExactField, value: &str) -> Value {
    let path = &field.path;
    let has_order = !matches!(field.kind, FieldKind::Keyword | FieldKind::Boolean);
    let Some((low, high)) = value.split_once("..").filter(|_| has_order) else {
        return json!({"term": {path: value}});
    };
    let bounds = [("gte", low.trim()), ("lte", high.trim())];
    let given: Value = bounds
        .into_iter()
        .filter(|(_, end)| !end.is_empty())
        .collect();
    json!({"range": {path: given}})
}

fn single_valued(collection: &Collection, fields: &Fields, name: &str) -> Result<String> {
    let field = fields.require(collection, name)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_operator_ends_the_field_and_the_rest_is_text() {
        for (text, field, operator, value) in [
            ("a.b=x>=1", "a.b", Operator::Is, "x>=1"),
            ("price >=-1", "price", Operator::Bound("gte"), "-1"),
            ("name!==", "name", Operator::IsNot, "="),
            ("name=", "name", Operator::Is, ""),
        ] {
            let filter = Filter::parse(text).unwrap();
            assert_eq!(
                (&*filter.field, filter.operator, &*filter.value),
                (field, operator, value)
            );
        }
        assert!(
            ["", "name", "=1", "a!b"]
                .iter()
                .all(|text| Filter::parse(text).is_none())
        );
    }
}
