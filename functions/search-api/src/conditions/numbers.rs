//! Finds where a condition's number lies among those that a field can hold. Pure.

use freshet_shared::internal::condition::{Literal, LiteralKind, Mistake, Parsed};
use serde_json::Value;

use super::comparison::Position;

/// More than any whole number of 64 bits has.
const MAX_WHOLE_DIGITS: i64 = 25;

/// How a field's numbers compare with a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Whole,
    /// Postgres rounds the value as the index does.
    Double,
    /// Postgres compares every digit.
    Decimal,
    /// A `real` with a value that Postgres takes as a `real` too.
    Single,
    /// A `real` with a value that Postgres takes as a double. So 0.1 is unequal to a stored 0.1.
    SingleAsDouble,
}

impl Kind {
    /// `listed` is the number of values in the comparison.
    pub fn of(engine_type: &str, sql_type: &str, value: &Literal, listed: usize) -> Self {
        match sql_type {
            _ if !engine_type.contains("float") && engine_type != "double" => Self::Whole,
            "float4" if value.kind == LiteralKind::Number && listed == 1 => Self::SingleAsDouble,
            "float4" => Self::Single,
            "numeric" | "money" => Self::Decimal,
            _ => Self::Double,
        }
    }
}

/// A number with all its digits: 0.`digits` times ten to the power of `point`.
#[derive(Debug, Default, PartialEq)]
struct Decimal {
    is_negative: bool,
    /// With no zero at either end.
    digits: String,
    point: i64,
}

impl Decimal {
    fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = format!("{whole}{fraction}");
        if all.is_empty() || !all.bytes().all(|digit| digit.is_ascii_digit()) {
            return None;
        }
        let exponent = i64::from(exponent.parse::<i32>().ok()?);
        let significant = all.trim_start_matches('0');
        if significant.is_empty() {
            return Some(Self::default());
        }
        Some(Self {
            is_negative: text.starts_with('-'),
            digits: significant.trim_end_matches('0').into(),
            point: significant.len() as i64 - fraction.len() as i64 + exponent,
        })
    }

    fn is_whole(&self) -> bool {
        self.digits.len() as i64 <= self.point
    }

    /// Towards zero. One that is too large for any field gets fewer digits.
    fn truncated(&self) -> i128 {
        let length = self.point.clamp(0, MAX_WHOLE_DIGITS) as usize;
        let size: i128 = format!("{:0<length$.length$}", self.digits)
            .parse()
            .unwrap_or(0);
        if self.is_negative { -size } else { size }
    }
}

pub(super) fn position(value: &Literal, kind: Kind, field: &str) -> Parsed<Position> {
    let text = value.text.trim();
    let mistake = |message: &str| Mistake::at(value.place, format!("{field:?} {message}"));
    let decimal =
        Decimal::parse(text).ok_or_else(|| mistake("holds numbers; write one like 5 or 2.5"))?;
    if kind == Kind::Whole {
        return Ok(among_whole_numbers(&decimal));
    }
    let double = text.parse().ok().filter(|double: &f64| double.is_finite());
    let double =
        double.ok_or_else(|| mistake("holds no number that is as large; write a smaller one"))?;
    if kind == Kind::Decimal && Decimal::parse(&format!("{double:e}")) != Some(decimal) {
        return Err(mistake(
            "is indexed with 15 significant digits; round the value to those",
        ));
    }
    let single = double as f32;
    let mut position = match kind {
        Kind::Single => between_singles(single, single),
        Kind::SingleAsDouble if f64::from(single) < double => {
            between_singles(single, single.next_up())
        }
        Kind::SingleAsDouble if f64::from(single) > double => {
            between_singles(single.next_down(), single)
        }
        Kind::SingleAsDouble => between_singles(single, single),
        _ => Position::exactly(double),
    };
    // The engine puts -0 below 0.
    if position.is_exact && position.below.as_ref().is_some_and(|value| *value == 0.0) {
        position.below = Some(0.0.into());
        position.above = Some((-0.0).into());
    }
    Ok(position)
}

fn among_whole_numbers(decimal: &Decimal) -> Position {
    let truncated = decimal.truncated();
    let step = i128::from(!decimal.is_whole());
    let (floor, ceiling) = if decimal.is_negative {
        (truncated - step, truncated)
    } else {
        (truncated, truncated + step)
    };
    let below = i64::try_from(floor.min(i64::MAX.into())).ok();
    let above = i64::try_from(ceiling.max(i64::MIN.into())).ok();
    Position {
        is_exact: below == above,
        below: below.map(Value::from),
        above: above.map(Value::from),
    }
}

/// The index has a `real` as the double that its shortest spelling stands for.
fn between_singles(below: f32, above: f32) -> Position {
    let as_indexed = |single: f32| {
        let double = single.to_string().parse::<f64>().ok();
        double.filter(|double| double.is_finite()).map(Value::from)
    };
    Position {
        below: as_indexed(below),
        above: as_indexed(above),
        is_exact: below == above,
    }
}

/// A path into JSON is indexed as text, in which 5 and 5.0 differ.
pub(super) fn spellings_in_json(value: &Literal) -> Parsed<Vec<Value>> {
    let mut numbers = Vec::new();
    for kind in [Kind::Whole, Kind::Double] {
        let position = position(value, kind, "the path")?;
        numbers.extend(position.below.filter(|_| position.is_exact));
    }
    Ok(numbers
        .iter()
        .map(|number| number.to_string().into())
        .collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_value_lies_between_two_that_the_field_can_hold() {
        for (kind, text, wanted) in [
            (Kind::Whole, "2.5", json!([2, 3, false])),
            (Kind::Whole, "-.5", json!([-1, 0, false])),
            (Kind::Whole, "+1.20e1", json!([12, 12, true])),
            (Kind::Whole, "-0.0", json!([0, 0, true])),
            (
                Kind::Whole,
                "9007199254740993",
                json!([9007199254740993_i64, 9007199254740993_i64, true]),
            ),
            (Kind::Whole, "1e999999", json!([i64::MAX, null, false])),
            (
                Kind::Whole,
                "-9223372036854775808.1",
                json!([null, i64::MIN, false]),
            ),
            (Kind::Decimal, "0.10", json!([0.1, 0.1, true])),
            (Kind::Decimal, "0.10000000000000000001", json!(null)),
            (Kind::Double, "1e999", json!(null)),
            (Kind::Double, "NaN", json!(null)),
            (Kind::Single, "0.1", json!([0.1, 0.1, true])),
            (
                Kind::SingleAsDouble,
                "0.1",
                json!([0.099999994, 0.1, false]),
            ),
        ] {
            let found = position(&Literal::new(LiteralKind::Number, text), kind, "f");
            let found = found.map(|found| json!([found.below, found.above, found.is_exact]));
            assert_eq!(found.unwrap_or_default(), wanted, "{text}");
        }
    }
}
