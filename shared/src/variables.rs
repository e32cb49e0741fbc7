//! Connection settings from the environment or from Secrets Manager. They hold secrets, so there is
//! no `Debug`. It reads only the environment.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::usage;

/// The names of the variables whose values cannot start with a quote end so. `docker --env-file`
/// keeps the quotes that a shell would take off.
const NEVER_QUOTED: [&str; 6] = [
    "_URL",
    "_CA_CERT",
    "_API_KEY",
    "_API_TOKEN",
    "_ZONE_ID",
    "_REGION",
];

fn without_quotes<'a>(name: &str, value: &'a str) -> &'a str {
    if !NEVER_QUOTED.iter().any(|ending| name.ends_with(ending)) {
        return value;
    }
    let inside = |quote: char| value.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).unwrap_or(value).trim()
}

/// Values by name.
#[derive(Clone, Default, PartialEq)]
pub struct Variables(pub BTreeMap<String, String>);

impl Variables {
    /// A variable that is not Unicode is left out.
    pub fn from_environment() -> Self {
        let readable = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        Self(std::env::vars_os().filter_map(readable).collect())
    }

    /// An empty value counts as unset, since that is how a template leaves one out.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(|value| without_quotes(name, value.trim()))
            .filter(|value| !value.is_empty())
    }

    /// An unset one is a `Fault` that shows `example`.
    pub fn require(&self, name: &str, example: &str) -> Result<&str> {
        self.get(name)
            .ok_or_else(|| usage!("{name} is not set; set it to something like {example}"))
    }

    /// Takes true, 1, yes or on, and their opposites, in any case. Anything else is a `Fault`.
    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        match self.get(name).map(str::to_ascii_lowercase).as_deref() {
            None => Ok(default),
            Some("true" | "1" | "yes" | "on") => Ok(true),
            Some("false" | "0" | "no" | "off") => Ok(false),
            Some(other) => Err(usage!("{name} is {other:?}; set it to true or false")),
        }
    }

    /// Takes from `other` what is unset here.
    pub fn fill_from(&mut self, other: Variables) {
        for (name, value) in other.0 {
            if self.get(&name).is_none() {
                self.0.insert(name, value);
            }
        }
    }
}
