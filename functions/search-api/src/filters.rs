//! The parameters that keep rows out of an answer, on whichever route. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::fields::{ExactField, FieldKind};
use crate::filter_values::{self, RANGE_SIGN};
use crate::live_index::LiveIndex;
use crate::scope::Clauses;

const MAX_CONDITIONS: usize = 100;
const MAX_LISTED_VALUES: usize = 100;

/// A field of such a name is no parameter.
const RESERVED_PARAMETERS: [&str; 6] = [
    "q",
    "page",
    "page_size",
    "mature",
    "unstable__include_sensitive_results",
    "unstable__authority",
];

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

/// One value of the parameter `filter`.
#[derive(Clone, Debug)]
struct Condition {
    field: String,
    operator: Operator,
    value: String,
}

/// As the request gave them. Their fields are checked when they are applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filters {
    conditions: Vec<Condition>,
    /// The values of each parameter that has a field's name.
    wanted: BTreeMap<String, Vec<String>>,
    /// The values of each parameter that has `excluded_` before a field's name.
    excluded: BTreeMap<String, Vec<String>>,
}

impl Filters {
    /// For a route other than the search. There Openverse ignores its own filters, so the preset
    /// takes only `filter`.
    pub fn from_parameters(
        collection: &Collection,
        parameters: &[(String, String)],
    ) -> Result<Self> {
        let mut filters = Self::default();
        for (name, value) in parameters {
            if collection.shape == DocumentShape::Columns && Self::is_listed(collection, name) {
                filters.add_listed(collection, name, value)?;
            } else if ["filter", "_filter"].contains(&name.as_str()) && !value.trim().is_empty() {
                filters.add_condition(value)?;
            }
        }
        Ok(filters)
    }

    /// Whether a parameter has the name of a field that can be filtered on.
    pub fn is_listed(collection: &Collection, parameter: &str) -> bool {
        let fields = listed_filter_fields(collection);
        let excluded = parameter.strip_prefix("excluded_");
        let is_field = fields.contains(&parameter) || excluded.is_some_and(|f| fields.contains(&f));
        is_field && !RESERVED_PARAMETERS.contains(&parameter)
    }

    /// A parameter that is given twice has the values of both.
    pub fn add_listed(&mut self, collection: &Collection, name: &str, value: &str) -> Result<()> {
        if value.trim().is_empty() {
            return match collection.shape {
                DocumentShape::Columns => Err(usage!(
                    "{name} is empty; give it a value, or leave the parameter out"
                )),
                _ => Ok(()),
            };
        }
        let is_own_name = listed_filter_fields(collection).contains(&name);
        let values = match name.strip_prefix("excluded_") {
            Some(field) if !is_own_name => self.excluded.entry(field.into()).or_default(),
            _ => self.wanted.entry(name.into()).or_default(),
        };
        values.extend(value.split(',').map(|part| part.trim().to_owned()));
        if values.len() > MAX_LISTED_VALUES {
            return Err(usage!(
                "{name} has {} values; give at most {MAX_LISTED_VALUES}",
                values.len()
            ));
        }
        Ok(())
    }

    pub fn add_condition(&mut self, text: &str) -> Result<()> {
        let condition = Condition::parse(text).ok_or_else(|| {
            usage!("the filter {text:?} cannot be read; write FIELD=VALUE, FIELD=LOW..HIGH or FIELD>=VALUE")
        })?;
        if self.conditions.len() == MAX_CONDITIONS {
            return Err(usage!(
                "the search has too many filters; give at most {MAX_CONDITIONS}"
            ));
        }
        self.conditions.push(condition);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.conditions.is_empty() && self.wanted.is_empty() && self.excluded.is_empty()
    }

    /// Whether it cannot be applied without the index's fields.
    pub fn needs_fields(&self, collection: &Collection) -> bool {
        // With a wrong path, an exclusion would exclude nothing. The preset's paths are fixed.
        let has_exclusions =
            !self.excluded.is_empty() && collection.shape == DocumentShape::Columns;
        has_exclusions || !self.conditions.is_empty()
    }

    /// What tells these filters from others in a response's key. Empty if there are none.
    pub fn cache_name(&self) -> String {
        if self.is_empty() {
            return String::new();
        }
        format!("{self:?} ")
    }

    pub fn add_clauses(&self, index: &LiveIndex<'_>, clauses: &mut Clauses) -> Result<()> {
        for (name, values) in &self.wanted {
            clauses.filter.push(any_listed(index, name, values)?);
        }
        for (name, values) in &self.excluded {
            // An index that lacks the field would exclude nothing.
            if index.collection.shape == DocumentShape::Columns {
                index.require(name)?;
            }
            clauses.must_not.push(any_listed(index, name, values)?);
        }
        self.add_conditions(index, clauses)
    }

    /// A document must meet every one, but only one of those that give the same field a value.
    fn add_conditions(&self, index: &LiveIndex<'_>, clauses: &mut Clauses) -> Result<()> {
        let mut alternatives: BTreeMap<String, Vec<Value>> = BTreeMap::new();
        for condition in &self.conditions {
            let field = index.require(&condition.field)?;
            let value = &condition.value;
            match condition.operator {
                Operator::Is => {
                    let query = filter_values::equal_to(&field, value)?;
                    alternatives.entry(field.path).or_default().push(query);
                }
                Operator::IsNot => {
                    let query = filter_values::equal_to(&field, value)?;
                    clauses.must_not.push(query);
                }
                Operator::Bound(bound) => {
                    let query = filter_values::bounded_by(&field, bound, value)?;
                    clauses.filter.push(query);
                }
            }
        }
        let any_of_each = alternatives.values().map(|queries| any_of(queries));
        clauses.filter.extend(any_of_each);
        Ok(())
    }
}

impl Condition {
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

/// The fields that are parameters under their own names.
pub(crate) fn listed_filter_fields(collection: &Collection) -> Vec<&str> {
    let mut filters = vec!["fingerprints"];
    filters.extend(collection.source_field.as_deref());
    filters.extend(collection.pool.topic_field.as_deref());
    filters.extend(collection.shape.search_profile(collection).filter_fields);
    filters.extend(collection.filter_fields.iter().map(String::as_str));
    filters
}

fn any_listed(index: &LiveIndex<'_>, name: &str, values: &[String]) -> Result<Value> {
    let is_typed = |field: &ExactField| field.kind != FieldKind::Keyword;
    let Some(field) = index.find(name).filter(is_typed) else {
        return Ok(json!({"terms": {index.exact_path(name): values}}));
    };
    if values.iter().any(|value| value.contains(RANGE_SIGN)) {
        return Err(usage!(
            "{name} takes no range; list its values, or write filter={name}=LOW..HIGH"
        ));
    }
    let queries = values
        .iter()
        .map(|value| filter_values::equal_to(&field, value));
    Ok(any_of(&queries.collect::<Result<Vec<_>>>()?))
}

fn any_of(queries: &[Value]) -> Value {
    json!({"bool": {"should": queries, "minimum_should_match": 1}})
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
            let condition = Condition::parse(text).unwrap();
            assert_eq!(
                (&*condition.field, condition.operator, &*condition.value),
                (field, operator, value)
            );
        }
        assert!(
            ["", "name", "=1", "a!b"]
                .iter()
                .all(|text| Condition::parse(text).is_none())
        );
    }
}
