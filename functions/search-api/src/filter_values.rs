//! Reads a filter's value as its field's type, and makes the query for it. Pure.

use std::net::IpAddr;
use std::ops::Bound;

use anyhow::Result;
use chrono::NaiveDate;
use freshet_shared::internal::condition::{Comparison, Literal, LiteralKind};
use freshet_shared::usage;
use serde_json::{Map, Value, json};

use crate::fields::{ExactField, FieldKind};

pub(crate) const RANGE_SIGN: &str = "..";

/// A whole year or month is sent in this format, whichever the field has.
const DATE_FORMAT: &str = "strict_date_optional_time||epoch_millis";

/// A value as the engine takes it.
#[derive(Debug, PartialEq)]
enum Operand {
    Plain(String),
    /// The first day of a year or month, with the engine's notation for rounding to its ends.
    Period(String),
}

/// `None` unless the comparison is one that a `filter` made.
pub(crate) fn query(field: &ExactField, comparison: &Comparison) -> Option<Result<Value>> {
    let is_of_filter = |value: &Literal| value.kind == LiteralKind::OfFilter;
    let (bound, value) = match comparison {
        Comparison::OneOf(values) => {
            let value = values.first().filter(|value| is_of_filter(value))?;
            return Some(equal_to(field, &value.text));
        }
        Comparison::Within { lower, upper } => match (lower, upper) {
            (Bound::Included(value), _) => ("gte", value),
            (Bound::Excluded(value), _) => ("gt", value),
            (_, Bound::Included(value)) => ("lte", value),
            (_, Bound::Excluded(value)) => ("lt", value),
            (Bound::Unbounded, Bound::Unbounded) => return None,
        },
        Comparison::Differs(_) => return None,
    };
    is_of_filter(value).then(|| bounded_by(field, bound, &value.text))
}

/// The query for `FIELD=VALUE` or `FIELD=LOW..HIGH`. In a keyword, two dots are only text.
pub(crate) fn equal_to(field: &ExactField, text: &str) -> Result<Value> {
    let has_order = !matches!(field.value_kind, FieldKind::Keyword | FieldKind::Boolean);
    match text.split_once(RANGE_SIGN) {
        Some((low, high)) if has_order => {
            let mut bounds = vec![("gte", low), ("lte", high)];
            bounds.retain(|(_, end)| !end.trim().is_empty());
            if bounds.is_empty() {
                return Err(usage!(
                    "the range for {:?} has no ends; give it one or both",
                    field.name
                ));
            }
            return range(field, &bounds);
        }
        Some((low, high)) if is_range_of_numbers(low, high) => refuse_json_number(field)?,
        _ => {}
    }
    match read(field, text)? {
        Operand::Plain(value) => Ok(json!({"term": {&field.path: value}})),
        Operand::Period(_) => range(field, &[("gte", text), ("lte", text)]),
    }
}

/// The query for `FIELD>VALUE` and its like. `bound` is the name in the engine's `range` query.
fn bounded_by(field: &ExactField, bound: &str, text: &str) -> Result<Value> {
    let name = &field.name;
    if text.trim().is_empty() {
        return Err(usage!(
            "the filter on {name:?} has no value to compare with; write one after the sign"
        ));
    }
    if field.value_kind != FieldKind::Keyword && text.contains(RANGE_SIGN) {
        return Err(usage!(
            "{text:?} is a range, and only `=` and `!=` take one; write {name}={text}"
        ));
    }
    if is_number(text) {
        refuse_json_number(field)?;
    }
    range(field, &[(bound, text)])
}

fn range(field: &ExactField, bounds: &[(&str, &str)]) -> Result<Value> {
    let mut query = Map::new();
    for (bound, text) in bounds {
        let value = match read(field, text)? {
            Operand::Plain(value) => value,
            Operand::Period(value) => {
                query.insert("format".into(), DATE_FORMAT.into());
                value
            }
        };
        query.insert((*bound).into(), value.into());
    }
    Ok(json!({"range": {&field.path: query}}))
}

/// As text, 9 would come after 100.
pub(crate) fn refuse_json_number(field: &ExactField) -> Result<()> {
    let name = &field.name;
    let Some((column, path)) = name.split_once('.').filter(|_| field.is_json_path) else {
        return Ok(());
    };
    let new_name = name.rsplit('.').next().unwrap_or(path);
    let value = format!("{column} #> '{{{}}}'", path.replace('.', ","));
    Err(usage!(
        "{name:?} is a path into JSON, which is indexed as text and cannot be compared with a \
         number; add the setting fields.{new_name} = \"CASE WHEN jsonb_typeof({value}) = 'number' \
         THEN ({value})::float8 END\", and filter on {new_name:?}"
    ))
}

fn read(field: &ExactField, text: &str) -> Result<Operand> {
    let trimmed = text.trim();
    let plain = || Operand::Plain(trimmed.into());
    let (operand, advice) = match field.value_kind {
        FieldKind::Keyword | FieldKind::Range => return Ok(Operand::Plain(text.into())),
        FieldKind::Number => (
            is_number(trimmed).then(plain),
            "numbers; write it like 5, 2.5 or 5..10",
        ),
        FieldKind::Boolean => (boolean(trimmed), "booleans; write true or false"),
        FieldKind::Date => {
            let has_own_format = field.may_have_own_format && !trimmed.is_empty();
            (
                date(trimmed).or_else(|| has_own_format.then(plain)),
                "dates; write it like 2030, 2030-01, 2030-01-31 or 2030-01-31T09:30:00Z",
            )
        }
        FieldKind::Ip => (
            is_address(trimmed).then(plain),
            "IP addresses; write it like 192.0.2.1 or 192.0.2.0/24",
        ),
    };
    operand.ok_or_else(|| {
        usage!(
            "{text:?} does not fit {:?}, which holds {advice}",
            field.name
        )
    })
}

fn is_number(text: &str) -> bool {
    text.trim().parse::<f64>().is_ok_and(f64::is_finite)
}

fn is_range_of_numbers(low: &str, high: &str) -> bool {
    let is_end = |end: &str| end.trim().is_empty() || is_number(end);
    is_end(low) && is_end(high) && (is_number(low) || is_number(high))
}

fn boolean(text: &str) -> Option<Operand> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "1" => Some(Operand::Plain("true".into())),
        "false" | "f" | "0" => Some(Operand::Plain("false".into())),
        _ => None,
    }
}

fn is_address(text: &str) -> bool {
    let (address, prefix_length) = text.split_once('/').unwrap_or((text, "0"));
    let longest_prefix = match address.parse() {
        Ok(IpAddr::V4(_)) => 32,
        Ok(IpAddr::V6(_)) => 128,
        Err(_) => return false,
    };
    prefix_length
        .parse::<u8>()
        .is_ok_and(|length| length <= longest_prefix)
}

fn date(text: &str) -> Option<Operand> {
    if is_day(&format!("{text}-01-01")) {
        return Some(Operand::Period(format!("{text}-01-01||/y")));
    }
    if is_day(&format!("{text}-01")) {
        return Some(Operand::Period(format!("{text}-01||/M")));
    }
    if let Some((day, time)) = text.split_once(['T', ' '])
        && is_day(day)
        && is_time(time)
    {
        return Some(Operand::Plain(format!("{day}T{time}")));
    }
    (is_day(text) || is_for_the_engine(text)).then(|| Operand::Plain(text.into()))
}

/// Date arithmetic, a year with a sign, or milliseconds since 1970.
fn is_for_the_engine(text: &str) -> bool {
    // A shorter number is more likely a mistyped date than a time in January 1970.
    let is_milliseconds = text == "0" || (text.len() >= 10 && text.parse::<u64>().is_ok());
    let is_arithmetic = text.starts_with("now") || text.contains("||");
    is_milliseconds || is_arithmetic || text.starts_with(['+', '-'])
}

/// Only as YYYY-MM-DD, with every zero.
fn is_day(text: &str) -> bool {
    let day = text.parse::<NaiveDate>();
    text.len() == 10 && day.is_ok_and(|day| day.to_string() == text)
}

/// An hour, perhaps with minutes, seconds, a fraction and a zone.
fn is_time(text: &str) -> bool {
    let (clock, zone) = text.split_at(text.find(['Z', '+', '-']).unwrap_or(text.len()));
    let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, "0"));
    let parts: Vec<&str> = clock.split(':').collect();
    let is_below = |(part, limit): (&&str, u8)| {
        part.len() == 2 && part.parse::<u8>().is_ok_and(|number| number < limit)
    };
    parts.len() <= 3
        && parts.iter().zip([24, 60, 60]).all(is_below)
        && fraction.parse::<u32>().is_ok()
        && zone.chars().skip(1).all(|c| c.is_ascii_digit() || c == ':')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(kind: FieldKind) -> ExactField {
        ExactField {
            name: "f".into(),
            path: "f".into(),
            kind,
            value_kind: kind,
            is_json_path: false,
            may_have_own_format: false,
        }
    }

    #[test]
    fn a_value_is_read_as_its_fields_type() {
        use FieldKind::{Boolean, Date, Ip, Keyword, Number};
        let plain = |text: &str| Some(Operand::Plain(text.into()));
        let period = |text: &str| Some(Operand::Period(text.into()));
        for (kind, text, expected) in [
            (Keyword, " a ", plain(" a ")),
            (Number, " 200 ", plain("200")),
            (Number, "1,5", None),
            (Number, "NaN", None),
            (Number, "", None),
            (Boolean, "True", plain("true")),
            (Boolean, "0", plain("false")),
            (Boolean, "maybe", None),
            (Date, "2022", period("2022-01-01||/y")),
            (Date, "2022-03", period("2022-03-01||/M")),
            (Date, "2022-03-04 ", plain("2022-03-04")),
            (Date, "2022-03-04 09:30", plain("2022-03-04T09:30")),
            (Date, "2022-03-04T09+01:00", plain("2022-03-04T09+01:00")),
            (Date, "now-1d/d", plain("now-1d/d")),
            (Date, "1646352000000", plain("1646352000000")),
            (Date, "20220304", None),
            (Date, "2022-13", None),
            (Date, "2022-3-4", None),
            (Date, "2022-02-30", None),
            (Date, "2022-03-04T25:00", None),
            (Date, "31/01/2022", None),
            (Date, "", None),
            (Ip, "192.0.2.0/24", plain("192.0.2.0/24")),
            (Ip, "192.0.2.0/33", None),
            (Ip, "host", None),
        ] {
            assert_eq!(read(&field(kind), text).ok(), expected, "{text:?}");
        }
    }
}
