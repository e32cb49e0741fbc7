//! The rows in which one comparison is true, or false. Pure.
//!
//! On a list, it is true if it is for any item. What the index cannot answer as Postgres would is
//! refused.

use std::net::IpAddr;
use std::ops::Bound;

use freshet_shared::internal::condition::{
    Collation, Comparison, Literal, LiteralKind, Mistake, Name, Parsed, Unindexed,
};
use serde_json::{Map, Value, json};

use super::rows::Rows;
use super::subject::{Level, Subject};
use super::{Outcome, numbers, times};
use crate::fields::{ExactField, FieldKind};
use crate::filter_values;

/// Where a condition's value lies among those that a field can hold.
pub(super) struct Position {
    /// The largest that is not above it, if there is one.
    pub below: Option<Value>,
    /// The smallest that is not below it, if there is one.
    pub above: Option<Value>,
    /// Whether both are equal to it. They differ even then for 0 and -0.
    pub is_exact: bool,
}

impl Position {
    pub fn exactly(value: impl Into<Value>) -> Self {
        let value = value.into();
        Self {
            below: Some(value.clone()),
            above: Some(value),
            is_exact: true,
        }
    }
}

pub(super) fn rows(
    level: Level<'_>,
    name: &Name,
    comparison: &Comparison,
    wanted: Outcome,
) -> Parsed<Rows> {
    let subject = level.subject(name)?;
    let Some(field) = &subject.exact else {
        return Err(subject.mistake(format!(
            "{:?} has no value to compare; ask whether it IS NULL, name a field inside it, or use near or q",
            subject.path
        )));
    };
    let compared = Compared {
        subject: &subject,
        field,
    };
    let holding = compared.holding(comparison)?;
    let has_null = |values: &[Literal]| values.iter().any(|value| value.kind == LiteralKind::Null);
    Ok(match (wanted, comparison) {
        (Outcome::True, _) => holding,
        (Outcome::False, Comparison::OneOf(values)) if has_null(values) => Rows::none(),
        (Outcome::False, _) => subject.with_every_value_known()?.without(holding),
    })
}

struct Compared<'a> {
    subject: &'a Subject<'a>,
    field: &'a ExactField,
}

impl Compared<'_> {
    fn holding(&self, comparison: &Comparison) -> Parsed<Rows> {
        if let Some(query) = filter_values::query(self.field, comparison) {
            let query = query.map_err(|error| self.subject.mistake(error.to_string()))?;
            return Ok(Rows::Matching(query));
        }
        let mut unindexed = Vec::new();
        let indexed = match comparison {
            Comparison::OneOf(values) => self.one_of(values)?,
            Comparison::Differs(value) => {
                unindexed.extend([Unindexed::High, Unindexed::Low, Unindexed::Other]);
                self.differing(value)?
            }
            Comparison::Within { lower, upper } => {
                unindexed.extend((*lower == Bound::Unbounded).then_some(Unindexed::Low));
                unindexed.extend((*upper == Bound::Unbounded).then_some(Unindexed::High));
                for end in [lower, upper] {
                    if let Bound::Included(value) | Bound::Excluded(value) = end {
                        self.check_has_order(value)?;
                    }
                }
                self.within(lower.as_ref(), upper.as_ref())?
            }
        };
        Ok(Rows::in_any([
            self.subject.on_its_level(indexed),
            self.subject.noted(&unindexed),
        ]))
    }

    fn one_of(&self, values: &[Literal]) -> Parsed<Rows> {
        let known = Vec::from_iter(
            values
                .iter()
                .filter(|value| value.kind != LiteralKind::Null),
        );
        let mut terms = Vec::new();
        let mut others = Vec::new();
        for value in known {
            if self.field.kind == FieldKind::Date && self.field.may_have_own_format {
                others.push(self.within(Bound::Included(value), Bound::Included(value))?);
            } else if self.field.is_json_path && value.kind == LiteralKind::Number {
                terms.extend(numbers::spellings_in_json(value)?);
            } else if self.sql_type() == "citext" {
                others.push(self.equal_in_any_case(value)?);
            } else {
                let position = self.position(value, values.len())?;
                if position.is_exact {
                    // The engine tells 0 from -0.
                    let is_zero = position.below.as_ref().is_some_and(|value| *value == 0.0);
                    terms.extend(position.below);
                    terms.extend(position.above.filter(|_| is_zero));
                }
            }
        }
        if !terms.is_empty() {
            others.push(Rows::on_field("terms", &self.field.path, terms.into()));
        }
        Ok(Rows::in_any(others))
    }

    fn equal_in_any_case(&self, value: &Literal) -> Parsed<Rows> {
        let text = self.text(value)?;
        let has_case = |letter: char| letter.is_lowercase() || letter.is_uppercase();
        if text
            .chars()
            .any(|letter| !letter.is_ascii() && has_case(letter))
        {
            return Err(self.inexact(
                value,
                "is citext, and the index ignores the case of ASCII letters only",
            ));
        }
        let options = json!({"value": text, "case_insensitive": true});
        Ok(Rows::on_field("term", &self.field.path, options))
    }

    fn differing(&self, value: &Literal) -> Parsed<Rows> {
        let equal = self.one_of(std::slice::from_ref(value))?;
        let with_no_equal_value = self.subject.indexed()?.without(equal);
        let is_number_in_json = self.field.is_json_path && value.kind == LiteralKind::Number;
        if !self.subject.may_have_several_values() || is_number_in_json {
            return Ok(with_no_equal_value);
        }
        if self.sql_type() == "citext" {
            return Err(self.inexact(
                value,
                "is a list of citext, whose items the index orders by their case",
            ));
        }
        Ok(Rows::in_any([
            with_no_equal_value,
            self.within(Bound::Unbounded, Bound::Excluded(value))?,
            self.within(Bound::Excluded(value), Bound::Unbounded)?,
        ]))
    }

    /// In the engine's order.
    fn within(&self, lower: Bound<&Literal>, upper: Bound<&Literal>) -> Parsed<Rows> {
        let mut ends = Vec::new();
        if let Bound::Included(value) | Bound::Excluded(value) = lower {
            let position = self.position(value, 1)?;
            ends.push(match lower {
                Bound::Excluded(_) if position.is_exact => ("gt", position.below),
                _ => ("gte", position.above),
            });
        }
        if let Bound::Included(value) | Bound::Excluded(value) = upper {
            let position = self.position(value, 1)?;
            ends.push(match upper {
                Bound::Excluded(_) if position.is_exact => ("lt", position.above),
                _ => ("lte", position.below),
            });
        }
        let mut range = Map::new();
        for (name, end) in ends {
            let Some(end) = end else {
                return Ok(Rows::none());
            };
            range.insert(name.into(), end);
        }
        if self.field.kind == FieldKind::Date {
            range.insert("format".into(), times::FORMAT.into());
        }
        Ok(Rows::on_field("range", &self.field.path, range.into()))
    }

    /// Refuses where the engine's order is not that of Postgres.
    fn check_has_order(&self, value: &Literal) -> Parsed<()> {
        if self.field.is_json_path && value.kind == LiteralKind::Number {
            let refusal = filter_values::refuse_json_number(self.field);
            return refusal.map_err(|error| Mistake::at(value.place, error.to_string()));
        }
        let collation = self.subject.facts().map(|facts| facts.collation);
        let is_by_bytes =
            collation == Some(Collation::Bytes) || value.kind == LiteralKind::TextInByteOrder;
        let reason = match (self.field.kind, self.sql_type()) {
            (FieldKind::Ip, _) => {
                "holds addresses, which the index orders otherwise; for a network, use filter"
            }
            (FieldKind::Keyword, "uuid" | "time" | "macaddr" | "macaddr8") => return Ok(()),
            (FieldKind::Keyword, "citext" | "enum" | "ltree" | "timetz") => {
                "has an order that the index does not know; list its values with IN"
            }
            (FieldKind::Keyword, _) if self.field.path.ends_with(".keyword") => {
                "is a text field, whose long values the index cannot order; copy it in the setting `fields`, \
                 and compare the copy"
            }
            (FieldKind::Keyword, _) if !is_by_bytes => {
                "is text, which the index orders by its bytes and not by its collation; to take that order, \
                 write COLLATE \"C\" after the value"
            }
            _ => return Ok(()),
        };
        Err(Mistake::at(
            value.place,
            format!("{:?} {reason}", self.field.name),
        ))
    }

    /// `listed` is the number of values in the comparison.
    fn position(&self, value: &Literal, listed: usize) -> Parsed<Position> {
        let text = value.text.trim();
        let engine_type = self
            .subject
            .index()
            .type_of(&self.field.path)
            .unwrap_or_default();
        match (self.field.kind, value.kind) {
            (FieldKind::Number, LiteralKind::Number | LiteralKind::Text) => {
                let kind = numbers::Kind::of(engine_type, self.sql_type(), value, listed);
                numbers::position(value, kind, &self.field.name)
            }
            (FieldKind::Number, _) => {
                Err(self.misfit(value, "numbers; compare it with one, as in > 5"))
            }
            (FieldKind::Date, _) => times::position(value, self.sql_type(), &self.field.name),
            (FieldKind::Boolean, LiteralKind::Boolean | LiteralKind::Text) => {
                match text.to_ascii_lowercase().as_str() {
                    "true" | "t" | "yes" | "y" | "on" | "1" => Ok(Position::exactly(true)),
                    "false" | "f" | "no" | "n" | "off" | "0" => Ok(Position::exactly(false)),
                    _ => Err(self.misfit(value, "booleans; write TRUE or FALSE")),
                }
            }
            (FieldKind::Boolean, _) => Err(self.misfit(value, "booleans; write TRUE or FALSE")),
            (FieldKind::Ip, _) => match text.parse::<IpAddr>() {
                Ok(address) => Ok(Position::exactly(address.to_string())),
                Err(_) => Err(self.misfit(
                    value,
                    "addresses; write one like '192.0.2.1', or use filter for a network",
                )),
            },
            (FieldKind::Range, _) => {
                Err(self.misfit(value, "ranges; to find those that hold a value, use filter"))
            }
            (FieldKind::Keyword, _) => self.text(value).map(Position::exactly),
        }
    }

    /// As Postgres would print it for the field's type.
    fn text(&self, value: &Literal) -> Parsed<String> {
        let is_quoted = matches!(value.kind, LiteralKind::Text | LiteralKind::TextInByteOrder);
        let is_boolean_in_json = self.field.is_json_path && value.kind == LiteralKind::Boolean;
        if !is_quoted && !is_boolean_in_json {
            return Err(self.misfit(value, "text; compare it with a value in single quotes"));
        }
        let collation = self.subject.facts().map(|facts| facts.collation);
        if collation == Some(Collation::Nondeterministic) && value.kind == LiteralKind::Text {
            return Err(self.inexact(
                value,
                "has a collation that takes different texts for equal",
            ));
        }
        let property = self
            .subject
            .index()
            .mapping()
            .properties
            .get(&self.field.path);
        if let Some(limit) = property.and_then(|property| property.ignore_above)
            && value.text.encode_utf16().count() as u64 > limit
        {
            let name = &self.field.name;
            let message = format!(
                "the index compares only values of {name:?} with up to {limit} characters; search with q"
            );
            return Err(Mistake::at(value.place, message));
        }
        match self.sql_type() {
            "uuid" => match uuid::Uuid::parse_str(&value.text) {
                Ok(uuid) => Ok(uuid.to_string()),
                Err(_) => Err(self.misfit(value, "UUIDs; write all 32 digits")),
            },
            "time" => times::time_of_day(&value.text)
                .ok_or_else(|| self.misfit(value, "times; write one like '09:30:00'")),
            "bpchar" => Ok(value.text.trim_end_matches(' ').into()),
            "macaddr" | "macaddr8" => Ok(value.text.to_ascii_lowercase().replace('-', ":")),
            _ => Ok(value.text.clone()),
        }
    }

    /// Empty where the index does not say.
    fn sql_type(&self) -> &str {
        self.subject.facts().map_or("", |facts| &facts.sql_type)
    }

    fn misfit(&self, value: &Literal, holds: &str) -> Mistake {
        Mistake::at(value.place, format!("{:?} holds {holds}", self.field.name))
    }

    fn inexact(&self, value: &Literal, reason: &str) -> Mistake {
        let name = &self.field.name;
        let message = format!(
            "{name:?} {reason}; compute its lower case in the setting `fields`, and compare that"
        );
        Mistake::at(value.place, message)
    }
}
