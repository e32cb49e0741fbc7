//! The HTTP routes, under each collection's `routes.path`.

use freshet_shared::fault::Fault;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Settings};
use http::HeaderMap;
use serde_json::{Value, json};

use crate::access::Denial;
use crate::dispatch::answer;
use crate::visit::{Entrance, Freshness, Visit};
use crate::{ApiResult, CacheStatus};

/// An HTTP request, from whatever server took it.
pub struct Request<'a> {
    /// In capitals.
    pub method: &'a str,
    /// Still percent-encoded.
    pub path: &'a str,
    /// Still percent-encoded, and without the `?`.
    pub query: &'a str,
    /// JSON, or empty.
    pub body: &'a [u8],
}

/// An HTTP response with a JSON body.
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// After an error, an object with `detail`.
    pub body: Value,
    /// For the header `x-cache`.
    pub cache: CacheStatus,
    /// Only a response that a purge can name may stay in a CDN.
    pub may_be_kept_by_cdn: bool,
}

/// It never fails: an error becomes a response. The request has no token, so a collection that needs
/// one answers 401.
pub async fn respond(delivery: &Delivery, request: &Request<'_>) -> Response {
    let visit = Visit {
        request,
        headers: &HeaderMap::new(),
        address: None,
        entrance: Entrance::Ordinary,
        freshness: Freshness::MayBeCached,
    };
    answer(delivery, &visit).await.response
}

impl Response {
    pub(crate) fn of_result(result: ApiResult) -> Self {
        Self {
            status: 200,
            body: result.body,
            cache: result.cache,
            may_be_kept_by_cdn: false,
        }
    }

    pub(crate) fn uncached(status: u16, body: Value) -> Self {
        Self {
            status,
            body,
            cache: CacheStatus::Bypass,
            may_be_kept_by_cdn: false,
        }
    }

    /// Only a `Fault` is shown to the caller. Any other error is logged.
    pub fn of_error(error: &anyhow::Error) -> Self {
        let with_detail = |status, detail: &str| Self::uncached(status, json!({"detail": detail}));
        if let Some(denial) = error.downcast_ref() {
            let status = match denial {
                Denial::BadToken(_) => 401,
                Denial::Forbidden(_) => 403,
                Denial::TooMany(_) => 429,
            };
            return with_detail(status, &denial.to_string());
        }
        match Fault::of(error) {
            Some(Fault::Usage(detail)) => with_detail(400, detail),
            Some(Fault::NotFound(detail)) => with_detail(404, detail),
            Some(Fault::Refused(detail)) => with_detail(409, detail),
            None => {
                tracing::error!(error = format!("{error:#}"), "request failed");
                with_detail(503, "a service behind this one is unavailable; try again")
            }
        }
    }
}

/// The collection whose routes a path is among. Of two that fit, the one with the longer path wins.
pub fn collection_at<'a>(settings: &'a Settings, path: &str) -> Option<&'a Collection> {
    let collections = settings.collections.values();
    let fitting = collections.filter_map(|each| Some((each, rest_under(each, path)?.len())));
    fitting
        .min_by_key(|(_, rest)| *rest)
        .map(|(collection, _)| collection)
}

/// What follows the collection's `routes.path`, with no slash at its ends.
pub(crate) fn rest_under<'a>(collection: &Collection, path: &'a str) -> Option<&'a str> {
    let base = collection.routes.path.trim_end_matches('/');
    match path.trim_end_matches('/').strip_prefix(base)? {
        "" => Some(""),
        rest => rest.strip_prefix('/'),
    }
}
