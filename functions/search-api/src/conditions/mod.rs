//! Makes the engine's query for a condition, be it a `where`, a `filter`, a boost or a token's. Pure.
//!
//! In SQL a condition is true, false or unknown for a row, and `NOT` keeps unknown as it is. So each
//! part is asked for the rows in which it has one `Outcome`, and `NOT` asks for the other.
//!
//! `subject` finds what a name stands for, `comparison` makes the query for one field, and
//! `numbers` and `times` read its values. `rows` puts queries together. A value reaches the engine
//! as JSON, and never as query syntax.

mod comparison;
mod numbers;
mod rows;
mod subject;
mod times;

use anyhow::Result;
use freshet_shared::internal::condition::{Condition, Mistake, Name, Parsed, WrittenCondition};
use serde_json::Value;

use self::rows::Rows;
use self::subject::Level;
use crate::live_index::LiveIndex;
use crate::mapping::PropertyKind;

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    True,
    False,
}

impl Outcome {
    fn opposite(self) -> Self {
        match self {
            Self::True => Self::False,
            Self::False => Self::True,
        }
    }

    /// For a condition that is never unknown, and is true for `rows`.
    fn of_certain(self, rows: Rows) -> Rows {
        match self {
            Self::True => rows,
            Self::False => rows.complement(),
        }
    }
}

/// The query for the rows in which the condition is true.
pub(crate) fn query(index: &LiveIndex<'_>, written: &WrittenCondition) -> Result<Value> {
    let top = Level { index, path: "" };
    match rows(top, &written.condition, Outcome::True) {
        Ok(rows) => Ok(rows.into_query()),
        Err(mistake) => Err(written.error(&mistake)),
    }
}

fn rows(level: Level<'_>, condition: &Condition, wanted: Outcome) -> Parsed<Rows> {
    let of_each = |parts: &[Condition]| -> Parsed<Vec<Rows>> {
        parts.iter().map(|part| rows(level, part, wanted)).collect()
    };
    Ok(match (condition, wanted) {
        (Condition::Constant(Some(true)), _) => wanted.of_certain(Rows::all()),
        (Condition::Constant(Some(false)), _) => wanted.of_certain(Rows::none()),
        (Condition::Constant(None), _) => Rows::none(),
        (Condition::All(parts), Outcome::True) | (Condition::Any(parts), Outcome::False) => {
            Rows::in_all(of_each(parts)?)
        }
        (Condition::Any(parts), Outcome::True) | (Condition::All(parts), Outcome::False) => {
            Rows::in_any(of_each(parts)?)
        }
        (Condition::Not(inner), _) => rows(level, inner, wanted.opposite())?,
        (Condition::IsTrue(inner), _) => wanted.of_certain(rows(level, inner, Outcome::True)?),
        (Condition::Compare(name, comparison), _) => {
            comparison::rows(level, name, comparison, wanted)?
        }
        (Condition::IsNull(name), _) => {
            wanted.of_certain(level.subject(name)?.not_null()?.complement())
        }
        (Condition::Exists(name, inner), _) => {
            wanted.of_certain(exists(level, name, inner.as_deref())?)
        }
    })
}

fn exists(level: Level<'_>, name: &Name, condition: Option<&Condition>) -> Parsed<Rows> {
    let child = level.subject(name)?;
    let Some(condition) = condition else {
        return child.with_any_value();
    };
    if level.index.mapping().kind_of(&child.path) != Some(PropertyKind::Nested) {
        return Err(Mistake::at(
            name.place,
            format!(
                "{:?} is no include that is nested, so the index cannot tell its rows apart; set nested = true \
                 on the include, or compare a field of any row by its dotted path",
                child.path
            ),
        ));
    }
    let inside = Level {
        index: level.index,
        path: &child.path,
    };
    Ok(child.on_its_level(rows(inside, condition, Outcome::True)?))
}
