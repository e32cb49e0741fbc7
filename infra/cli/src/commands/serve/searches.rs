//! Gives requests to the handlers of the deployed search-api, and touches what those do.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use search_api::internal::{Entrance, Freshness, Purpose, Visit, purpose_of};
use search_api::{CacheStatus, routes};

use super::Server;
use super::listener::Peer;
use super::reply::Reply;

/// Among a response's extensions.
#[derive(Clone)]
pub struct MayBeKeptByCdn;

pub fn request_of<'a>(head: &'a Parts, body: &'a [u8]) -> routes::Request<'a> {
    routes::Request {
        method: if head.method == Method::HEAD {
            "GET"
        } else {
            head.method.as_str()
        },
        path: head.uri.path(),
        query: head.uri.query().unwrap_or_default(),
        body,
    }
}

pub async fn answer(State(server): State<Arc<Server>>, head: Parts, body: Bytes) -> Response {
    answer_request(
        &server,
        &head,
        &request_of(&head, &body),
        Freshness::MayBeCached,
    )
    .await
}

/// A collection's search, where the guard has asked for the admin token if it has an `access` table.
pub async fn for_the_console(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    head: Parts,
) -> Response {
    let collection = match server.app.collection(&name) {
        Ok(collection) => collection,
        Err(error) => return Reply::of(Err(error)).into_response(),
    };
    let request = routes::Request {
        path: &collection.routes.path,
        ..request_of(&head, b"")
    };
    answer_request(&server, &head, &request, Freshness::FromTheIndex).await
}

async fn answer_request(
    server: &Server,
    head: &Parts,
    request: &routes::Request<'_>,
    freshness: Freshness,
) -> Response {
    let began = Instant::now();
    let settings = &server.app.services.settings;
    let only_reads = purpose_of(settings, request.method, request.path) == Purpose::Reading;
    let places = if only_reads {
        &server.searches
    } else {
        &server.postgres_requests
    };
    let _place = places.acquire().await;
    let visit = Visit {
        request,
        headers: &head.headers,
        address: head.extensions.get().map(|Peer(address)| *address),
        entrance: head.extensions.get().copied().unwrap_or(Entrance::Ordinary),
        freshness,
    };
    let answer = search_api::internal::answer(&server.delivery(), &visit).await;

    let cache = match answer.response.cache {
        CacheStatus::Hit => "hit",
        CacheStatus::Miss => "miss",
        CacheStatus::Bypass => "bypass",
    };
    let mut response = within_memory_limit(server, answer.response);
    response.headers_mut().extend(answer.headers);
    response
        .headers_mut()
        .insert("x-cache", HeaderValue::from_static(cache));
    // An open console repeats its search, which would distort the figures.
    if only_reads && head.method != Method::OPTIONS && freshness == Freshness::MayBeCached {
        let status = response.status().as_u16();
        for collection in search_api::internal::collections_of(settings, request) {
            server
                .metrics
                .count_search(&collection.name, status, cache, began.elapsed());
        }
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
