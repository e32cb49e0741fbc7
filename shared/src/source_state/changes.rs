//! The differences between two states of a source that a document could show. Pure.

use super::{ColumnState, RelationState, SourceState, StoredState};

/// The change that stands for any gap in capture. The log has a cause of its own to put in its place.
pub const UNSEEN_WRITES: &str = "writes went unseen until the triggers were renewed";

/// The smallest step that makes an index right again. A later one also does what an earlier does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    /// In place.
    Reprocess,
    /// A reprocess, unless the source has lost so many rows that a refresh would not be promoted.
    ReprocessUnlessSmaller,
    /// A new index.
    Refresh,
}

/// One reason why an index is outdated.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SourceChange {
    /// For people.
    pub what: String,
    /// What it takes.
    pub remedy: Remedy,
}

#[derive(Default)]
struct Changes(Vec<SourceChange>);

impl StoredState {
    /// Empty if the index is as right under `now` as it was before.
    pub fn changes_until(&self, now: &SourceState) -> Vec<SourceChange> {
        let then = &self.state;
        let mut changes = Changes::default();
        if now.was_restored_since(then) {
            changes.add(
                Remedy::ReprocessUnlessSmaller,
                "the database was restored".into(),
            );
        } else if !now.was_only_upgraded_since(then) {
            changes.add_of_relations(then, now);
            changes.add_of_functions(then, now);
        }
        if then.query != now.query {
            // A change of the columns changes the query too, and says more.
            let what = match changes.0.last() {
                Some(explained) => explained.what.clone(),
                None => "the settings changed".into(),
            };
            changes.add(Remedy::ReprocessUnlessSmaller, what);
        } else if self.written_by.as_ref() != Some(&now.query) {
            changes.add(
                Remedy::Reprocess,
                "some documents were made under other settings or columns".into(),
            );
        }
        if then.trigger_gaps != now.trigger_gaps {
            changes.add(Remedy::Reprocess, UNSEEN_WRITES.into());
        }
        if then.key != now.key {
            changes.add(Remedy::Refresh, "the key changed".into());
        }
        if then.definition != now.definition {
            changes.add(Remedy::Refresh, "the index needs another mapping".into());
        }
        changes.0
    }

    /// Whether all that the index lacks is what was written to tables before they had triggers.
    pub fn lacks_only_unseen_writes(&self, now: &SourceState) -> bool {
        let mut caught_up = self.clone();
        caught_up.state.trigger_gaps = now.trigger_gaps;
        for relation in &mut caught_up.state.relations {
            if let Some(later) = now.relations.iter().find(|later| later.oid == relation.oid) {
                relation.descendants.clone_from(&later.descendants);
            }
        }
        self.state.trigger_gaps != now.trigger_gaps && caught_up.changes_until(now).is_empty()
    }
}

impl Changes {
    fn add(&mut self, remedy: Remedy, what: String) {
        match self.0.iter_mut().find(|change| change.what == what) {
            Some(known) => known.remedy = known.remedy.max(remedy),
            None => self.0.push(SourceChange { what, remedy }),
        }
    }

    fn add_of_relations(&mut self, then: &SourceState, now: &SourceState) {
        for relation in &now.relations {
            let name = &relation.name;
            let earlier = then
                .relations
                .iter()
                .find(|earlier| earlier.oid == relation.oid);
            let is_new_source = relation.oid == now.table && now.table != then.table;
            match earlier {
                // Another table may have other keys for the same rows, so searches keep the old
                // index until the new one is whole.
                _ if is_new_source && !relation.is_view => {
                    self.add(
                        Remedy::Refresh,
                        format!("{name} is no longer the table that the index was built from"),
                    );
                }
                _ if is_new_source => self.add(
                    Remedy::ReprocessUnlessSmaller,
                    format!("the view {name} was made again"),
                ),
                None => self.add(
                    Remedy::ReprocessUnlessSmaller,
                    format!("{name} is new among the tables that are read"),
                ),
                Some(earlier) => {
                    self.add_of_relation(earlier, relation);
                    self.add_of_columns(earlier, relation, now);
                }
            }
        }
    }

    fn add_of_relation(&mut self, then: &RelationState, now: &RelationState) {
        let name = &now.name;
        if then.definition != now.definition {
            let part = if now.is_view { "query" } else { "policies" };
            self.add(
                Remedy::ReprocessUnlessSmaller,
                format!("the {part} of {name} may have changed"),
            );
        }
        if then.contents != now.contents {
            self.add(
                Remedy::ReprocessUnlessSmaller,
                format!("the materialized view {name} was refreshed"),
            );
        }
        if then.descendants != now.descendants {
            self.add(
                Remedy::Reprocess,
                format!("a partition or a child of {name} was attached, detached or dropped"),
            );
        }
    }

    fn add_of_columns(&mut self, then: &RelationState, now: &RelationState, source: &SourceState) {
        let mut add = |column: &str, what: &str| {
            self.add(
                Remedy::Reprocess,
                format!("the column {column:?} of {} {what}", now.name),
            );
        };
        let was_rewritten = then.storage != now.storage;
        // A view shows no column that came after it, and keeps one that is renamed.
        let may_show_others = !now.is_under_a_view && !then.is_under_a_view;
        for (name, column) in &now.columns {
            // To fixed fields, a column of NULLs is the same as none.
            let shows_nothing = source.has_fixed_fields && !column.has_default && !was_rewritten;
            match then.columns.get(name) {
                None if may_show_others && !shows_nothing => add(name, "was added"),
                None => {}
                Some(earlier) => {
                    if let Some(what) = column_change(earlier, column) {
                        add(name, what);
                    } else if was_rewritten && may_have_been_converted(earlier, column) {
                        add(name, "was rewritten");
                    }
                }
            }
        }
        for name in then.columns.keys() {
            if may_show_others && !now.columns.contains_key(name) {
                add(name, "is no longer read");
            }
        }
    }

    fn add_of_functions(&mut self, then: &SourceState, now: &SourceState) {
        for (name, version) in &now.functions {
            if then
                .functions
                .get(name)
                .is_some_and(|earlier| earlier != version)
            {
                self.add(
                    Remedy::ReprocessUnlessSmaller,
                    format!("the function {name} was replaced"),
                );
            }
        }
    }
}

fn column_change(then: &ColumnState, now: &ColumnState) -> Option<&'static str> {
    // A new label is in no row yet.
    let has_renamed_label = then
        .labels
        .iter()
        .any(|(oid, version)| now.labels.get(oid) != Some(version));
    if then.number != now.number {
        Some("was replaced")
    } else if then.sql_type != now.sql_type {
        Some("has another type")
    } else if has_renamed_label {
        Some("has a renamed label")
    } else if then.is_generated && now.is_generated && then.default != now.default {
        Some("is computed in another way")
    } else {
        None
    }
}

/// `VACUUM FULL` also changes the version of a column that was added with a default.
fn may_have_been_converted(then: &ColumnState, now: &ColumnState) -> bool {
    let has_the_same_default = now.default != 0 && now.default == then.default;
    then.version != now.version && !has_the_same_default
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    type Edit = fn(&mut SourceState);

    fn state() -> SourceState {
        let column = ColumnState {
            labels: [("1".into(), "few".into())].into(),
            ..ColumnState::default()
        };
        let relation = RelationState {
            oid: 1,
            columns: [("n".into(), column)].into(),
            ..RelationState::default()
        };
        SourceState {
            table: 1,
            relations: vec![relation],
            ..SourceState::default()
        }
    }

    fn column(state: &mut SourceState) -> &mut ColumnState {
        state.relations[0].columns.get_mut("n").unwrap()
    }

    const EDITS: [(Edit, Option<Remedy>); 11] = [
        (|state| state.relations[0].name += "renamed", None),
        (|state| state.relations[0].storage += "vacuumed", None),
        (
            |state| drop(column(state).labels.insert("2".into(), "new".into())),
            None,
        ),
        (
            |state| drop(column(state).labels.insert("1".into(), "renamed".into())),
            Some(Remedy::Reprocess),
        ),
        (|state| column(state).number += 1, Some(Remedy::Reprocess)),
        (
            |state| state.relations[0].descendants += "attached",
            Some(Remedy::Reprocess),
        ),
        (|state| state.trigger_gaps += 1, Some(Remedy::Reprocess)),
        (
            |state| state.query += "filter",
            Some(Remedy::ReprocessUnlessSmaller),
        ),
        (
            |state| state.database += "restored",
            Some(Remedy::ReprocessUnlessSmaller),
        ),
        (|state| state.definition += "field", Some(Remedy::Refresh)),
        (|state| state.key += "other", Some(Remedy::Refresh)),
    ];

    fn remedy(then: SourceState, now: &SourceState) -> Option<Remedy> {
        StoredState::new(then)
            .changes_until(now)
            .iter()
            .map(|change| change.remedy)
            .max()
    }

    #[test]
    fn a_column_counts_as_rewritten_only_if_both_it_and_the_files_changed() {
        let mut now = state();
        column(&mut now).version += "altered";
        assert_eq!(remedy(state(), &now), None);
        now.relations[0].storage += "rewritten";
        assert_eq!(remedy(state(), &now), Some(Remedy::Reprocess));
    }

    #[test]
    fn an_upgrade_changes_nothing_unless_the_contents_differ_or_are_unknown() {
        for (portable_then, portable_now, wanted) in [
            ("same", "same", None),
            ("same", "other", Some(Remedy::Reprocess)),
            ("", "", Some(Remedy::Reprocess)),
        ] {
            let mut then = state();
            then.server_version = "15".into();
            then.portable = portable_then.into();
            let mut now = state();
            now.server_version = "18".into();
            now.portable = portable_now.into();
            column(&mut now)
                .labels
                .insert("1".into(), "written anew".into());
            assert_eq!(remedy(then, &now), wanted);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn several_changes_take_the_largest_of_their_steps_and_a_reprocess_leaves_only_a_refresh(
            chosen in prop::collection::vec(0..EDITS.len(), 0..5),
        ) {
            let mut now = state();
            chosen.iter().for_each(|position| EDITS[*position].0(&mut now));
            let largest = chosen.iter().filter_map(|position| EDITS[*position].1).max();
            prop_assert_eq!(remedy(state(), &now), largest);

            let left = remedy(now.after_reprocessing(&state()), &now);
            prop_assert_eq!(left, largest.filter(|remedy| *remedy == Remedy::Refresh));
        }
    }
}
