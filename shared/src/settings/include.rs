//! The related tables that a collection's documents show. Pure.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use serde::Deserialize;

use super::{BaseTable, names, within};
use crate::usage;

/// The engine takes 20 levels of fields, and JSON paths and subfields need a few.
const MAX_DEPTH: usize = 16;

/// One entry of `include`. `docs/settings.md` gives each key and its default.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Include {
    pub(crate) table: Option<String>,
    /// `None` means all.
    #[serde(deserialize_with = "names::columns")]
    columns: Option<Vec<String>>,
    fields: BTreeMap<String, String>,
    pub(crate) filter: Option<String>,
    /// The column or computed field that stands in place of an object.
    #[serde(deserialize_with = "one_name")]
    value: Vec<String>,
    /// From each column of the parent to one of this table or, with `through`, of the link table.
    pub(crate) on: BTreeMap<String, String>,
    pub(crate) through: Option<String>,
    /// From each column of the link table to one of this table.
    pub(crate) through_on: BTreeMap<String, String>,
    /// An SQL condition on a row of the link table.
    pub(crate) through_filter: Option<String>,
    /// An SQL aggregate over the rows, whose value stands in place of them.
    pub(crate) aggregate: Option<String>,
    pub(crate) many: Option<bool>,
    #[serde(deserialize_with = "names::list")]
    pub(crate) order_by: Vec<String>,
    pub(crate) limit: Option<i64>,
    pub(crate) nested: bool,
    /// For a view: the tables under it, each with its columns that hold the view's side of the
    /// join.
    pub(crate) base_tables: Vec<BaseTable>,
    include: BTreeMap<String, Include>,
}

/// This text goes into a stored hash, so a later key is in it only where it is set.
impl fmt::Debug for Include {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = formatter.debug_struct("Include");
        text.field("table", &self.table)
            .field("columns", &self.columns)
            .field("fields", &self.fields)
            .field("filter", &self.filter)
            .field("value", &self.value)
            .field("on", &self.on)
            .field("through", &self.through)
            .field("through_on", &self.through_on)
            .field("many", &self.many)
            .field("order_by", &self.order_by)
            .field("limit", &self.limit)
            .field("nested", &self.nested)
            .field("base_tables", &self.base_tables)
            .field("include", &self.include);
        if let Some(sql) = &self.through_filter {
            text.field("through_filter", sql);
        }
        if let Some(sql) = &self.aggregate {
            text.field("aggregate", sql);
        }
        text.finish()
    }
}

fn one_name<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(vec![String::deserialize(deserializer)?])
}

/// What a document shows of one table's row, be that the collection's own or an included one.
#[derive(Clone, Copy)]
pub(crate) struct Contents<'a> {
    /// As `name` or `name::type`. `None` means all.
    pub columns: Option<&'a [String]>,
    /// The SQL of each computed field, by its name.
    pub fields: &'a BTreeMap<String, String>,
    pub include: &'a BTreeMap<String, Include>,
}

impl Include {
    pub(crate) fn contents(&self) -> Contents<'_> {
        let columns = match self.value.first() {
            Some(value) if self.fields.contains_key(value) => Some([].as_slice()),
            Some(_) => Some(self.value.as_slice()),
            None if self.aggregate.is_some() => Some([].as_slice()),
            None => self.columns.as_deref(),
        };
        Contents {
            columns,
            fields: &self.fields,
            include: &self.include,
        }
    }

    /// Whether it is one value in place of an object.
    pub(crate) fn is_value(&self) -> bool {
        !self.value.is_empty() || self.aggregate.is_some()
    }

    fn validate_aggregate(&self, aggregate: &str) -> Result<()> {
        let others = [
            ("columns", self.columns.is_some()),
            ("fields", !self.fields.is_empty()),
            ("value", !self.value.is_empty()),
            ("include", !self.include.is_empty()),
            ("nested", self.nested),
            ("many", self.many == Some(false)),
        ];
        match others.iter().find(|(_, is_set)| *is_set) {
            Some((key, _)) => Err(usage!(
                "aggregate = {aggregate:?} gives one value in place of the rows; take it out, or take out `{key}`"
            )),
            None => Ok(()),
        }
    }

    fn validate(&self) -> Result<()> {
        within("limit", self.limit.unwrap_or(1), 1..=1_000_000)?;
        if let Some(aggregate) = &self.aggregate {
            self.validate_aggregate(aggregate)?;
        }
        if self.through.is_none() && self.through_filter.is_some() {
            return Err(usage!(
                "through_filter needs `through`, the link table; for the included table, use `filter`"
            ));
        }
        if let Some(value) = self.value.first() {
            let has_other_fields = self.fields.keys().any(|name| name != value);
            if self.columns.is_some() || has_other_fields || !self.include.is_empty() || self.nested
            {
                return Err(usage!(
                    "value = {value:?} stands in place of an object; take it out, \
                     or take out `columns`, `nested`, `include` and the other `fields`"
                ));
            }
        }
        if self.through.is_none() && !self.through_on.is_empty() {
            return Err(usage!("through_on needs `through`, the link table"));
        }
        if self
            .base_tables
            .iter()
            .any(|base| !base.key.is_empty() && !base.on.is_empty())
        {
            return Err(usage!(
                "each of base_tables takes either `key`, its column for the join, or `on`"
            ));
        }
        Ok(())
    }
}

impl Contents<'_> {
    /// Whether a dotted path goes on past a field, as only one into JSON can.
    pub fn leads_into_json(self, path: &str) -> bool {
        let Some((step, rest)) = path.split_once('.') else {
            return false;
        };
        let object = self.include.get(step).filter(|include| !include.is_value());
        object.is_none_or(|object| object.contents().leads_into_json(rest))
    }
    /// `setting` is what the names of its settings start with, as `include.album.`.
    pub(super) fn validate(self, setting: &str, depth: usize) -> Result<()> {
        if let Some(name) = self
            .fields
            .keys()
            .find(|name| self.include.contains_key(*name))
        {
            return Err(usage!(
                "{setting}fields and {setting}include both name {name:?}; rename one"
            ));
        }
        for (name, include) in self.include {
            let setting = format!("{setting}include.{name}");
            if depth == MAX_DEPTH {
                return Err(usage!(
                    "{setting} lies deeper than the engine's {MAX_DEPTH} levels; leave it out"
                ));
            }
            include
                .validate()
                .map_err(|error| usage!("{setting}: {error}"))?;
            include
                .contents()
                .validate(&format!("{setting}."), depth + 1)?;
        }
        Ok(())
    }
}
