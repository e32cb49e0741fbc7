//! Stand-ins for Cloudflare's purge API and a Slack webhook. They enforce the limits documented for
//! the free plans.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use serde_json::{Value, json};

/// The only zone that the stand-in for Cloudflare knows.
pub const ZONE: &str = "local-zone";
/// The only token that it accepts.
pub const TOKEN: &str = "local-token";

/// What the stand-ins have received, and how a test wants them to fail.
#[derive(Default)]
pub struct Record {
    /// The items of each accepted purge.
    pub purges: Vec<Vec<String>>,
    /// The text of each message that Slack's stand-in accepted.
    pub notices: Vec<String>,
    /// How many requests were answered with 429.
    pub rate_limited: usize,
    /// Both services answer 503.
    pub is_down: bool,
    /// The next purges are answered with these statuses and `success: false`.
    pub scripted_failures: Vec<u16>,
    /// A purge that holds this text is answered with 400.
    pub poison: Option<String>,
}

struct Services {
    record: Mutex<Record>,
    urls: DefaultDirectRateLimiter,
    prefix_requests: DefaultDirectRateLimiter,
}

/// Both stand-ins, on one loopback port.
#[derive(Clone)]
pub struct StandIns {
    /// Their base address.
    pub url: String,
    services: Arc<Services>,
}

impl StandIns {
    /// Port 0 takes any that is free.
    pub async fn start(port: u16) -> Result<Self> {
        Self::start_with_fast_clock(port, 1).await
    }

    /// Starts them with the free plans' limits, by a clock that runs `speed` times as fast.
    pub async fn start_with_fast_clock(port: u16, speed: u32) -> Result<Self> {
        let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
        let services = Services {
            record: Mutex::default(),
            urls: RateLimiter::direct(
                Quota::per_second((800 * speed).try_into()?).allow_burst(800.try_into()?),
            ),
            prefix_requests: RateLimiter::direct(
                Quota::per_minute((5 * speed).try_into()?).allow_burst(25.try_into()?),
            ),
        };
        let stand_ins = Self {
            url: format!("http://{}", listener.local_addr()?),
            services: Arc::new(services),
        };
        let routes = Router::new()
            .route("/client/v4/zones/{zone}/purge_cache", post(purge))
            .route("/slack", post(notice))
            .route("/slack/malformed", post(redirect_to_front_page))
            .route("/slack/front-page", any(async || "<html></html>"))
            .route(
                "/purged",
                get(async |State(own): State<Self>| Json(own.purged())),
            )
            .route(
                "/notices",
                get(async |State(own): State<Self>| Json(own.record().notices.clone())),
            );
        tokio::spawn(axum::serve(listener, routes.with_state(stand_ins.clone())).into_future());
        Ok(stand_ins)
    }

    /// Other requests wait until the guard is dropped.
    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.services
            .record
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Every item of every accepted purge.
    pub fn purged(&self) -> Vec<String> {
        self.record().purges.concat()
    }
}

async fn purge(
    State(own): State<StandIns>,
    Path(zone): Path<String>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Response {
    let mut record = own.record();
    if record.is_down {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    }
    if zone != ZONE
        || headers
            .get("authorization")
            .is_none_or(|given| *given != format!("Bearer {TOKEN}"))
    {
        return failure(403, 10000, "the token may not purge this zone");
    }
    if let Some(status) = record.scripted_failures.pop() {
        return failure(
            status,
            if status == 429 { 1134 } else { 1000 },
            "a scripted failure",
        );
    }
    let is_by_url = body.get("files").is_some();
    let items: Vec<String> =
        serde_json::from_value(body[if is_by_url { "files" } else { "prefixes" }].clone())
            .unwrap_or_default();
    let is_sound = |item: &String| {
        item.contains("://") == is_by_url
            && record
                .poison
                .as_ref()
                .is_none_or(|text| !item.contains(text))
    };
    let count = NonZeroU32::new(items.len() as u32).filter(|count| count.get() <= 100);
    let Some(count) = count.filter(|_| {
        body.as_object().is_some_and(|fields| fields.len() == 1) && items.iter().all(is_sound)
    }) else {
        return failure(400, 1012, "send one field, with 1 to 100 well-formed items");
    };
    let has_room = if is_by_url {
        matches!(own.services.urls.check_n(count), Ok(Ok(())))
    } else {
        own.services.prefix_requests.check().is_ok()
    };
    if !has_room {
        record.rate_limited += 1;
        return failure(429, 1134, "the purge rate is used up");
    }
    record.purges.push(items);
    Json(json!({"success": true, "errors": [], "messages": [], "result": {"id": ZONE}}))
        .into_response()
}

fn failure(status: u16, code: u32, message: &str) -> Response {
    let body = json!({
        "success": false,
        "errors": [{"code": code, "message": message}],
        "messages": [],
        "result": null,
    });
    (
        StatusCode::from_u16(status).unwrap_or_default(),
        [("retry-after", "1")],
        Json(body),
    )
        .into_response()
}

/// What Slack answers to a webhook's URL that lacks a part.
async fn redirect_to_front_page() -> impl IntoResponse {
    (StatusCode::FOUND, [("location", "/slack/front-page")])
}

async fn notice(
    State(own): State<StandIns>,
    Json(body): Json<Value>,
) -> (StatusCode, &'static str) {
    let mut record = own.record();
    match body["text"].as_str() {
        _ if record.is_down => (StatusCode::SERVICE_UNAVAILABLE, "service_unavailable"),
        Some(text) if (1..=40_000).contains(&text.chars().count()) => {
            record.notices.push(text.to_owned());
            (StatusCode::OK, "ok")
        }
        _ => (StatusCode::BAD_REQUEST, "no_text"),
    }
}
