//! The URLs or prefixes that a message stands for. Pure.

use freshet_shared::settings::{PurgeBy, Routes};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// What most encoders of a path leave bare.
const RESERVED_IN_PATHS: &AsciiSet = &RESERVED
    .remove(b':')
    .remove(b'@')
    .remove(b'+')
    .remove(b',')
    .remove(b'=');

/// The ways in which a link may spell the identifier. Cloudflare caches each by itself.
fn spellings(identifier: &str) -> Vec<String> {
    let mut spellings = [RESERVED, RESERVED_IN_PATHS]
        .map(|set| utf8_percent_encode(identifier, set).to_string())
        .to_vec();
    let needs_no_encoding = |character: char| {
        character.is_ascii_alphanumeric() || "-._~:@+,=!$&'()*;|".contains(character)
    };
    if identifier.chars().all(needs_no_encoding) {
        spellings.push(identifier.to_owned());
    }
    spellings.dedup();
    spellings
}

pub(crate) fn items(routes: &Routes, identifiers: &[String], by: PurgeBy) -> Vec<String> {
    let templates = if identifiers.is_empty() {
        &routes.collection
    } else {
        &routes.work
    };
    let scheme = if by == PurgeBy::Url { "https://" } else { "" };
    let mut items = Vec::new();
    for template in templates {
        let has_a_shorter_prefix = templates
            .iter()
            .any(|other| other != template && template.starts_with(other));
        if by == PurgeBy::Prefix && has_a_shorter_prefix {
            continue;
        }
        for path in paths(template, identifiers) {
            items.extend(
                routes
                    .hosts
                    .iter()
                    .map(|host| format!("{scheme}{host}{path}")),
            );
        }
    }
    items
}

fn paths(template: &str, identifiers: &[String]) -> Vec<String> {
    if identifiers.is_empty() {
        return vec![template.to_owned()];
    }
    // These would name another path than a document's, and as a prefix they would purge the whole
    // collection.
    let usable = identifiers
        .iter()
        .filter(|identifier| !["", ".", ".."].contains(&identifier.as_str()));
    let spelled = usable.flat_map(|identifier| spellings(identifier));
    spelled
        .map(|spelling| template.replace(Routes::PLACEHOLDER, &spelling))
        .collect()
}
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_stays_one_segment_and_a_prefix_covers_longer_routes() {
        let work = vec!["/w/{identifier}/".into(), "/w/{identifier}/thumb/".into()];
        let routes = Routes {
            hosts: vec!["h.example".into()],
            work,
            ..Routes::default()
        };
        let identifiers = ["a/b?c".into(), "..".into()];
        let urls = [
            "https://h.example/w/a%2Fb%3Fc/",
            "https://h.example/w/a%2Fb%3Fc/thumb/",
        ];
        assert_eq!(items(&routes, &identifiers, PurgeBy::Url), urls);
        assert_eq!(
            items(&routes, &identifiers, PurgeBy::Prefix),
            ["h.example/w/a%2Fb%3Fc/"]
        );
    }

    #[test]
    fn each_spelling_that_a_link_may_have_is_purged() {
        assert_eq!(spellings("a-1"), ["a-1"]);
        assert_eq!(spellings("a:b c"), ["a%3Ab%20c", "a:b%20c"]);
        assert_eq!(spellings("a@(b)"), ["a%40%28b%29", "a@%28b%29", "a@(b)"]);
    }
}
