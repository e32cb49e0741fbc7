//! The parameters that keep rows out of an answer, on whichever route. Pure.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::internal::condition::{
    Comparison, Condition, Literal, LiteralKind, Name, WrittenCondition,
};
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::clauses::{Clauses, FieldFilter};
use crate::conditions;
use crate::fields::{ExactField, FieldKind};
use crate::filter_values::{self, RANGE_SIGN};
use crate::live_index::LiveIndex;
use crate::place::Circle;
use crate::scope::Needs;

const MAX_CONDITIONS: usize = 100;
const MAX_WHERES: usize = 10;
const MAX_LISTED_VALUES: usize = 100;

/// A field of such a name is no parameter.
pub(crate) const RESERVED_PARAMETERS: [&str; 6] = [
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
    (">=", Operator::AtLeast),
    ("<=", Operator::AtMost),
    (">", Operator::Above),
    ("<", Operator::Below),
    ("=", Operator::Is),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Is,
    IsNot,
    AtLeast,
    AtMost,
    Above,
    Below,
}

/// One value of the parameter `filter`.
#[derive(Clone, Debug)]
struct Filter {
    field: String,
    operator: Operator,
    value: String,
}

/// As the request gave them. Their fields are checked when they are applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filters {
    filters: Vec<Filter>,
    wheres: Vec<WrittenCondition>,
    pub circle: Option<Circle>,
    /// The values of each parameter that has a field's name.
    wanted: BTreeMap<String, Vec<String>>,
    /// The values of each parameter that has `excluded_` before a field's name.
    excluded: BTreeMap<String, Vec<String>>,
}

impl Filters {
    /// For a route other than the search. There Openverse ignores its own filters, so the preset
    /// takes only `filter` and `where`.
    pub fn from_parameters(
        collection: &Collection,
        parameters: &[(String, String)],
    ) -> Result<Self> {
        let mut filters = Self::default();
        for (name, value) in parameters {
            if collection.shape == DocumentShape::Columns && Self::is_listed(collection, name) {
                filters.add_listed(collection, name, value)?;
                continue;
            }
            match name.as_str() {
                _ if value.trim().is_empty() => {}
                "filter" | "_filter" => filters.add_filter(value)?,
                "where" if collection.text_fields.contains(name) => {}
                "where" | "_where" => {
                    filters.add_where(WrittenCondition::parse("where", value)?)?
                }
                _ => {}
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

    pub fn add_filter(&mut self, text: &str) -> Result<()> {
        let filter = Filter::parse(text).ok_or_else(|| {
            usage!("the filter {text:?} cannot be read; write FIELD=VALUE, FIELD=LOW..HIGH or FIELD>=VALUE")
        })?;
        if self.filters.len() == MAX_CONDITIONS {
            return Err(usage!(
                "the search has too many filters; give at most {MAX_CONDITIONS}"
            ));
        }
        self.filters.push(filter);
        Ok(())
    }

    /// A row must meet every one.
    pub fn add_where(&mut self, condition: WrittenCondition) -> Result<()> {
        if self.wheres.len() == MAX_WHERES {
            return Err(usage!(
                "the search has too many conditions; give at most {MAX_WHERES}, and join the rest with AND"
            ));
        }
        self.wheres.push(condition);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        let has_listed = !self.wanted.is_empty() || !self.excluded.is_empty();
        !has_listed && self.filters.is_empty() && self.wheres.is_empty() && self.circle.is_none()
    }

    /// The fields and includes that its `filter`s and `where`s name, in each spelling.
    pub fn named_fields(&self) -> Vec<&str> {
        let mut fields = Vec::from_iter(self.filters.iter().map(|filter| filter.field.as_str()));
        for name in self
            .wheres
            .iter()
            .flat_map(|written| written.condition.names())
        {
            fields.extend([name.as_written.as_str(), &name.folded]);
        }
        fields
    }

    /// Whether a value may be the engine's date arithmetic, such as `now-1d`.
    pub fn may_depend_on_the_time(&self) -> bool {
        let mut ends = self
            .filters
            .iter()
            .flat_map(|filter| filter.value.split(RANGE_SIGN));
        ends.any(|end| end.trim_start().starts_with("now"))
    }

    pub fn needs(&self, collection: &Collection) -> Needs {
        // With a wrong path, an exclusion would exclude nothing. The preset's paths are fixed.
        let has_exclusions =
            !self.excluded.is_empty() && collection.shape == DocumentShape::Columns;
        if !self.wheres.is_empty() {
            Needs::Mapping
        } else if has_exclusions || !self.filters.is_empty() || self.circle.is_some() {
            Needs::Fields
        } else {
            Needs::Settings
        }
    }

    /// What tells these filters from others in a response's key. Empty if there are none.
    pub fn cache_name(&self) -> String {
        if self.is_empty() {
            return String::new();
        }
        format!("{self:?} ")
    }

    pub fn add_clauses(&self, index: &LiveIndex<'_>, clauses: &mut Clauses) -> Result<()> {
        let mut add = |name: &str, query| {
            let path = index.exact_path(name);
            clauses.field_filters.push(FieldFilter { path, query });
        };
        for (name, values) in &self.wanted {
            add(name, any_listed(index, name, values)?);
        }
        for (name, values) in &self.excluded {
            // An index that lacks the field would exclude nothing.
            if index.collection.shape == DocumentShape::Columns {
                index.require(name)?;
            }
            add(
                name,
                json!({"bool": {"must_not": any_listed(index, name, values)?}}),
            );
        }
        for filters in self.by_field(index)?.values() {
            let written = WrittenCondition::of_parts("filter", condition_of(filters))?;
            add(&filters[0].field, conditions::query(index, &written)?);
        }
        for written in &self.wheres {
            clauses.filter.push(conditions::query(index, written)?);
        }
        if let Some(circle) = &self.circle {
            clauses.filter.push(circle.query(index)?);
        }
        Ok(())
    }

    /// By the path of the field's exact values.
    fn by_field(&self, index: &LiveIndex<'_>) -> Result<BTreeMap<String, Vec<&Filter>>> {
        let mut by_field = BTreeMap::<_, Vec<_>>::new();
        for filter in &self.filters {
            let path = index.require(&filter.field)?.path;
            by_field.entry(path).or_default().push(filter);
        }
        Ok(by_field)
    }
}

/// Of one field's filters, a row must meet one that gives a value, and all the others.
fn condition_of(filters: &[&Filter]) -> Condition {
    let (values, others): (Vec<&Filter>, _) = filters
        .iter()
        .partition(|filter| filter.operator == Operator::Is);
    let mut parts = Vec::from_iter(others.into_iter().map(Filter::condition));
    if !values.is_empty() {
        parts.push(Condition::any(
            values.into_iter().map(Filter::condition).collect(),
        ));
    }
    Condition::all(parts)
}

impl Filter {
    fn condition(&self) -> Condition {
        let value = Literal::new(LiteralKind::OfFilter, &self.value);
        let within = |lower, upper| Comparison::Within { lower, upper };
        let comparison = match self.operator {
            Operator::Is | Operator::IsNot => Comparison::OneOf(vec![value]),
            Operator::AtLeast => within(Included(value), Unbounded),
            Operator::AtMost => within(Unbounded, Included(value)),
            Operator::Above => within(Excluded(value), Unbounded),
            Operator::Below => within(Unbounded, Excluded(value)),
        };
        let condition = Condition::Compare(Name::exact(&self.field), comparison);
        match self.operator {
            Operator::IsNot => condition.is_not_true(),
            _ => condition,
        }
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
    index.refuse_hidden(name)?;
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
            ("price >=-1", "price", Operator::AtLeast, "-1"),
            ("name!==", "name", Operator::IsNot, "="),
            ("name=", "name", Operator::Is, ""),
        ] {
            let condition = Filter::parse(text).unwrap();
            assert_eq!(
                (&*condition.field, condition.operator, &*condition.value),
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
