//! The URLs or prefixes that a message stands for.

use freshet_shared::settings::{PurgeBy, Routes};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(crate) fn items(routes: &Routes, identifiers: &[String], by: PurgeBy) -> Vec<String> {
    let templates = if identifiers.is_empty() { &routes.collection } else { &routes.work };
    let is_covered =
        |template: &&String| templates.iter().any(|other| other != *template && template.starts_with(other));
    let templates = templates.iter().filter(|template| by == PurgeBy::Url || !is_covered(template));
    let paths = templates.flat_map(|template| {
        // These would name another path than a work's, and as a prefix they would purge the whole collection.
        let usable = identifiers.iter().filter(|identifier| !["", ".", ".."].contains(&identifier.as_str()));
        let filled = usable.map(|identifier| {
            template.replace(Routes::PLACEHOLDER, &utf8_percent_encode(identifier, RESERVED).to_string())
        });
        filled.chain(identifiers.is_empty().then(|| template.clone()))
    });
    let scheme = if by == PurgeBy::Url { "https://" } else { "" };
    paths.flat_map(|path| routes.hosts.iter().map(move |host| format!("{scheme}{host}{path}"))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_stays_one_segment_and_a_prefix_covers_longer_routes() {
        let work = vec!["/w/{identifier}/".into(), "/w/{identifier}/thumb/".into()];
        let routes = Routes { hosts: vec!["h.example".into()], work, ..Routes::default() };
        let identifiers = ["a/b?c".into(), "..".into()];
        let urls = ["https://h.example/w/a%2Fb%3Fc/", "https://h.example/w/a%2Fb%3Fc/thumb/"];
        assert_eq!(items(&routes, &identifiers, PurgeBy::Url), urls);
        assert_eq!(items(&routes, &identifiers, PurgeBy::Prefix), ["h.example/w/a%2Fb%3Fc/"]);
    }
}
