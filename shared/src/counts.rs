//! Named tallies, which ranges record and a run's report adds up. Pure.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// Amounts by name. The names are stored, and shown to users.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts(pub BTreeMap<String, i64>);

impl Counts {
    /// The name is listed from then on, even with an amount of 0.
    pub fn add(&mut self, name: &str, amount: impl TryInto<i64>) {
        *self.0.entry(name.to_owned()).or_default() += amount.try_into().unwrap_or(i64::MAX);
    }

    /// It is 0 for a name that was never added.
    pub fn get(&self, name: &str) -> i64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// Adds each of the other's amounts.
    pub fn merge(&mut self, other: &Counts) {
        for (name, amount) in &other.0 {
            self.add(name, *amount);
        }
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> = self
            .0
            .iter()
            .map(|(name, amount)| format!("{} {amount}", name.replace('_', " ")))
            .collect();
        formatter.write_str(&parts.join(", "))
    }
}
