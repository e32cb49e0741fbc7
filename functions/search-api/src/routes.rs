//! The HTTP routes, under each collection's `routes.path`. It only chooses a handler.

use anyhow::Result;
use freshet_shared::fault::Fault;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::{not_found, usage};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::filters::Filters;
use crate::{ApiResult, CacheStatus, Search, documents, openapi, pool};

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

/// It never fails: an error becomes a response.
pub async fn respond(delivery: &Delivery, request: &Request<'_>) -> Response {
    let routed = match tokio::time::timeout(delivery.time_left(), route(delivery, request)).await {
        Ok(routed) => routed,
        Err(_) => Err(anyhow::anyhow!("the request ran out of time")),
    };
    routed.unwrap_or_else(|error| Response::of_error(&error))
}

impl Response {
    fn of_result(result: ApiResult) -> Self {
        Self {
            status: 200,
            body: result.body,
            cache: result.cache,
            may_be_kept_by_cdn: false,
        }
    }

    fn uncached(status: u16, body: Value) -> Self {
        Self {
            status,
            body,
            cache: CacheStatus::Bypass,
            may_be_kept_by_cdn: false,
        }
    }

    /// No purge can name the query string of a filtered answer.
    fn for_the_cdn(body: Value, filters: &Filters) -> Self {
        Self {
            may_be_kept_by_cdn: filters.is_empty(),
            ..Self::uncached(200, body)
        }
    }

    /// Only a `Fault` is shown to the caller. Any other error is logged.
    pub fn of_error(error: &anyhow::Error) -> Self {
        let with_detail = |status, detail: &str| Self::uncached(status, json!({"detail": detail}));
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
fn rest_under<'a>(collection: &Collection, path: &'a str) -> Option<&'a str> {
    let base = collection.routes.path.trim_end_matches('/');
    match path.trim_end_matches('/').strip_prefix(base)? {
        "" => Some(""),
        rest => rest.strip_prefix('/'),
    }
}

async fn route(delivery: &Delivery, request: &Request<'_>) -> Result<Response> {
    let unknown = || not_found!("there is no route {} {}", request.method, request.path);
    if request.method == "GET" && request.path == openapi::PATH {
        return Ok(Response::uncached(
            200,
            openapi::describe(&delivery.settings),
        ));
    }
    let collection = collection_at(&delivery.settings, request.path).ok_or_else(unknown)?;
    let rest = rest_under(collection, request.path).unwrap_or_default();

    let segments: Vec<_> = rest
        .split_terminator('/')
        .map(|segment| percent_decode_str(segment).decode_utf8_lossy())
        .collect();
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let parameters: Vec<(String, String)> = url::form_urlencoded::parse(request.query.as_bytes())
        .into_owned()
        .collect();
    Ok(match (request.method, segments.as_slice()) {
        ("GET", []) => {
            let search = Search::from_parameters(collection, &parameters)?;
            Response::of_result(documents::search(delivery, collection, &search).await?)
        }
        ("GET", ["stats"]) => {
            let filters = Filters::from_parameters(collection, &parameters)?;
            let stats = documents::stats_filtered(delivery, collection, &filters).await?;
            Response::for_the_cdn(stats, &filters)
        }
        ("GET", [identifier]) => {
            let filters = Filters::from_parameters(collection, &parameters)?;
            let document =
                documents::show_filtered(delivery, collection, identifier, &filters).await?;
            Response::for_the_cdn(document, &filters)
        }
        ("GET", [identifier, "related"]) => {
            let filters = Filters::from_parameters(collection, &parameters)?;
            let page =
                documents::related_filtered(delivery, collection, identifier, &filters).await?;
            Response::of_result(page)
        }
        ("POST", ["tasks", "pick"]) => {
            let (topics, others): (Vec<_>, Vec<_>) = parameters
                .into_iter()
                .partition(|(name, _)| name == "topic" && collection.pool.topic_field.is_some());
            let topic = topics.first().map(|(_, topic)| topic.as_str());
            let filters = Filters::from_parameters(collection, &others)?;
            let task = pool::pick_filtered(delivery, collection, topic, &filters).await?;
            Response::uncached(200, json!(task))
        }
        ("POST", ["tasks", identifier, "review"]) => {
            let review = serde_json::from_slice(request.body)
                .map_err(|error| usage!("the review cannot be read: {error}"))?;
            let counts = pool::review(delivery, collection, identifier, &review).await?;
            Response::uncached(200, json!(counts))
        }
        _ => return Err(unknown()),
    })
}
