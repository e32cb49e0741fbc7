//! A set of rows, made from the engine's queries with as few levels as can be. Pure.

use serde_json::{Value, json};

#[derive(Clone)]
pub(super) enum Rows {
    Matching(Value),
    /// With no parts, every row.
    InAll(Vec<Rows>),
    /// With no parts, no row.
    InAny(Vec<Rows>),
    Outside(Box<Rows>),
}

impl Rows {
    pub fn all() -> Self {
        Self::InAll(Vec::new())
    }

    pub fn none() -> Self {
        Self::InAny(Vec::new())
    }

    fn is_all(&self) -> bool {
        matches!(self, Self::InAll(parts) if parts.is_empty())
    }

    fn is_none(&self) -> bool {
        matches!(self, Self::InAny(parts) if parts.is_empty())
    }

    /// `kind` is one of the engine's queries on one field, such as `terms`.
    pub fn on_field(kind: &str, path: &str, options: Value) -> Self {
        let on_field = Value::from_iter([(path, options)]);
        Self::Matching(Value::from_iter([(kind, on_field)]))
    }

    pub fn with_a_value(path: &str) -> Self {
        Self::Matching(json!({"exists": {"field": path}}))
    }

    pub fn in_all(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for part in parts {
            match part {
                Self::InAll(inner) => flat.extend(inner),
                other if other.is_none() => return other,
                other => flat.push(other),
            }
        }
        <[Self; 1]>::try_from(flat).map_or_else(Self::InAll, |[only]| only)
    }

    pub fn in_any(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for part in parts {
            match part {
                Self::InAny(inner) => flat.extend(inner),
                other if other.is_all() => return other,
                other => flat.push(other),
            }
        }
        <[Self; 1]>::try_from(flat).map_or_else(Self::InAny, |[only]| only)
    }

    pub fn complement(self) -> Self {
        match self {
            Self::Outside(inner) => *inner,
            _ if self.is_all() => Self::none(),
            _ if self.is_none() => Self::all(),
            _ => Self::Outside(self.into()),
        }
    }

    pub fn without(self, others: Self) -> Self {
        Self::in_all([self, others.complement()])
    }

    /// The parents of these rows, which are those of the `nested` include at `path`.
    pub fn parents(self, path: &str) -> Self {
        let mut query = json!({"nested": {"path": path, "score_mode": "none"}});
        query["nested"]["query"] = self.into_query();
        Self::Matching(query)
    }

    pub fn into_query(self) -> Value {
        let mut filter = Vec::new();
        let mut must_not = Vec::new();
        let mut should = Vec::new();
        match self {
            Self::Matching(query) => return query,
            _ if self.is_all() => return json!({"match_all": {}}),
            _ if self.is_none() => return json!({"match_none": {}}),
            Self::Outside(inner) => must_not.push(inner.into_query()),
            Self::InAny(parts) => should.extend(parts.into_iter().map(Self::into_query)),
            Self::InAll(parts) => {
                for part in parts {
                    match part {
                        Self::Outside(inner) => must_not.push(inner.into_query()),
                        other => filter.push(other.into_query()),
                    }
                }
            }
        }
        let lists = [
            ("filter", filter),
            ("must_not", must_not),
            ("should", should),
        ];
        let used = lists.into_iter().filter(|(_, list)| !list.is_empty());
        Value::from_iter([("bool", Value::from_iter(used))])
    }
}
