//! The difference between two sets of typed fields. Pure.

use std::collections::BTreeMap;

/// The type of each field, by its name.
pub(crate) type TypesByName = BTreeMap<String, String>;

/// The names that differ, each list sorted. A renamed field counts as dropped and added.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct SchemaDiff {
    /// Only in the later schema.
    pub added: Vec<String>,
    /// Only in the earlier schema.
    pub dropped: Vec<String>,
    /// In both, with different types.
    pub retyped: Vec<String>,
}

impl SchemaDiff {
    pub(crate) fn between(earlier: &TypesByName, later: &TypesByName) -> Self {
        let mut diff = Self::default();
        for (name, later_type) in later {
            match earlier.get(name) {
                None => diff.added.push(name.clone()),
                Some(earlier_type) if earlier_type != later_type => diff.retyped.push(name.clone()),
                Some(_) => {}
            }
        }
        diff.dropped = earlier
            .keys()
            .filter(|name| !later.contains_key(*name))
            .cloned()
            .collect();
        diff
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn schemas() -> impl Strategy<Value = TypesByName> {
        prop::collection::btree_map("[a-e]", "int4|text", 0..5)
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn applying_the_difference_gives_the_later_schema(earlier in schemas(), later in schemas()) {
            let diff = SchemaDiff::between(&earlier, &later);
            let mut changed = earlier.clone();
            for name in &diff.dropped {
                prop_assert!(changed.remove(name).is_some());
            }
            for name in &diff.added {
                prop_assert!(changed.insert(name.clone(), later[name].clone()).is_none());
            }
            for name in &diff.retyped {
                let before = changed.insert(name.clone(), later[name].clone());
                prop_assert!(before.is_some_and(|before| before != later[name]));
            }
            prop_assert_eq!(changed, later);
        }
    }
}
