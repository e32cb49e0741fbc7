//! The console's files, which are part of the binary. Pure.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

struct Asset {
    name: &'static str,
    content: &'static str,
}

macro_rules! assets {
    ($($name:literal),* $(,)?) => {
        [$(Asset { name: $name, content: include_str!(concat!("../../../console/src/", $name)) }),*]
    };
}

const ASSETS: &[Asset] = &assets![
    "index.html",
    "console.css",
    "icon.svg",
    "actions.js",
    "address.js",
    "api.js",
    "dialogs.js",
    "doctor.js",
    "dom.js",
    "explain/page.js",
    "explain/verdict.js",
    "format.js",
    "main.js",
    "overview/card.js",
    "overview/chart.js",
    "overview/history.js",
    "overview/indices.js",
    "overview/page.js",
    "panel.js",
    "parts.js",
    "polling.js",
    "refused.js",
    "router.js",
    "search/answer.js",
    "search/collection.js",
    "search/controls.js",
    "search/facets.js",
    "search/filters.js",
    "search/options.js",
    "search/page.js",
    "search/results.js",
    "search/state.js",
    "status.js",
    "token.js",
    "viewer.js",
];

pub fn routes<State: Clone + Send + Sync + 'static>() -> Router<State> {
    let mut routes = Router::new();
    for Asset { name, content } in ASSETS {
        let path = match *name {
            "index.html" => "/".to_owned(),
            _ => format!("/_console/{name}"),
        };
        let content_type = match name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        routes = routes.route(
            &path,
            get(async move || ([(CONTENT_TYPE, content_type)], *content)),
        );
    }
    routes
}
