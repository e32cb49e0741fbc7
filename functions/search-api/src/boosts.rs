//! The setting `search.boosts`, as factors of a row's score. Pure.
//!
//! Each boost gives a row a share from 0 to 1. All together they raise its score by less than
//! `MAX_LIFT`, so they reorder only rows that match about equally.

use anyhow::Result;
use freshet_shared::internal::condition::{Boost, BoostKind};
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::conditions;
use crate::fields::{ExactField, FieldKind};
use crate::live_index::LiveIndex;

/// A word in a short text scores about half as much again as one in a long text.
const MAX_LIFT: f64 = 0.3;
/// A number's share grows with its digits, and is whole from this many on.
const DIGITS_FOR_A_WHOLE_SHARE: f64 = 6.0;

pub(crate) fn of(collection: &Collection) -> &[Boost] {
    collection
        .search
        .as_ref()
        .map_or(&[], |search| &search.boosts)
}

/// `query` with the boosts. Ages count from `now`, in milliseconds since 1970.
///
/// One that the index cannot answer is left out, since the index may be older than the settings.
/// `doctor` names it.
pub(crate) fn applied_to(query: Value, index: &LiveIndex<'_>, now: i64) -> Value {
    let boosts = of(&index.collection);
    if boosts.is_empty() {
        return query;
    }
    let index = &index.with_every_field();
    // With the 1, a larger `by` lifts further even where it is the only boost.
    let total = 1.0 + boosts.iter().map(|boost| boost.by).sum::<f64>();
    let mut all = vec![json!({"weight": 1})];
    for boost in boosts {
        match functions(index, &boost.kind, MAX_LIFT * boost.by / total, now) {
            Ok(functions) => all.extend(functions),
            Err(error) => tracing::warn!("a search goes without one of its boosts: {error}"),
        }
    }
    let mut boosted = json!({"function_score": {"functions": all, "score_mode": "sum"}});
    boosted["function_score"]["query"] = query;
    boosted
}

/// Fails on the first that the index cannot answer.
pub(crate) fn check(index: &LiveIndex<'_>) -> Result<()> {
    let mut boosts = of(&index.collection).iter();
    boosts.try_for_each(|boost| functions(index, &boost.kind, 1.0, 0).map(drop))
}

/// The fields that order rows with equal scores, from the largest value. A score has too few digits
/// to tell very old dates, or very large numbers, apart.
pub(crate) fn tie_breakers(index: &LiveIndex<'_>) -> Vec<ExactField> {
    let index = &index.with_every_field();
    let of_boost = |boost: &Boost| match &boost.kind {
        BoostKind::Where(_) => None,
        BoostKind::Recent { field, .. } => field_of_kind(index, field, FieldKind::Date).ok(),
        BoostKind::Number(field) => field_of_kind(index, field, FieldKind::Number).ok(),
    };
    let fields = of(&index.collection).iter().filter_map(of_boost);
    fields
        .filter(|field| !index.mapping().is_in_nested(&field.name))
        .collect()
}

/// The engine's functions for one boost. At most one of them applies to a row.
fn functions(index: &LiveIndex<'_>, kind: &BoostKind, weight: f64, now: i64) -> Result<Vec<Value>> {
    Ok(match kind {
        BoostKind::Where(condition) => {
            vec![json!({"filter": conditions::query(index, condition)?, "weight": weight})]
        }
        BoostKind::Recent { field, half_life } => {
            let path = &field_of_kind(index, field, FieldKind::Date)?.path;
            let dates =
                |bound: &str| json!({"range": {path: {bound: now, "format": "epoch_millis"}}});
            let origin = chrono::DateTime::from_timestamp_millis(now).unwrap_or_default();
            let decay = json!({"origin": origin, "scale": format!("{}s", half_life.as_secs()), "decay": 0.5});
            vec![
                json!({"filter": dates("lte"), "exp": {path: decay}, "weight": weight}),
                json!({"filter": dates("gt"), "weight": weight}),
            ]
        }
        BoostKind::Number(field) => {
            let path = &field_of_kind(index, field, FieldKind::Number)?.path;
            let largest = 10_f64.powf(DIGITS_FOR_A_WHOLE_SHARE) - 1.0;
            // The engine reads a list's smallest number, and fails on the logarithm of a negative one.
            let has_digits = json!({"bool": {
                "filter": {"exists": {"field": path}},
                "must_not": [{"range": {path: {"lte": 0}}}, {"range": {path: {"gte": largest}}}],
            }});
            let digits = json!({"field": path, "modifier": "log1p", "missing": 0});
            vec![
                json!({"filter": has_digits, "field_value_factor": digits, "weight": weight / DIGITS_FOR_A_WHOLE_SHARE}),
                json!({"filter": {"range": {path: {"gte": largest}}}, "weight": weight}),
            ]
        }
    })
}

fn field_of_kind(index: &LiveIndex<'_>, name: &str, kind: FieldKind) -> Result<ExactField> {
    let field = index.require(name)?;
    if field.kind != kind {
        return Err(usage!(
            "a boost names {name:?}; `recent` needs a field with dates, and `field` one with numbers"
        ));
    }
    Ok(field)
}
