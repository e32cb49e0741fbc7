//! Openverse's routes, under each collection's `routes.path`.

use anyhow::Result;
use freshet_shared::fault::Fault;
use freshet_shared::runtime::Call;
use freshet_shared::{not_found, usage};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::{Answer, CacheStatus, Search, pool};

pub struct Request<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub body: &'a [u8],
}

pub struct Response {
    pub status: u16,
    pub body: Value,
    pub cache: CacheStatus,
    /// Only a response that a purge can name may stay in a CDN.
    pub may_be_kept_by_cdn: bool,
}

pub async fn respond(call: &Call, request: &Request<'_>) -> Response {
    let routed = tokio::time::timeout(call.time_left(), route(call, request)).await;
    routed.unwrap_or_else(|_| Err(anyhow::anyhow!("the request ran out of time"))).unwrap_or_else(|error| {
        let (status, detail) = match Fault::of(&error) {
            Some(Fault::Usage(detail)) => (400, detail.as_str()),
            Some(Fault::NotFound(detail)) => (404, detail.as_str()),
            Some(Fault::Refused(detail)) => (409, detail.as_str()),
            None => {
                tracing::error!(error = format!("{error:#}"), "request failed");
                (503, "a service behind this one is unavailable; try again")
            }
        };
        Response { status, body: json!({"detail": detail}), cache: CacheStatus::Bypass, may_be_kept_by_cdn: false }
    })
}

async fn route(call: &Call, request: &Request<'_>) -> Result<Response> {
    let unknown = || not_found!("there is no route {} {}", request.method, request.path);
    let path = format!("{}/", request.path.trim_end_matches('/'));
    let under = call.settings.collections.values().filter_map(|collection| {
        Some((collection, path.strip_prefix(collection.routes.path.trim_end_matches('/'))?.strip_prefix('/')?))
    });
    let (collection, rest) = under.min_by_key(|(_, rest)| rest.len()).ok_or_else(unknown)?;
    let segments: Vec<_> =
        rest.split_terminator('/').map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let parameters: Vec<(String, String)> =
        url::form_urlencoded::parse(request.query.as_bytes()).into_owned().collect();

    let plain = |body| Answer { body, cache: CacheStatus::Bypass };
    let (answer, may_be_kept_by_cdn) = match (request.method, segments.as_slice()) {
        ("GET", []) => {
            (crate::search(call, collection, &Search::from_parameters(collection, &parameters)?).await?, false)
        }
        ("GET", ["stats"]) => (plain(crate::stats(call, collection).await?), true),
        ("GET", [identifier]) => (plain(crate::show(call, collection, identifier).await?), true),
        ("GET", [identifier, "related"]) => (crate::related(call, collection, identifier).await?, false),
        ("POST", ["tasks", "pick"]) => {
            let topic = parameters.iter().find(|(name, _)| name == "topic").map(|(_, topic)| topic.as_str());
            (plain(json!(pool::pick(call, collection, topic).await?)), false)
        }
        ("POST", ["tasks", identifier, "review"]) => {
            let review =
                serde_json::from_slice(request.body).map_err(|error| usage!("the review cannot be read: {error}"))?;
            (plain(json!(pool::review(call, collection, identifier, &review).await?)), false)
        }
        _ => return Err(unknown()),
    };
    Ok(Response { status: 200, body: answer.body, cache: answer.cache, may_be_kept_by_cdn })
}
