//! The URLs or prefixes of a batch of messages, and who asked for each. Pure.

use std::collections::{BTreeMap, HashMap, HashSet};

/// A message, and the document for which it asks for an item.
struct Asker {
    /// In the batch.
    position: usize,
    /// `None` for a whole collection.
    identifier: Option<String>,
}

#[derive(Default)]
pub(crate) struct Batch {
    /// Each once. A document's stand together, so that each request finishes some documents.
    items: Vec<String>,
    askers: HashMap<String, Vec<Asker>>,
}

impl Batch {
    pub fn add(&mut self, position: usize, identifier: Option<&String>, items: Vec<String>) {
        for item in items {
            let askers = self.askers.entry(item.clone()).or_default();
            if askers.is_empty() {
                self.items.push(item);
            }
            askers.push(Asker {
                position,
                identifier: identifier.cloned(),
            });
        }
    }

    pub fn items(&self) -> Vec<&String> {
        self.items.iter().collect()
    }

    /// By the position of each message that asks for one of `items`, its identifiers that do.
    pub fn askers_of(&self, items: &[&String]) -> BTreeMap<usize, Vec<String>> {
        let mut by_position: BTreeMap<usize, Vec<String>> = BTreeMap::new();
        let mut seen = HashSet::new();
        for asker in items.iter().flat_map(|item| &self.askers[*item]) {
            let identifiers = by_position.entry(asker.position).or_default();
            if seen.insert((asker.position, &asker.identifier)) {
                identifiers.extend(asker.identifier.clone());
            }
        }
        by_position
    }

    /// One group for each message.
    pub fn by_first_asker<'a>(&self, items: &[&'a String]) -> Vec<Vec<&'a String>> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for item in items {
            let first = self.askers[*item].first().map(|asker| asker.position);
            groups.entry(first).or_default().push(*item);
        }
        groups.into_values().collect()
    }
}
