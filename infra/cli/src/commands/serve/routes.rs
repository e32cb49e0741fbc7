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

use super::guard::{CONSOLE_PREFIX, Guard, METRICS_PATH};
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
        .route(METRICS_PATH, get(metrics::answer))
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
        .layer(middleware::from_fn_with_state(server.guard.clone(), admit))
        .with_state(server)
}

/// Those of `--public-listen`.
pub fn public(server: Arc<Server>) -> Router {
    let guard = server.guard.for_the_public();
    Router::new()
        .route("/healthz", get(health::answer))
        .fallback(search_api)
        .layer(middleware::from_fn_with_state(guard, admit))
        .with_state(server)
}

async fn admit(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let answering = async {
        guard.check(&request)?;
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
    let mut response = within_memory_limit(&server, answer);
    response
        .headers_mut()
        .insert("x-cache", HeaderValue::from_static(cache));
    if let Some(collection) =
        routes::collection_at(&delivery.settings, uri.path()).filter(|_| only_reads)
    {
        let status = response.status().as_u16();
        server
            .metrics
            .count_search(&collection.name, status, cache, began.elapsed());
    }
    response
}

fn within_memory_limit(server: &Server, answer: routes::Response) -> Response {
    if answer.status != StatusCode::OK {
        return Reply::from(answer).into_response();
    }
    let json = serde_json::to_vec(&answer.body).unwrap_or_default();
    let Some(body) = server.unsent.admit(json) else {
        let detail = "too many large answers are on their way; try again, or lower page_size";
        let refusal = Reply::refusal(StatusCode::SERVICE_UNAVAILABLE, detail);
        return ([(header::RETRY_AFTER, "1")], refusal).into_response();
    };
    let mut response = ([(header::CONTENT_TYPE, "application/json")], body).into_response();
    if answer.may_be_kept_by_cdn {
        response.extensions_mut().insert(MayBeKeptByCdn);
    }
    response
}
