//! The parameters `sort` and `near`, and the order that they make. Pure.

use anyhow::Result;
use freshet_shared::internal::sorted_texts;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::boosts;
use crate::fields::{ExactField, FieldKind};
use crate::live_index::LiveIndex;
use crate::parameters::add_names;
use crate::place::{Centre, DISTANCE};

const MAX_SORT_FIELDS: usize = 5;

/// As the request gave them. Their fields are checked when they are applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Order {
    sort: Vec<String>,
    pub centre: Option<Centre>,
}

/// Whether the score orders the rows that `sort` leaves tied.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ties {
    ByScore,
    /// For a cursor, since any write can change every score.
    ByKey,
}

impl Order {
    pub fn add_sort(&mut self, names: &str) -> Result<()> {
        add_names(&mut self.sort, names, MAX_SORT_FIELDS, "sort fields")
    }

    pub fn has_sort(&self) -> bool {
        !self.sort.is_empty()
    }

    pub fn names_a_field(&self) -> bool {
        self.has_sort() || self.centre.is_some()
    }

    /// The engine's `sort`. A document without the field comes last either way. The key breaks ties,
    /// so that the order does not depend on which shard copy answers.
    pub fn sort(&self, index: &LiveIndex<'_>, ties: Ties) -> Result<Vec<Value>> {
        let by_field =
            |path: &str, order: &str| json!({path: {"order": order, "missing": "_last"}});
        let mut sort = Vec::new();
        for name in &self.sort {
            let (name, order) = match name.strip_prefix('-') {
                Some(name) => (name, "desc"),
                None => (name.as_str(), "asc"),
            };
            sort.push(match &self.centre {
                _ if name != DISTANCE => by_field(&sorted_path(index, name)?, order),
                Some(centre) => centre.sort(index, order)?,
                None => {
                    return Err(usage!(
                        "sort={DISTANCE} needs a place to measure from; add near=LAT,LON"
                    ));
                }
            });
        }
        if ties == Ties::ByScore || sort.is_empty() {
            sort.push("_score".into());
            let fields = boosts::tie_breakers(index);
            sort.extend(fields.iter().map(|field| by_field(&field.path, "desc")));
        }
        sort.push(index.unique_field().into());
        if let Some(centre) = &self.centre {
            // It orders nothing here, and `distance_of` reads it.
            sort.push(centre.sort(index, "asc")?);
        }
        Ok(sort)
    }

    /// In metres, to the centimetre. It is null for a row with no place, and `None` with no `near`.
    pub fn distance_of(&self, hit: &Value) -> Option<Value> {
        self.centre.as_ref()?;
        let metres = hit["sort"].as_array()?.last()?.as_f64();
        Some(metres.map(|metres| (metres * 100.0).round() / 100.0).into())
    }
}

/// Where the index has it, a text is sorted without regard to case and accents.
fn sorted_path(index: &LiveIndex<'_>, name: &str) -> Result<String> {
    let exact = single_valued(index, name)?;
    let folded = format!("{name}.{}", sorted_texts::SUBFIELD);
    Ok(if index.has_field(&folded) {
        folded
    } else {
        exact.path
    })
}

/// A field that can be sorted or counted.
pub(crate) fn single_valued(index: &LiveIndex<'_>, name: &str) -> Result<ExactField> {
    let field = index.require(name)?;
    if field.kind == FieldKind::Range {
        return Err(usage!(
            "{name:?} holds ranges, which cannot be sorted or counted; name another field"
        ));
    }
    Ok(field)
}
