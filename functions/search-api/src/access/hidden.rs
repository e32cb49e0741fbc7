//! The fields that a caller may neither see nor ask about. Pure.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::mapping::is_within;
use crate::projection::remove;

static NONE: HiddenFields = HiddenFields(BTreeSet::new());

/// Dotted paths. Each also hides what lies inside it.
#[derive(Debug, Default)]
pub(crate) struct HiddenFields(BTreeSet<String>);

impl<'a> FromIterator<&'a String> for HiddenFields {
    fn from_iter<Paths: IntoIterator<Item = &'a String>>(paths: Paths) -> Self {
        Self(paths.into_iter().cloned().collect())
    }
}

impl HiddenFields {
    pub fn none() -> &'static Self {
        &NONE
    }

    pub fn add(&mut self, path: &str) {
        self.0.insert(path.into());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether all that is at this path is hidden.
    pub fn covers(&self, path: &str) -> bool {
        self.0.iter().any(|hidden| is_within(path, hidden))
    }

    /// Whether the field's values can tell anything of a hidden one. A path into JSON has all the
    /// values inside it, and freshet's own fields have copies of others.
    pub fn reveals_any(&self, path: &str) -> bool {
        if self.is_empty() {
            return false;
        }
        let is_a_copy = is_within(path, "freshet") && path != "freshet.identifier";
        // The engine reads it as a pattern in some queries.
        let may_be_a_pattern = path.contains('*');
        let whole = path.strip_suffix(".keyword").unwrap_or(path);
        let holds_one = self.0.iter().any(|hidden| is_within(hidden, whole));
        is_a_copy || may_be_a_pattern || holds_one || self.covers(path)
    }

    pub fn remove_from(&self, document: &mut Value) {
        for path in &self.0 {
            remove(document, path);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_path_hides_what_is_in_it_and_all_that_has_its_values() {
        let hidden = HiddenFields::from_iter(&["cost".to_owned(), "parts.price.net".to_owned()]);
        for path in [
            "cost",
            "cost.keyword",
            "parts.price",
            "parts.price.keyword",
            "freshet.paths.x",
            "co*",
        ] {
            assert!(hidden.reveals_any(path), "{path}");
        }
        for path in [
            "costume",
            "parts.name",
            "parts.price.gross",
            "freshet.identifier",
        ] {
            assert!(!hidden.reveals_any(path), "{path}");
        }
        let mut document = json!({"cost": 1, "costume": 2, "parts": [{"price": {"net": 3, "gross": 4}}, {"price.net": 5}]});
        hidden.remove_from(&mut document);
        assert_eq!(
            document,
            json!({"costume": 2, "parts": [{"price": {"gross": 4}}, {}]})
        );
    }
}
