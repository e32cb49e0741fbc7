//! Which requests may pass. Pure.
//!
//! A page from anywhere can make its visitor's browser send requests to loopback. So a foreign
//! `Host` is refused there, since it means that the page has pointed its own name at this machine.

use std::net::{IpAddr, SocketAddr};

use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, Request, StatusCode, Version};
use freshet_shared::fingerprint::sha256;
use freshet_shared::settings::Settings;
use freshet_shared::variables::Variables;
use search_api::internal::{Entrance, Purpose, TOKEN_HEADER, purpose_of};
use subtle::ConstantTimeEq;

use super::reply::Reply;

const TOKEN_VARIABLE: &str = "FRESHET_ADMIN_TOKEN";

/// What the paths of the console's data and actions start with.
pub const CONSOLE_PREFIX: &str = "/_freshet/";

pub const METRICS_PATH: &str = "/metrics";

/// A proxy on this machine connects from loopback on behalf of anyone. Most add one of these.
const PROXY_HEADERS: [&str; 7] = [
    "cf-connecting-ip",
    "forwarded",
    "via",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-real-ip",
];

#[derive(Clone)]
pub struct Guard {
    is_on_loopback: bool,
    token: Option<String>,
}

impl Guard {
    pub fn new(address: SocketAddr, variables: &Variables) -> Self {
        Self {
            is_on_loopback: address.ip().to_canonical().is_loopback(),
            token: variables.get(TOKEN_VARIABLE).map(String::from),
        }
    }

    /// For `--public-listen`, where no request counts as local.
    pub fn for_the_public(&self) -> Self {
        Self {
            is_on_loopback: false,
            token: self.token.clone(),
        }
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    /// What cannot be done, and the remedy.
    pub fn without_a_token(&self) -> String {
        let lacking = if self.is_on_loopback {
            "nothing can be changed over HTTP"
        } else {
            "only searches and metrics are served"
        };
        format!("{TOKEN_VARIABLE} is not set, so {lacking}; set it, and start freshet again")
    }

    /// Gives `Entrance::Admin` only where the admin token was needed.
    pub fn check<Body>(
        &self,
        settings: &Settings,
        request: &Request<Body>,
    ) -> Result<Entrance, Reply> {
        let headers = request.headers();
        let host = header(headers, "host").unwrap_or_default();
        if self.is_on_loopback && !names_loopback(host) {
            let detail = format!(
                "the Host is {host:.100?}; use localhost, or start freshet with --listen on another address"
            );
            return Err(Reply::refusal(StatusCode::FORBIDDEN, &detail));
        }
        let path = request.uri().path();
        let is_of_console = path.starts_with(CONSOLE_PREFIX);
        let mut changes_something = ![Method::GET, Method::HEAD].contains(request.method());
        match purpose_of(settings, request.method().as_str(), path) {
            _ if is_of_console => {}
            Purpose::Reading => changes_something = false,
            // The route itself checks a search token, and no other site's page has one to send.
            Purpose::TaskWithAccess if self.has_a_search_token(headers) => {
                changes_something = false
            }
            _ => {}
        }
        if changes_something && is_cross_site(headers, host) {
            return Err(Reply::refusal(
                StatusCode::FORBIDDEN,
                "a page of another site may not change anything here",
            ));
        }
        let is_proxied = is_proxied(request);
        let is_local = self.is_on_loopback && !is_proxied;
        let needs_token = changes_something
            || (is_of_console && (!is_local || is_about_guarded_data(settings, path)))
            || (path == METRICS_PATH && is_proxied);
        if needs_token {
            self.check_token(headers)?;
            return Ok(Entrance::Admin);
        }
        Ok(Entrance::Ordinary)
    }

    fn has_a_search_token(&self, headers: &HeaderMap) -> bool {
        let has_any = headers.contains_key(TOKEN_HEADER) || bearer(headers).is_some();
        has_any && self.check_token(headers).is_err()
    }

    fn check_token(&self, headers: &HeaderMap) -> Result<(), Reply> {
        let Some(token) = &self.token else {
            return Err(Reply::refusal(
                StatusCode::FORBIDDEN,
                &self.without_a_token(),
            ));
        };
        let given = bearer(headers).unwrap_or_default();
        // Hashes, so that the time taken tells nothing of its length either.
        if sha256(given).ct_eq(&sha256(token)).into() {
            return Ok(());
        }
        let detail = format!(
            "this needs the header `Authorization: Bearer` with the value of {TOKEN_VARIABLE}"
        );
        Err(Reply::refusal(StatusCode::UNAUTHORIZED, &detail))
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = header(headers, "authorization")?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then_some(token.trim())
}

/// Whether a path of the console's may show anything of a collection that has an `access` table.
fn is_about_guarded_data(settings: &Settings, path: &str) -> bool {
    let rest = path[CONSOLE_PREFIX.len()..].strip_prefix("collections/");
    let name = rest.and_then(|rest| rest.split('/').next());
    match name.and_then(|name| settings.collections.get(name)) {
        Some(collection) => collection.access.is_some(),
        None => settings
            .collections
            .values()
            .any(|collection| collection.access.is_some()),
    }
}

/// Unless it is told otherwise, nginx adds no header. But it speaks HTTP/1.0, as no browser does.
fn is_proxied<Body>(request: &Request<Body>) -> bool {
    let has_header = |name: &&str| request.headers().contains_key(*name);
    request.version() < Version::HTTP_11 || PROXY_HEADERS.iter().any(has_header)
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // One that is not text counts as present, and matches nothing.
    Some(str::from_utf8(headers.get(name)?.as_bytes()).unwrap_or_default())
}

fn names_loopback(host: &str) -> bool {
    let Some(authority) = host
        .parse::<Authority>()
        .ok()
        .filter(|_| !host.contains('@'))
    else {
        return false;
    };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost")
        || name
            .parse::<IpAddr>()
            .is_ok_and(|address| address.is_loopback())
}

/// A request with neither header is not from a browser.
fn is_cross_site(headers: &HeaderMap, host: &str) -> bool {
    if let Some(site) = header(headers, "sec-fetch-site") {
        return !["same-origin", "none"].contains(&site);
    }
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .is_some_and(|(_, authority)| authority == host)
    };
    header(headers, "origin").is_some_and(|origin| !is_own(origin))
}

// Here, because no end-to-end test may listen off loopback.
#[cfg(test)]
mod tests {
    use super::*;

    fn status(token: Option<&str>, method: Method, path: &str, bearer: &str) -> u16 {
        let variables = token.map(|token| (TOKEN_VARIABLE.to_owned(), token.to_owned()));
        let address = "0.0.0.0:7420".parse().unwrap();
        let guard = Guard::new(address, &Variables(variables.into_iter().collect()));
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("host", "search.example")
            .header("authorization", format!("Bearer {bearer}"));
        match guard.check(&Settings::default(), &request.body(()).unwrap()) {
            Ok(_) => 200,
            Err(refusal) => refusal.status.as_u16(),
        }
    }

    #[test]
    fn off_loopback_anyone_searches_and_the_console_needs_the_token() {
        for (token, method, path, bearer, expected) in [
            (None, Method::GET, "/v1/goods/", "", 200),
            (None, Method::GET, "/_freshet/overview", "", 403),
            (None, Method::POST, "/v1/goods/tasks/pick", "", 403),
            (Some("right"), Method::GET, "/v1/goods/", "", 200),
            (
                Some("right"),
                Method::GET,
                "/_freshet/overview",
                "wrong",
                401,
            ),
            (Some("right"), Method::HEAD, "/_freshet/overview", "", 401),
            (
                Some("right"),
                Method::GET,
                "/_freshet/overview",
                "right",
                200,
            ),
        ] {
            let case = format!("{method} {path} with {bearer:?} for {token:?}");
            assert_eq!(status(token, method, path, bearer), expected, "{case}");
        }
    }
}
