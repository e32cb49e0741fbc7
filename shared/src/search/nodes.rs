//! The nodes that `ELASTICSEARCH_URL` names, and which of them is asked. It sends no request of its
//! own.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use url::Url;

use super::auth::Auth;
use super::transport::Transport;
use crate::variables::Variables;
use crate::{tls, usage};

const EXAMPLE: &str = "https://user:password@host:9200";

pub(super) struct Node {
    /// With no credentials, and no slash at its end.
    pub base: String,
    pub auth: Arc<Auth>,
    pub transport: Transport,
}

/// One node gets every request until it fails.
pub(super) struct Nodes {
    pub all: Vec<Node>,
    current: AtomicUsize,
}

impl Nodes {
    pub fn new(variables: &Variables) -> Result<Self> {
        let mut all: Vec<Node> = Vec::new();
        for mut url in urls_in(variables.require("ELASTICSEARCH_URL", "https://host:9200")?)? {
            let has_credentials = !url.username().is_empty() || url.password().is_some();
            // The first node's credentials serve the others, unless they would then lose TLS.
            let lender = all.first().filter(|first| {
                !has_credentials && (url.scheme() == "https" || first.base.starts_with("http:"))
            });
            let auth = match lender {
                Some(first) => first.auth.clone(),
                None => Arc::new(Auth::take_from(&mut url, variables)?),
            };
            let authority = variables
                .get("ELASTICSEARCH_CA_CERT")
                .filter(|_| url.scheme() == "https");
            let roots = authority.map(|pem| tls::roots("ELASTICSEARCH_CA_CERT", Some(pem)));
            all.push(Node {
                transport: Transport::new(&url, roots.transpose()?)?,
                base: url.as_str().trim_end_matches('/').to_owned(),
                auth,
            });
        }
        Ok(Self {
            all,
            current: AtomicUsize::new(0),
        })
    }

    /// The place in `all` of the node to ask.
    pub fn current(&self) -> usize {
        self.current.load(Relaxed)
    }

    /// Goes on to the next node, unless another request has done so.
    pub fn pass_over(&self, failed: usize) {
        let next = (failed + 1) % self.all.len();
        let _ = self
            .current
            .compare_exchange(failed, next, Relaxed, Relaxed);
    }
}

/// A comma ends a URL only before a scheme, since a password may hold one.
fn urls_in(list: &str) -> Result<Vec<Url>> {
    let mut texts: Vec<String> = Vec::new();
    for part in list.trim_end_matches(',').split(',') {
        match texts.last_mut() {
            Some(last) if !part.contains("://") => *last += &format!(",{part}"),
            _ => texts.push(part.trim().to_owned()),
        }
    }
    texts.iter().map(|text| url_of(text)).collect()
}

fn url_of(text: &str) -> Result<Url> {
    if !text.contains("://") {
        return Err(usage!(
            "ELASTICSEARCH_URL has no scheme; put http:// or https:// before the host, as in {EXAMPLE}"
        ));
    }
    let is_usable = |url: &Url| {
        ["http", "https"].contains(&url.scheme())
            && url.host_str().is_some_and(|host| !host.contains(','))
            && !url.path().contains([',', ':'])
    };
    Url::parse(text).ok().filter(is_usable).ok_or_else(|| {
        usage!(
            "ELASTICSEARCH_URL is not a URL; write it like {EXAMPLE}, or several of those with \
             commas between them"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_only_between_urls() {
        for (list, hosts) in [
            ("http://a:9200", "a"),
            ("http://a:9200, https://b/,", "a b"),
            ("http://u:one,two@a,http://b", "a b"),
        ] {
            let urls = urls_in(list).unwrap();
            let found = Vec::from_iter(urls.iter().filter_map(Url::host_str));
            assert_eq!(found.join(" "), hosts);
        }
        for wrong in [
            "a:9200",
            "a,b",
            "http://a,b",
            "http://a:1,b:2",
            "http://a/,b",
        ] {
            assert!(urls_in(wrong).is_err(), "{wrong}");
        }
    }
}
