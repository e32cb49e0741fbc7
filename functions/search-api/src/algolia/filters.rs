//! Turns Algolia's `filters`, `facetFilters` and `numericFilters` into conditions. Pure.
//!
//! Unlike in SQL, `NOT` there also keeps the rows that have no value.

use std::ops::Bound::{Excluded, Included, Unbounded};

use anyhow::Result;
use freshet_shared::internal::condition::{
    Comparison, Condition, Literal, LiteralKind, MAX_BRACKETS, Mistake, Name, Parsed, Place,
    WrittenCondition,
};
use freshet_shared::usage;
use serde_json::Value;
use winnow::Parser;
use winnow::ascii::multispace0;
use winnow::combinator::{alt, delimited, eof, opt, preceded, repeat, separated, terminated};
use winnow::token::{any, none_of, take_till};

const OPERATORS: [&str; 6] = ["<=", ">=", "!=", "<", ">", "="];

/// As in `brand:"Tin works" AND (price < 5 OR price:10 TO 20) AND NOT sold:true`.
pub(super) fn of_filters(text: &str) -> Result<WrittenCondition> {
    WrittenCondition::parse_with("filters", text, |input| {
        let condition =
            preceded(multispace0, |input: &mut &str| conjunction(input, 0)).parse_next(input)?;
        Mistake::unless(
            "expected AND, OR or the end; put a value with spaces in quotes",
            eof,
        )
        .parse_next(input)?;
        Ok(condition)
    })
}

/// Each is `attribute:value`, or `attribute:-value` to exclude it.
pub(super) fn of_facet_filters(filters: &Value) -> Result<WrittenCondition> {
    of_lists("facetFilters", filters, |text| {
        let (attribute, value) = text.split_once(':')?;
        Some(match value.strip_prefix('-') {
            Some(excluded) => has_value(attribute, unescaped(excluded)).is_not_true(),
            None => has_value(attribute, unescaped(value)),
        })
    })
}

/// Each is `attribute>=5` or the like, or `attribute:1 TO 5`.
pub(super) fn of_numeric_filters(filters: &Value) -> Result<WrittenCondition> {
    of_lists("numericFilters", filters, |text| {
        let (attribute, rest) = text.split_at(text.find(['<', '>', '!', '=', ':'])?);
        let attribute = Name::exact(attribute.trim());
        if let Some(range) = rest.strip_prefix(':') {
            let (lowest, highest) = range.split_once(" TO ")?;
            return Some(between(attribute, lowest, highest));
        }
        let operator = OPERATORS
            .into_iter()
            .find(|operator| rest.starts_with(operator))?;
        Some(compare(attribute, operator, &rest[operator.len()..]))
    })
}

/// A row must meet every entry, and one part of an entry that is itself a list.
fn of_lists(
    label: &str,
    filters: &Value,
    read: fn(&str) -> Option<Condition>,
) -> Result<WrittenCondition> {
    let mut entries = Vec::new();
    for entry in as_list(filters) {
        let mut parts = Vec::new();
        for part in as_list(entry).iter().filter(|part| *part != "") {
            let condition = part.as_str().and_then(read);
            parts.push(condition.ok_or_else(|| {
                usage!(
                    "{label} holds {:.100}; write each like \"brand:Tinworks\" or \"price>=5\"",
                    part.to_string()
                )
            })?);
        }
        if !parts.is_empty() {
            entries.push(any_of(parts));
        }
    }
    WrittenCondition::of_parts(label, Condition::all(entries))
}

fn as_list(value: &Value) -> &[Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The values of one field become one comparison, so that any number of boxes can be ticked.
fn any_of(parts: Vec<Condition>) -> Condition {
    let mut merged: Vec<Condition> = Vec::new();
    for part in parts {
        match (merged.last_mut(), part) {
            (
                Some(Condition::Compare(name, Comparison::OneOf(values))),
                Condition::Compare(next, Comparison::OneOf(more)),
            ) if name.as_written == next.as_written => {
                values.extend(more);
            }
            (_, other) => merged.push(other),
        }
    }
    Condition::any(merged)
}

fn unescaped(value: &str) -> &str {
    value
        .strip_prefix('\\')
        .filter(|rest| rest.starts_with('-'))
        .unwrap_or(value)
}

fn has_value(attribute: &str, value: &str) -> Condition {
    Condition::Compare(
        Name::exact(attribute),
        Comparison::OneOf(vec![Literal::new(LiteralKind::Text, value)]),
    )
}

/// As if it were quoted, so that it takes the type of a `real` too.
fn number(text: &str) -> Literal {
    Literal::new(LiteralKind::Text, text.trim())
}

fn between(attribute: Name, lowest: &str, highest: &str) -> Condition {
    let within = Comparison::Within {
        lower: Included(number(lowest)),
        upper: Included(number(highest)),
    };
    Condition::Compare(attribute, within)
}

fn compare(attribute: Name, operator: &str, value: &str) -> Condition {
    let value = number(value);
    let within = |lower, upper| Comparison::Within { lower, upper };
    let comparison = match operator {
        "<" => within(Unbounded, Excluded(value)),
        "<=" => within(Unbounded, Included(value)),
        ">" => within(Excluded(value), Unbounded),
        ">=" => within(Included(value), Unbounded),
        "!=" => Comparison::Differs(value),
        _ => Comparison::OneOf(vec![value]),
    };
    Condition::Compare(attribute, comparison)
}

/// Algolia takes only `AND`s of `OR`s, so `OR` binds first here.
fn conjunction(input: &mut &str, depth: usize) -> Parsed<Condition> {
    let factor = |input: &mut &str| factor(input, depth);
    let disjunction = separated(1.., factor, keyword("OR")).map(any_of);
    separated(1.., disjunction, keyword("AND"))
        .map(Condition::all)
        .parse_next(input)
}

fn factor(input: &mut &str, depth: usize) -> Parsed<Condition> {
    let place = Place(input.len());
    if depth > MAX_BRACKETS {
        return Err(Mistake::at(
            place,
            format!("brackets and NOT lie too deep here, and the limit is {MAX_BRACKETS}"),
        ));
    }
    if opt(keyword("NOT")).parse_next(input)?.is_some() {
        return Ok(factor(input, depth + 1)?.is_not_true());
    }
    if opt(sign("(")).parse_next(input)?.is_some() {
        let inner = conjunction(input, depth + 1)?;
        Mistake::unless("expected AND, OR or )", sign(")")).parse_next(input)?;
        return Ok(inner);
    }
    let expected = "expected attribute:value, attribute:1 TO 5, or a comparison such as price < 5";
    let mut condition = Mistake::unless(expected, comparison).parse_next(input)?;
    if let Condition::Compare(name, _) = &mut condition {
        name.place = place;
    }
    Ok(condition)
}

fn comparison(input: &mut &str) -> Parsed<Condition> {
    let attribute = text(input, |letter| ":<>=!".contains(letter))?;
    let value = |input: &mut &str| text(input, |_| false);
    if opt(sign(":")).parse_next(input)?.is_none() {
        let operator = terminated(alt(OPERATORS), multispace0).parse_next(input)?;
        return Ok(compare(Name::exact(&attribute), operator, &value(input)?));
    }
    let first = value(input)?;
    Ok(
        match opt(preceded(keyword("TO"), value)).parse_next(input)? {
            Some(highest) => between(Name::exact(&attribute), &first, &highest),
            None => has_value(&attribute, &first),
        },
    )
}

/// In quotes, or up to a space, a bracket or a letter that ends it.
fn text(input: &mut &str, is_end: fn(char) -> bool) -> Parsed<String> {
    let in_quotes = |quote: char| {
        let letter = alt((preceded('\\', any), none_of([quote, '\\'])));
        delimited(quote, repeat(0.., letter), quote)
    };
    let ends_word =
        |letter: char| letter.is_whitespace() || "()\"".contains(letter) || is_end(letter);
    let bare = take_till(1.., ends_word).map(String::from);
    terminated(alt((in_quotes('"'), in_quotes('\''), bare)), multispace0).parse_next(input)
}

fn sign<'a>(text: &'static str) -> impl Parser<&'a str, (), Mistake> {
    (text, multispace0).void()
}

fn keyword<'a>(wanted: &'static str) -> impl Parser<&'a str, (), Mistake> {
    let word = take_till(1.., |letter: char| {
        letter.is_whitespace() || "(\"'".contains(letter)
    });
    (word.verify(move |found: &str| found == wanted), multispace0).void()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Its form, without the places.
    fn form(written: Result<WrittenCondition>) -> String {
        let mut text = format!("{:?}", written.unwrap().condition);
        while let Some(start) = text.find("Place(") {
            let length = text[start..].find(')').unwrap();
            text.replace_range(start..=start + length, "");
        }
        text
    }

    #[test]
    fn each_spelling_means_its_sql() {
        for (algolia, sql) in [
            (
                of_filters("a:x OR a:'y z' AND NOT(b:\"q\\\"\")"),
                "a IN ('x', 'y z') AND (b = 'q\"') IS NOT TRUE",
            ),
            (
                of_filters(" (n >= -1.5 OR n:1 TO 2) AND \"a b\":ORE "),
                "(n >= '-1.5' OR n BETWEEN '1' AND '2') AND \"a b\" = 'ORE'",
            ),
            (
                of_facet_filters(&json!([["a:x: y", "a:\\-1"], "b:-z", []])),
                "a IN ('x: y', '-1') AND (b = 'z') IS NOT TRUE",
            ),
            (
                of_numeric_filters(&json!(["n<=5", ["m=1", "m!=2"]])),
                "n <= '5' AND (m = '1' OR m <> '2')",
            ),
        ] {
            assert_eq!(form(algolia), form(WrittenCondition::parse("where", sql)));
        }
        for wrong in ["a", "a:x y", "(a:x", "a:x AND", &"(".repeat(10_000)] {
            assert!(
                of_filters(wrong)
                    .unwrap_err()
                    .to_string()
                    .contains("at character"),
                "{wrong:.9}"
            );
        }
    }
}
