//! How the parts of a condition follow one another. `depth` counts the brackets and `NOT`s around.
//! Pure.

use std::ops::Bound;

use winnow::Parser;
use winnow::combinator::{alt, eof, opt, preceded, separated};

use super::tokens::{Mistake, Parsed, keyword, literal, name, place_of, sign, spaces};
use super::{Comparison, Condition, Literal, LiteralKind, MAX_BRACKETS, Name};

#[derive(Clone, Copy)]
enum Operator {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

pub(super) fn whole(input: &mut &str) -> Parsed<Condition> {
    spaces(input)?;
    let condition = alternatives(input, 0)?;
    let expected =
        "expected AND, OR or the end; a comparison has one field and a value, as in price >= 5";
    Mistake::unless(expected, eof).parse_next(input)?;
    Ok(condition)
}

fn alternatives(input: &mut &str, depth: usize) -> Parsed<Condition> {
    let factor = |input: &mut &str| factor(input, depth);
    let conjunction = separated(1.., factor, keyword("and")).map(Condition::all);
    let mut disjunction = separated(1.., conjunction, keyword("or")).map(Condition::any);
    disjunction.parse_next(input)
}

fn factor(input: &mut &str, depth: usize) -> Parsed<Condition> {
    if depth > MAX_BRACKETS {
        let message =
            format!("brackets and NOT lie too deep here, and the limit is {MAX_BRACKETS}");
        return Err(Mistake::at(place_of(input), message));
    }
    if opt(keyword("not")).parse_next(input)?.is_some() {
        return Ok(factor(input, depth + 1)?.negated());
    }
    if let Some(inner) = in_brackets(input, depth)? {
        let test = |input: &mut &str| truth_test(input, &inner);
        let tested = opt(preceded(keyword("is"), test)).parse_next(input)?;
        return Ok(tested.unwrap_or(inner));
    }
    if opt(keyword("exists")).parse_next(input)?.is_some() {
        let expected = "expected an include, as in EXISTS comments (author_id = 1)";
        let child = Mistake::unless(expected, name).parse_next(input)?;
        let inner = in_brackets(input, depth)?;
        return Ok(Condition::Exists(child, inner.map(Box::new)));
    }
    let expected = "expected a field's name, NOT, EXISTS or a bracket";
    Mistake::unless(expected, alt((value_first, field_first))).parse_next(input)
}

fn in_brackets(input: &mut &str, depth: usize) -> Parsed<Option<Condition>> {
    if opt(sign("(")).parse_next(input)?.is_none() {
        return Ok(None);
    }
    let inner = alternatives(input, depth + 1)?;
    Mistake::unless("expected AND, OR or )", sign(")")).parse_next(input)?;
    Ok(Some(inner))
}

/// `5 < price`, `'vip' = ANY (tags)`, or `TRUE` alone.
fn value_first(input: &mut &str) -> Parsed<Condition> {
    let value = literal(input)?;
    let Some(operator) = opt(operator).parse_next(input)? else {
        return match value.kind {
            LiteralKind::Boolean => Ok(Condition::Constant(Some(value.text == "true"))),
            LiteralKind::Null => Ok(Condition::Constant(None)),
            _ => Err(Mistake::at(
                value.place,
                "a value is no condition; compare a field with it, and put a field's name in double quotes",
            )),
        };
    };
    let any_item = (keyword("any"), sign("("), name, sign(")")).map(|(_, _, name, _)| name);
    let expected = "expected a field's name; write TRUE for a condition that always holds";
    let field = Mistake::unless(expected, alt((any_item, name))).parse_next(input)?;
    Ok(operator.mirrored().compare(field, value))
}

fn field_first(input: &mut &str) -> Parsed<Condition> {
    let field = name(input)?;
    if input.starts_with('(') {
        return Err(Mistake::at(
            field.place,
            "the index cannot call a function; compute the value in the setting `fields`, and name that",
        ));
    }
    if let Some(operator) = opt(operator).parse_next(input)? {
        return Ok(operator.compare(field, value(input)?));
    }
    if opt(keyword("is")).parse_next(input)?.is_some() {
        return after_is(input, field);
    }
    let has_not = opt(keyword("not")).parse_next(input)?.is_some();
    let place = place_of(input);
    let pattern = alt((
        keyword("like"),
        keyword("ilike"),
        keyword("similar"),
        sign("~"),
        sign("!~"),
    ));
    if opt(pattern).parse_next(input)?.is_some() {
        return Err(Mistake::at(
            place,
            "the index cannot match a pattern exactly; search with q and in, or compare whole values",
        ));
    }
    let condition = if opt(keyword("in")).parse_next(input)?.is_some() {
        Condition::Compare(field, Comparison::OneOf(list(input)?))
    } else if opt(keyword("between")).parse_next(input)?.is_some() {
        between(input, field)?
    } else if has_not {
        return Err(Mistake::at(place, "expected IN or BETWEEN"));
    } else {
        is_true(field)
    };
    Ok(if has_not {
        condition.negated()
    } else {
        condition
    })
}

/// What a field's name alone stands for.
fn is_true(field: Name) -> Condition {
    let mut value = Literal::new(LiteralKind::Boolean, "true");
    value.place = field.place;
    Operator::Equal.compare(field, value)
}

fn after_is(input: &mut &str, field: Name) -> Parsed<Condition> {
    let after_is = *input;
    let has_not = opt(keyword("not")).parse_next(input)?.is_some();
    let condition = if opt(keyword("null")).parse_next(input)?.is_some() {
        Condition::IsNull(field)
    } else if opt((keyword("distinct"), keyword("from")))
        .parse_next(input)?
        .is_some()
    {
        match value(input)? {
            value if value.kind == LiteralKind::Null => Condition::IsNull(field).negated(),
            value => Operator::Equal.compare(field, value).is_not_true(),
        }
    } else {
        *input = after_is;
        let test = |input: &mut &str| truth_test(input, &is_true(field.clone()));
        let expected = "expected NULL, TRUE, FALSE or DISTINCT FROM";
        return Mistake::unless(expected, test).parse_next(input);
    };
    Ok(if has_not {
        condition.negated()
    } else {
        condition
    })
}

/// What follows `IS` in `IS NOT FALSE` and its like.
fn truth_test(input: &mut &str, tested: &Condition) -> Parsed<Condition> {
    let has_not = opt(keyword("not")).parse_next(input)?.is_some();
    let wanted = alt((
        keyword("true").map(|()| tested.clone()),
        keyword("false").map(|()| tested.clone().negated()),
    ))
    .parse_next(input)?;
    let condition = Condition::IsTrue(wanted.into());
    Ok(if has_not {
        condition.negated()
    } else {
        condition
    })
}

fn list(input: &mut &str) -> Parsed<Vec<Literal>> {
    Mistake::unless("expected values in brackets, as in IN (1, 2)", sign("(")).parse_next(input)?;
    let values = separated(1.., value, sign(",")).parse_next(input)?;
    Mistake::unless("expected a comma or )", sign(")")).parse_next(input)?;
    Ok(values)
}

fn between(input: &mut &str, field: Name) -> Parsed<Condition> {
    let lowest = value(input)?;
    Mistake::unless("expected AND", keyword("and")).parse_next(input)?;
    let highest = value(input)?;
    if [lowest.kind, highest.kind].contains(&LiteralKind::Null) {
        return Ok(Condition::all(vec![
            Operator::AtLeast.compare(field.clone(), lowest),
            Operator::AtMost.compare(field, highest),
        ]));
    }
    let within = Comparison::Within {
        lower: Bound::Included(lowest),
        upper: Bound::Included(highest),
    };
    Ok(Condition::Compare(field, within))
}

fn value(input: &mut &str) -> Parsed<Literal> {
    let expected =
        "expected a value: text or a date in single quotes, a number, TRUE, FALSE or NULL";
    Mistake::unless(expected, literal).parse_next(input)
}

fn operator(input: &mut &str) -> Parsed<Operator> {
    alt((
        sign("<=").value(Operator::AtMost),
        sign(">=").value(Operator::AtLeast),
        sign("<>").value(Operator::Unequal),
        sign("!=").value(Operator::Unequal),
        sign("<").value(Operator::Less),
        sign(">").value(Operator::Greater),
        sign("=").value(Operator::Equal),
    ))
    .parse_next(input)
}

impl Operator {
    /// For the two sides the other way round.
    fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Greater => Self::Less,
            Self::AtLeast => Self::AtMost,
            Self::Equal | Self::Unequal => self,
        }
    }

    fn compare(self, field: Name, value: Literal) -> Condition {
        use Bound::{Excluded, Included, Unbounded};
        let within = |lower, upper| Comparison::Within { lower, upper };
        let comparison = match self {
            // Any comparison with NULL is unknown, as this one is.
            _ if value.kind == LiteralKind::Null => Comparison::OneOf(vec![value]),
            Self::Equal => Comparison::OneOf(vec![value]),
            Self::Unequal => Comparison::Differs(value),
            Self::Less => within(Unbounded, Excluded(value)),
            Self::AtMost => within(Unbounded, Included(value)),
            Self::Greater => within(Excluded(value), Unbounded),
            Self::AtLeast => within(Included(value), Unbounded),
        };
        Condition::Compare(field, comparison)
    }
}
