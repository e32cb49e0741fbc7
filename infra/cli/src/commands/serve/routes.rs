//! Sends each request through the guard and the limits to its handler. It touches no service.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use search_api::internal::cors_headers;
use tokio::time::timeout;

use super::guard::{CONSOLE_PREFIX, Guard, METRICS_PATH};
use super::reply::Reply;
use super::searches::{self, MayBeKeptByCdn};
use super::{REQUEST_TIME, Server, actions, assets, console, health, metrics, overview};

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

/// What stands before the routes of one port.
#[derive(Clone)]
struct Port {
    server: Arc<Server>,
    guard: Guard,
}

pub fn all(server: Arc<Server>) -> Router {
    let port = Port {
        server: server.clone(),
        guard: server.guard.clone(),
    };
    let in_console = |path: &str| format!("{CONSOLE_PREFIX}{path}");
    assets::routes()
        .route("/healthz", get(health::answer))
        .route(METRICS_PATH, get(metrics::answer))
        .route(&in_console("overview"), get(overview::answer))
        .route(&in_console("token"), post(console::token))
        .route(
            &in_console("collections/{name}/refused"),
            get(console::refused_rows),
        )
        .route(
            &in_console("collections/{name}/revision"),
            get(console::revision),
        )
        .route(
            &in_console("collections/{name}/consequences"),
            get(actions::describe),
        )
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
        .route(
            &in_console("collections/{name}/search"),
            get(searches::for_the_console),
        )
        .fallback(searches::answer)
        .layer(middleware::from_fn_with_state(port, admit))
        .with_state(server)
}

/// Those of `--public-listen`.
pub fn public(server: Arc<Server>) -> Router {
    let port = Port {
        server: server.clone(),
        guard: server.guard.for_the_public(),
    };
    Router::new()
        .route("/healthz", get(health::answer))
        .fallback(searches::answer)
        .layer(middleware::from_fn_with_state(port, admit))
        .with_state(server)
}

async fn admit(State(port): State<Port>, request: Request, next: Next) -> Response {
    let settings = &port.server.app.services.settings;
    let checked = port.guard.check(settings, &request);
    let (head, unread) = request.into_parts();
    let mut body = Bytes::new();
    let answering = async {
        let entrance = checked?;
        body = whole_body(unread).await?;
        let mut request = Request::from_parts(head.clone(), Body::from(body.clone()));
        request.extensions_mut().insert(entrance);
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
    // A collection's path may be `/`, and no other origin may read what is not a search's.
    if !head.uri.path().starts_with(CONSOLE_PREFIX) && head.uri.path() != METRICS_PATH {
        headers.extend(
            cors_headers(settings, &searches::request_of(&head, &body), &head.headers).await,
        );
    }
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

async fn whole_body(body: Body) -> Result<Bytes, Reply> {
    let too_large = || {
        Reply::refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the body is over 1 MiB; send less at a time",
        )
    };
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    match timeout(BODY_TIME, axum::body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => Err(too_large()),
        Err(_) => Err(Reply::refusal(
            StatusCode::REQUEST_TIMEOUT,
            "the body did not arrive within 10 s",
        )),
    }
}
