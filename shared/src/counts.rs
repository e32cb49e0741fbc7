//! Named tallies, which ranges record and a run's report adds up.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts(pub BTreeMap<String, i64>);

impl Counts {
    pub fn add(&mut self, name: &str, amount: impl TryInto<i64>) {
        *self.0.entry(name.to_owned()).or_default() += amount.try_into().unwrap_or(i64::MAX);
    }

    pub fn get(&self, name: &str) -> i64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub fn merge(&mut self, other: &Counts) {
        for (name, amount) in &other.0 {
            self.add(name, *amount);
        }
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> =
            self.0.iter().map(|(name, amount)| format!("{} {amount}", name.replace('_', " "))).collect();
        formatter.write_str(&parts.join(", "))
    }
}
