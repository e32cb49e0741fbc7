//! A collection's `access` table. Pure.

use anyhow::Result;
use serde::Deserialize;
use url::Url;

use super::{Collection, within};
use crate::key::composite;
use crate::usage;

/// In `origins`, it stands for every origin.
pub const ANY_ORIGIN: &str = "*";

/// Who may use a collection's routes, and what they see. `docs/settings.md` gives each default.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessSettings {
    /// Whether a request needs no token.
    pub public: bool,
    /// The origins whose pages may read the answers.
    pub origins: Vec<String>,
    /// The fields that no caller may see or ask about.
    pub hidden_fields: Vec<String>,
    /// Hidden fields that the table no longer has, and an index still may.
    pub retired_fields: Vec<String>,
    /// For each token, or each address where there is none.
    pub requests_per_second: Option<u32>,
    /// The header in which a proxy gives the caller's address.
    pub address_header: Option<String>,
}

impl AccessSettings {
    /// Every field that it hides.
    pub fn all_hidden(&self) -> impl Iterator<Item = &String> {
        self.hidden_fields.iter().chain(&self.retired_fields)
    }

    pub(super) fn complete(mut self, collection: &Collection) -> Result<Self> {
        let rate = self.requests_per_second.unwrap_or(1);
        within("access.requests_per_second", rate, 1..=1_000_000)?;
        for origin in &mut self.origins {
            *origin = as_browsers_send(origin)?;
        }
        check_hidden_fields(collection, "access.hidden_fields", &self.hidden_fields)?;
        check_hidden_fields(collection, "access.retired_fields", &self.retired_fields)?;
        let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
        if let Some(name) = &self.address_header
            && (name.is_empty() || !name.chars().all(is_in_name))
        {
            return Err(usage!(
                "access.address_header is {name:?}; write a header's name, such as X-Forwarded-For"
            ));
        }
        Ok(self)
    }
}

/// Refuses what cannot be hidden. `setting` is what the error calls the list.
pub fn check_hidden_fields(collection: &Collection, setting: &str, names: &[String]) -> Result<()> {
    let identifier = composite::split(&collection.identifier).unwrap_or_default();
    for name in names {
        if name.split('.').any(|step| step.trim().is_empty()) {
            return Err(usage!(
                "{setting} holds {name:?}; write a field's dotted path"
            ));
        }
        if identifier.contains(name) || name.split('.').next() == Some("freshet") {
            return Err(usage!(
                "{setting} holds {name:?}, which every result shows in its identifier; take it out, \
                 or set `identifier` to other columns"
            ));
        }
    }
    Ok(())
}

fn as_browsers_send(origin: &str) -> Result<String> {
    if origin == ANY_ORIGIN {
        return Ok(origin.into());
    }
    let is_only_an_origin = |url: &Url| {
        let has_more =
            url.query().is_some() || url.fragment().is_some() || !url.username().is_empty();
        url.has_host() && ["", "/"].contains(&url.path()) && !has_more && !origin.contains('*')
    };
    match Url::parse(origin).ok().filter(is_only_an_origin) {
        Some(url) => Ok(url.as_str().trim_end_matches('/').into()),
        None => Err(usage!(
            "access.origins holds {origin:?}; write a scheme, a host and any port, as in \
             \"https://shop.example\", or \"*\" for every origin"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    fn parse(lines: &str) -> Result<AccessSettings> {
        let text = format!(
            "[collections.c]\ntable = 't'\nkey = ['a', 'b']\n[collections.c.access]\n{lines}"
        );
        let mut settings = Settings::parse(text.as_bytes())?;
        Ok(settings.collections.remove("c").unwrap().access.unwrap())
    }

    #[test]
    fn an_empty_table_is_private_and_origins_are_spelled_as_browsers_do() {
        assert!(!parse("").unwrap().public);
        let access = parse("origins = ['HTTPS://Shop.example:443/', 'http://localhost:3000']");
        assert_eq!(
            access.unwrap().origins,
            ["https://shop.example", "http://localhost:3000"]
        );
    }

    #[test]
    fn mistakes_are_named() {
        for (lines, cause) in [
            ("origins = ['shop.example']", "a scheme"),
            ("origins = ['localhost:3000']", "a scheme"),
            ("origins = ['https://shop.example/search']", "a scheme"),
            ("origins = ['https://*.example']", "a scheme"),
            ("requests_per_second = 0", "from 1"),
            ("hidden_fields = ['b']", "identifier"),
            ("hidden_fields = ['x.']", "dotted path"),
            ("address_header = 'X: y'", "X-Forwarded-For"),
            ("hidden = []", "hidden_fields"),
        ] {
            let error = parse(lines).unwrap_err().to_string();
            assert!(error.contains(cause), "{lines}: {error}");
        }
    }
}
