//! Requests to the search routes in this process.

use axum::http::HeaderMap;
use search_api::internal::{Entrance, Visit, answer};
use search_api::routes::{Request, Response};
use serde_json::{Value, json};

use super::{Broker, Site};

/// One caller of the collection `c`.
#[derive(Clone)]
pub struct Api {
    broker: Broker,
    headers: HeaderMap,
}

impl Site {
    /// With the settings as they are now.
    pub fn api(&self) -> Api {
        Api {
            broker: Broker::new(self),
            headers: HeaderMap::new(),
        }
    }

    /// The collection `c` with these settings under its heading, live after `sql`.
    pub async fn with_collection(sql: &str, settings: &str) -> Site {
        let site = Site::empty().await;
        site.sql(sql).await;
        site.set_collection(settings);
        super::kettles::go_live(&site).await;
        site
    }

    pub fn set_collection(&self, settings: &str) {
        let prefix = &self.name;
        self.write(
            "freshet.toml",
            &format!("prefix = '{prefix}-'\n[collections.c]\n{settings}"),
        );
    }
}

impl Api {
    pub fn with_token(&self, token: &str) -> Api {
        let mut api = self.clone();
        api.headers
            .insert("authorization", format!("Bearer {token}").parse().unwrap());
        api
    }

    /// `target` is a path, and any query string.
    pub async fn send(&self, method: &str, target: &str, body: &Value) -> Response {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let body = body.to_string();
        let visit = Visit {
            freshness: search_api::internal::Freshness::MayBeCached,
            request: &Request {
                method,
                path,
                query,
                body: body.as_bytes(),
            },
            headers: &self.headers,
            address: None,
            entrance: Entrance::Ordinary,
        };
        answer(&self.broker.call(), &visit).await.response
    }

    /// `rest` follows the collection's path.
    pub async fn get(&self, rest: &str) -> Response {
        self.send("GET", &format!("/v1/c/{rest}"), &Value::Null)
            .await
    }

    pub async fn search(&self, parameters: &Value) -> Response {
        self.send("POST", "/v1/c/", parameters).await
    }

    pub async fn algolia(&self, request: &Value) -> Response {
        self.send(
            "POST",
            "/1/indexes/*/queries",
            &json!({"requests": [request]}),
        )
        .await
    }

    /// The search must succeed.
    pub async fn page(&self, parameters: Value) -> Value {
        let response = self.search(&parameters).await;
        assert_eq!(response.status, 200, "{parameters}: {}", response.body);
        response.body
    }

    /// In the order of the results.
    pub async fn ids(&self, parameters: Value) -> Vec<i64> {
        ids_of(&self.page(parameters).await)
    }

    /// The search must get a 400 that says so.
    pub async fn refuses(&self, parameters: Value, cause: &str) {
        let Response { status, body, .. } = self.search(&parameters).await;
        let detail = body["detail"].as_str().unwrap_or_default();
        assert!(
            status == 400 && detail.contains(cause),
            "{:.200}: {status} {body}",
            parameters.to_string()
        );
    }
}

pub fn ids_of(page: &Value) -> Vec<i64> {
    let results = page["results"]
        .as_array()
        .unwrap_or_else(|| panic!("{page}"));
    results
        .iter()
        .map(|result| result["id"].as_i64().unwrap())
        .collect()
}

impl Site {
    /// The first column, as numbers.
    pub async fn numbers(&self, query: &str) -> Vec<i64> {
        self.texts(query)
            .await
            .iter()
            .map(|text| text.parse().unwrap())
            .collect()
    }

    /// The first column of the first row, which is JSON.
    pub async fn sql_json(&self, query: &str) -> Value {
        serde_json::from_str(&self.text(query).await).unwrap()
    }
}
