//! The headers that let a page on another origin read an answer. Pure.

use std::convert::Infallible;
use std::time::Duration;

use freshet_shared::internal::access::ANY_ORIGIN;
use freshet_shared::settings::{Collection, Settings};
use http::{HeaderMap, HeaderName, Method, header};
use tower::{Layer, ServiceExt, service_fn};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::algolia;
use crate::routes::{Request, collection_at};

/// How long a browser may go by a preflight.
const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(3600);

/// For any answer to the request, an error too. Empty where no collection names an origin.
pub async fn cors_headers(
    settings: &Settings,
    request: &Request<'_>,
    headers: &HeaderMap,
) -> HeaderMap {
    if settings
        .collections
        .values()
        .all(|collection| origins_of(collection).is_empty())
    {
        return HeaderMap::new();
    }
    let origin = headers
        .get(header::ORIGIN)
        .and_then(|origin| origin.to_str().ok());
    let allows = |collection: &Collection| {
        let mut origins = origins_of(collection).iter();
        origins.any(|allowed| allowed == ANY_ORIGIN || Some(allowed.as_str()) == origin)
    };
    let is_allowed = if algolia::is_route(request.path) {
        // A preflight names no collection, and nor does a body that cannot be read.
        let named = algolia::named_collections(settings, request.body);
        settings.collections.values().any(allows) && named.into_iter().all(allows)
    } else {
        match collection_at(settings, request.path) {
            Some(collection) if !origins_of(collection).is_empty() => allows(collection),
            _ => return HeaderMap::new(),
        }
    };
    let layer = CorsLayer::new()
        .allow_origin(AllowOrigin::predicate(move |_, _| is_allowed))
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([header::RETRY_AFTER, HeaderName::from_static("x-cache")])
        .max_age(PREFLIGHT_LIFETIME);
    let mut asked = http::Request::new(());
    *asked.method_mut() = request.method.parse().unwrap_or_default();
    asked.headers_mut().clone_from(headers);
    // Two servers send the answers, so the layer stands around an empty one.
    let empty = service_fn(|_| std::future::ready(Ok::<_, Infallible>(http::Response::new(()))));
    let Ok(answer) = layer.layer(empty).oneshot(asked).await;
    answer.into_parts().0.headers
}

fn origins_of(collection: &Collection) -> &[String] {
    collection
        .access
        .as_ref()
        .map_or(&[], |access| &access.origins)
}
