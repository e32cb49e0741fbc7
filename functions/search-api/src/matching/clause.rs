//! A part of the engine's query, which knows how many clauses it counts as. Pure.

use serde::Serialize;
use serde_json::{Value, json};

#[derive(Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Clause {
    Bool(Bool),
    DisMax {
        queries: Vec<Clause>,
        /// The share of their scores that all but the best add.
        tie_breaker: f64,
    },
    ConstantScore {
        filter: Box<Clause>,
        boost: f64,
    },
    MatchNone {},
    /// One that holds no other.
    #[serde(untagged)]
    Leaf(Value),
}

#[derive(Clone, Default, Serialize)]
pub(super) struct Bool {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub must: Vec<Clause>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub should: Vec<Clause>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub filter: Vec<Clause>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub must_not: Vec<Clause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub boost: Option<f64>,
}

impl Clause {
    /// `kind` is one of the engine's queries on one field, such as `term`.
    pub fn on_field(kind: &str, field: &str, options: impl Serialize) -> Self {
        Self::Leaf(json!({kind: {field: options}}))
    }

    /// The rows that match any clause, with the sum of their scores.
    pub fn sum_of(should: Vec<Self>) -> Self {
        if should.is_empty() {
            return Self::MatchNone {};
        }
        Self::Bool(Bool {
            should,
            ..Bool::default()
        })
    }

    /// The rows that match any clause, with the highest of their scores.
    pub fn best_of(mut queries: Vec<Self>) -> Self {
        match queries.len() {
            0 => Self::MatchNone {},
            1 => queries.remove(0),
            _ => Self::DisMax {
                queries,
                tie_breaker: 0.0,
            },
        }
    }

    /// The same rows, each with this score.
    pub fn fixed(self, score: f64) -> Self {
        Self::ConstantScore {
            filter: self.into(),
            boost: score,
        }
    }

    /// The same rows, with a share of their scores.
    pub fn scaled(self, share: f64) -> Self {
        let mut parts = match self {
            Self::Bool(parts) => parts,
            other => Bool {
                must: vec![other],
                ..Bool::default()
            },
        };
        parts.boost = Some(share * parts.boost.unwrap_or(1.0));
        Self::Bool(parts)
    }

    /// The same rows, and a higher score for those that match `bonus` too.
    pub fn with_bonus(self, bonus: Self) -> Self {
        Self::Bool(Bool {
            must: vec![self],
            should: vec![bonus],
            ..Bool::default()
        })
    }

    /// As the engine counts against its limit, before it has looked for any similar words.
    pub fn count(&self) -> usize {
        match self {
            Self::Bool(parts) => {
                let lists = [&parts.must, &parts.should, &parts.filter, &parts.must_not];
                lists.into_iter().flatten().map(Self::count).sum()
            }
            Self::DisMax { queries, .. } => queries.iter().map(Self::count).sum(),
            Self::ConstantScore { filter, .. } => filter.count(),
            Self::MatchNone {} => 1,
            Self::Leaf(json) => json["multi_match"]["fields"].as_array().map_or(1, Vec::len),
        }
    }
}
