//! Sends each request through the guard and the limits to its handler. The search routes touch
//! what the search-api does.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use search_api::{CacheStatus, routes};
use tokio::time::timeout;

use super::guard::CONSOLE_PREFIX;
use super::reply::Reply;
use super::{REQUEST_TIME, Server, actions, assets, console, health, metrics};

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIME: Duration = Duration::from_secs(10);

const ON_EVERY_ANSWER: [[&str; 2]; 3] = [
    [
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ],
    ["x-content-type-options", "nosniff"],
    ["referrer-policy", "same-origin"],
];

pub fn all(server: Arc<Server>) -> Router {
    let in_console = |path: &str| format!("{CONSOLE_PREFIX}{path}");
    assets::routes()
        .route("/healthz", get(health::answer))
        .route("/metrics", get(metrics::answer))
        .route(&in_console("overview"), get(console::overview))
        .route(&in_console("doctor"), get(console::doctor))
        .route(&in_console("collections"), get(console::names))
        .route(&in_console("collections/{name}"), get(console::collection))
        .route(
            &in_console("collections/{name}/explain"),
            get(console::explanation),
        )
        .route(
            &in_console("collections/{name}/actions"),
            post(actions::answer),
        )
        .fallback(search_api)
        .layer(middleware::from_fn_with_state(server.clone(), admit))
        .with_state(server)
}

async fn admit(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let answering = async {
        server
            .guard
            .check(request.method(), request.uri().path(), request.headers())?;
        let request = with_whole_body(request).await?;
        let response = timeout(REQUEST_TIME, next.run(request)).await;
        response.map_err(|_| {
            Reply::refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                "the request ran out of time; an action may still go on",
            )
        })
    };
    let mut response = answering.await.unwrap_or_else(IntoResponse::into_response);
    let headers = response.headers_mut();
    for [name, value] in ON_EVERY_ANSWER {
        headers.insert(name, HeaderValue::from_static(value));
    }
    if response.extensions().get::<MayBeKeptByCdn>().is_none() {
        response
            .headers_mut()
            .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    response
}

#[derive(Clone)]
struct MayBeKeptByCdn;

async fn with_whole_body(request: Request) -> Result<Request, Reply> {
    let too_large = || {
        Reply::refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the body is over 1 MiB; send less at a time",
        )
    };
    let (head, body) = request.into_parts();
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    match timeout(BODY_TIME, axum::body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => Ok(Request::from_parts(head, Body::from(bytes))),
        Ok(Err(_)) => Err(too_large()),
        Err(_) => Err(Reply::refusal(
            StatusCode::REQUEST_TIMEOUT,
            "the body did not arrive within 10 s",
        )),
    }
}

/// The handlers of the deployed search-api.
async fn search_api(
    State(server): State<Arc<Server>>,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> Response {
    let began = Instant::now();
    let only_reads = [Method::GET, Method::HEAD].contains(&method);
    let places = if only_reads {
        &server.searches
    } else {
        &server.postgres_requests
    };
    let _place = places.acquire().await;
    let request = routes::Request {
        method: if only_reads { "GET" } else { method.as_str() },
        path: uri.path(),
        query: uri.query().unwrap_or_default(),
        body: &body,
    };
    let delivery = server.delivery();
    let answer = routes::respond(&delivery, &request).await;

    let cache = match answer.cache {
        CacheStatus::Hit => "hit",
        CacheStatus::Miss => "miss",
        CacheStatus::Bypass => "bypass",
    };
    if let Some(collection) =
        routes::collection_at(&delivery.settings, uri.path()).filter(|_| only_reads)
    {
        server
            .metrics
            .count_search(&collection.name, answer.status, cache, began.elapsed());
    }
    let may_be_kept = answer.may_be_kept_by_cdn;
    let mut response = ([("x-cache", cache)], Reply::from(answer)).into_response();
    if may_be_kept {
        response.extensions_mut().insert(MayBeKeptByCdn);
    }
    response
}
