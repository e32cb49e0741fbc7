//! An HTTP request with its headers, and with where it came from. Pure.

use std::net::IpAddr;

use freshet_shared::settings::Collection;
use http::HeaderMap;

use crate::parameters;
use crate::routes::Request;

/// For a token where `Authorization` is taken: by AWS's signature, or by the admin token.
pub const TOKEN_HEADER: &str = "x-freshet-token";
/// Algolia's client for browsers sends it in the query string, and its others as a header.
const ALGOLIA_KEY: &str = "x-algolia-api-key";

/// A request, and who sent it.
pub struct Visit<'a> {
    /// What it asks.
    pub request: &'a Request<'a>,
    /// As they came.
    pub headers: &'a HeaderMap,
    /// That of the connection's other end, which may be a proxy.
    pub address: Option<IpAddr>,
    /// Where it came in.
    pub entrance: Entrance,
    /// Whether Redis may answer it.
    pub freshness: Freshness,
}

/// How current an answer must be.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// A cached one will do, though it may lack a new row.
    MayBeCached,
    /// For the console, whose open search follows changes.
    FromTheIndex,
}

/// What the server knows of a request before it is routed.
#[derive(Clone, Copy, PartialEq)]
pub enum Entrance {
    /// A port of `serve`, or a stack's signed URL.
    Ordinary,
    /// It has the admin token. It sees everything, or what the token in `TOKEN_HEADER` would.
    Admin,
    /// A stack's public URL, which has only searches of collections with an `access` table.
    PublicUrl,
}

impl Entrance {
    pub(crate) fn serves(self, collection: &Collection) -> bool {
        self != Self::PublicUrl || collection.access.is_some()
    }
}

impl Visit<'_> {
    /// The search token, if there is one.
    pub fn token(&self) -> Option<String> {
        let own = self.header(TOKEN_HEADER);
        if own.is_some() || self.entrance == Entrance::Admin {
            return own;
        }
        let authorization = self.header("authorization").unwrap_or_default();
        let (scheme, token) = authorization
            .split_once(' ')
            .unwrap_or((&authorization, ""));
        scheme
            .eq_ignore_ascii_case("bearer")
            .then(|| token.trim().to_owned())
    }

    /// Algolia's clients need some key, so one that has no dot, as a JWT has, counts as none.
    pub(crate) fn algolia_token(&self) -> Option<String> {
        let in_query = || {
            let mut parameters = parameters::of_query(self.request.query.as_bytes()).into_iter();
            let found = parameters.find(|(name, _)| name.eq_ignore_ascii_case(ALGOLIA_KEY));
            found.map(|(_, key)| key)
        };
        let key = self.header(ALGOLIA_KEY).or_else(in_query);
        key.filter(|key| key.contains('.')).or_else(|| self.token())
    }

    /// The caller's address. A proxy adds it to the end of its header, after any that the caller made
    /// up.
    pub(crate) fn caller(&self, address_header: Option<&str>) -> Option<IpAddr> {
        let from_proxy = || {
            let values = self.headers.get_all(address_header?).iter().next_back()?;
            let last = values.to_str().ok()?.rsplit(',').next()?.trim();
            let with_port = || last.parse::<std::net::SocketAddr>().ok();
            last.parse().ok().or_else(|| Some(with_port()?.ip()))
        };
        from_proxy().or(self.address)
    }

    fn header(&self, name: &str) -> Option<String> {
        let value = self.headers.get(name)?;
        Some(String::from_utf8_lossy(value.as_bytes()).trim().to_owned())
    }
}
