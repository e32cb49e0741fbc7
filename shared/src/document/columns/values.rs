//! Turns one value, as `to_json` prints it, into what the engine takes for its field. Pure.

use std::borrow::Cow;

use serde_json::{Map, Value, json};

use super::field::{Field, FieldType};
use crate::document::{is_rank_feature, json, readable};

/// `None` where the engine cannot take it. It is borrowed where it stays as it is.
pub(super) fn for_the_engine<'a>(field: &Field, value: &'a str) -> Option<Cow<'a, str>> {
    let kept_if = |is_taken: bool| is_taken.then(|| readable::number(value));
    let converted = match field.field_type {
        _ if value == "null" => return Some(value.into()),
        FieldType::Integer
        | FieldType::Boolean
        | FieldType::Text
        | FieldType::Keyword
        | FieldType::IpRange => {
            return kept_if(true);
        }
        FieldType::Float => return kept_if(value.parse().is_ok_and(f64::is_finite)),
        FieldType::Score => return kept_if(value.parse().is_ok_and(is_rank_feature)),
        FieldType::Date => return kept_if(is_date(value.trim_matches('"'))),
        FieldType::Json | FieldType::Related => return readable::value(value),
        FieldType::Ip => json::string(value)?.split('/').next()?.into(),
        FieldType::IntegerRange => range(&json::string(value)?, whole_number)?,
        FieldType::FloatRange => range(&json::string(value)?, double)?,
        FieldType::DateRange => range(&json::string(value)?, time)?,
        FieldType::GeoPoint => point(&serde_json::from_str(value).ok()?)?,
        FieldType::GeoShape => serde_json::from_str(value).ok().filter(is_on_the_globe)?,
        FieldType::Vector => {
            return vector(&json::string(value)?, field.dimensions).map(Cow::Owned);
        }
    };
    Some(converted.to_string().into())
}

/// The most arrays that stand one directly inside the other, from the top of the value.
pub(super) fn array_depth(value: &str) -> usize {
    let value = value.trim_start();
    if !value.starts_with('[') {
        return 0;
    }
    let elements = json::elements(value).unwrap_or_default();
    1 + elements.into_iter().map(array_depth).max().unwrap_or(0)
}

/// Not `infinity`, a year past 9999, or one before Christ.
fn is_date(text: &str) -> bool {
    text.as_bytes().get(4) == Some(&b'-') && !text.ends_with("BC")
}

/// One end of a range.
struct Bound {
    json: Value,
    /// Its place among the values that the engine tells apart, counted in the engine's own steps.
    rank: i128,
}

/// From `[1,5)`. The engine has no empty range, and refuses one that is empty at its own precision.
fn range(text: &str, bound: fn(&str) -> Option<Bound>) -> Option<Value> {
    let (lower, upper) = text.get(1..text.len().checked_sub(1)?)?.split_once(',')?;
    let is_open =
        |end: &str| end.is_empty() || end.trim_start_matches('-').eq_ignore_ascii_case("infinity");
    let mut ends = Map::new();
    let mut lowest = i128::MIN;
    if !is_open(lower) {
        let Bound { json, rank } = bound(lower.trim_matches('"'))?;
        let is_included = text.starts_with('[');
        lowest = rank + i128::from(!is_included);
        ends.insert(if is_included { "gte" } else { "gt" }.into(), json);
    }
    if !is_open(upper) {
        let Bound { json, rank } = bound(upper.trim_matches('"'))?;
        let is_included = text.ends_with(']');
        if rank - i128::from(!is_included) < lowest {
            return None;
        }
        ends.insert(if is_included { "lte" } else { "lt" }.into(), json);
    }
    Some(ends.into())
}

fn whole_number(text: &str) -> Option<Bound> {
    let number: i64 = text.parse().ok()?;
    Some(Bound {
        json: number.into(),
        rank: number.into(),
    })
}

fn double(text: &str) -> Option<Bound> {
    let number = text
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite())?;
    // Doubles of one sign are ordered as their bits are.
    let magnitude = i128::from(number.abs().to_bits());
    Some(Bound {
        json: number.into(),
        rank: if number < 0.0 { -magnitude } else { magnitude },
    })
}

/// From `2020-01-31`, with or without a time, which is in UTC.
fn time(text: &str) -> Option<Bound> {
    let spelled = text.trim_end_matches("+00").replace(' ', "T");
    let with_time = if spelled.contains('T') {
        spelled
    } else {
        format!("{spelled}T00:00:00")
    };
    let in_utc = format!("{with_time}Z");
    let rank = chrono::DateTime::parse_from_rfc3339(&in_utc)
        .ok()?
        .timestamp_millis()
        .into();
    Some(Bound {
        json: in_utc.into(),
        rank,
    })
}

/// From `(x,y)` or from GeoJSON.
fn point(value: &Value) -> Option<Value> {
    let position = match value {
        Value::String(text) => {
            serde_json::from_str(&text.replace('(', "[").replace(')', "]")).ok()?
        }
        _ => value["coordinates"].clone(),
    };
    is_position(&position).then(|| json!({"lon": position[0], "lat": position[1]}))
}

fn is_position(position: &Value) -> bool {
    let is_within = |degrees: &Value, limit: f64| {
        degrees
            .as_f64()
            .is_some_and(|degrees| degrees.abs() <= limit)
    };
    is_within(&position[0], 180.0) && is_within(&position[1], 90.0)
}

fn is_on_the_globe(shape: &Value) -> bool {
    match shape {
        Value::Object(members) => members
            .get("coordinates")
            .or(members.get("geometries"))
            .is_some_and(is_on_the_globe),
        Value::Array(elements) if elements.first().is_some_and(Value::is_number) => {
            is_position(shape)
        }
        Value::Array(elements) => !elements.is_empty() && elements.iter().all(is_on_the_globe),
        _ => false,
    }
}

/// From `[1,2,3]`.
fn vector(text: &str, dimensions: u32) -> Option<String> {
    let numbers: Vec<f32> = serde_json::from_str(text).ok()?;
    let defect = crate::document::embedding::defect_of(&numbers, dimensions as usize);
    defect.is_none().then(|| text.to_owned())
}

#[cfg(test)]
mod tests {
    use FieldType::*;

    use super::*;

    #[test]
    fn each_value_is_converted_or_left_out() {
        let times = r#"["2020-01-02 03:04:05.5+00","2020-01-02 03:04:05.5004+00")"#;
        for (field_type, printed, wanted) in [
            (Ip, "10.1.2.3/8", json!("10.1.2.3")),
            (IntegerRange, "[1,5)", json!({"gte": 1, "lt": 5})),
            (IntegerRange, "(,)", json!({})),
            (IntegerRange, "empty", Value::Null),
            (FloatRange, "(-1.5,Infinity]", json!({"gt": -1.5})),
            (FloatRange, "(1,1.00000000000000000001)", Value::Null),
            (
                DateRange,
                "[2020-01-02,infinity)",
                json!({"gte": "2020-01-02T00:00:00Z"}),
            ),
            (DateRange, times, Value::Null),
            (DateRange, r#"["0044-03-15 BC",)"#, Value::Null),
            (GeoPoint, "(13.4,52.5)", json!({"lon": 13.4, "lat": 52.5})),
            (GeoPoint, "(0,91)", Value::Null),
            (GeoPoint, "(NaN,0)", Value::Null),
            (Vector, "[1,0.5]", json!([1, 0.5])),
            (Vector, "[0,0]", Value::Null),
            (Vector, "[1,2,3]", Value::Null),
        ] {
            let field = Field {
                dimensions: 2,
                ..Field::new("f", field_type)
            };
            let as_json = Value::from(printed).to_string();
            let converted =
                for_the_engine(&field, &as_json).map(|text| serde_json::from_str(&text).unwrap());
            assert_eq!(converted.unwrap_or(Value::Null), wanted, "{printed}");
        }
    }
}
