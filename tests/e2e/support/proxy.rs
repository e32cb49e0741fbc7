//! Stands between freshet and the real search engine, and lets a test decide the fate of each bulk
//! request.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::{Hook, Site};

pub enum Fate {
    Forward,
    /// Answer the whole request with this status.
    Answer(u16),
    /// The same, with this body.
    Reply(u16, Value),
    /// Forward it after this long.
    Stall(Duration),
    /// Answer 429 for every second item, and forward the others.
    RejectHalf,
    /// Forward it, and break off in the middle of the reply.
    CutReply,
    /// Fail it now, and forward it when the test says so.
    Delay,
    /// Claim success, and write nothing.
    Lose,
    Hang,
}

type Rule = Box<dyn FnMut(&str) -> Fate + Send>;

/// Takes any request's path and body.
type Interceptor = Box<dyn FnMut(&str, &str) -> Option<Fate> + Send>;

#[derive(Clone)]
pub struct Proxy(Arc<Inner>);

pub struct Inner {
    engine: String,
    client: reqwest::Client,
    record: Mutex<Record>,
}

#[derive(Default)]
pub struct Record {
    rule: Option<Rule>,
    interceptor: Option<Interceptor>,
    pub before_each: Option<Hook>,
    pub paths: Vec<String>,
    delayed: Vec<(String, String)>,
    /// The body of each bulk request.
    pub bulks: Vec<String>,
    pub refreshes: usize,
    pub authorizations: Vec<String>,
    pub strips_versions: bool,
}

impl Proxy {
    pub async fn before(site: &mut Site) -> Proxy {
        let client = reqwest::Client::builder()
            .no_proxy()
            .pool_max_idle_per_host(0);
        let engine = site.variables["ELASTICSEARCH_URL"]
            .trim_end_matches('/')
            .to_owned();
        let proxy = Proxy(Arc::new(Inner {
            engine,
            client: client.build().unwrap(),
            record: Mutex::default(),
        }));
        site.set(
            "ELASTICSEARCH_URL",
            &super::serve(
                axum::Router::new()
                    .fallback(relay)
                    .with_state(proxy.clone()),
            )
            .await,
        );
        proxy
    }

    pub fn record(&self) -> std::sync::MutexGuard<'_, Record> {
        self.0.record.lock().unwrap()
    }

    pub fn decide(&self, rule: impl FnMut(&str) -> Fate + Send + 'static) {
        self.record().rule = Some(Box::new(rule));
    }

    /// Decides the fate of any request for which it returns one.
    pub fn intercept(&self, interceptor: impl FnMut(&str, &str) -> Option<Fate> + Send + 'static) {
        self.record().interceptor = Some(Box::new(interceptor));
    }

    /// Gives the coming bulk requests these fates, and the rest `then`.
    pub fn script(&self, fates: impl IntoIterator<Item = Fate>, then: fn() -> Fate) {
        let mut fates = Vec::from_iter(fates).into_iter();
        self.decide(move |_| fates.next().unwrap_or_else(then));
    }

    pub fn heal(&self) {
        let mut record = self.record();
        record.rule = None;
        record.interceptor = None;
    }

    /// The ids written or deleted since it was last asked, sorted.
    pub fn take_writes(&self) -> Vec<String> {
        let items = std::mem::take(&mut self.record().bulks)
            .iter()
            .flat_map(|body| items(body))
            .collect::<Vec<_>>();
        let id = |(action, _): &(Value, String)| {
            action.as_object().unwrap().values().next().unwrap()["_id"]
                .as_str()
                .unwrap()
                .to_owned()
        };
        let mut ids: Vec<_> = items
            .iter()
            .map(id)
            .filter(|id| id != "freshet-guard")
            .collect();
        ids.sort();
        ids
    }

    pub async fn release_delayed(&self) {
        let delayed = std::mem::take(&mut self.record().delayed);
        for (path, body) in delayed {
            self.forward(Method::POST, &path, body).await.unwrap();
        }
    }

    async fn forward(
        &self,
        method: Method,
        path: &str,
        body: String,
    ) -> reqwest::Result<(StatusCode, Bytes)> {
        let request = self
            .0
            .client
            .request(method, format!("{}{path}", self.0.engine))
            .header("content-type", "application/json");
        let response = request.body(body).send().await?;
        Ok((response.status(), response.bytes().await?))
    }
}

/// Each action, with its lines.
fn items(body: &str) -> Vec<(Value, String)> {
    let (mut lines, mut items) = (body.lines(), Vec::new());
    while let Some(line) = lines.next() {
        let action: Value = serde_json::from_str(line).unwrap();
        let document = action
            .get("index")
            .map(|_| format!("{}\n", lines.next().unwrap()))
            .unwrap_or_default();
        items.push((action, format!("{line}\n{document}")));
    }
    items
}

async fn relay(
    State(proxy): State<Proxy>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    mut body: String,
) -> Response {
    let (path, mut fate) = (uri.to_string(), Fate::Forward);
    proxy.record().authorizations.extend(
        headers
            .get("authorization")
            .map(|value| value.to_str().unwrap().to_owned()),
    );
    proxy.record().refreshes += usize::from(path.contains("/_refresh"));
    if path.contains("/_bulk") {
        let mut record = proxy.record();
        if record.strips_versions {
            body = regex::Regex::new(r#","version":\d+,"version_type":"external""#)
                .unwrap()
                .replace_all(&body, "")
                .into();
        }
        fate = record
            .rule
            .as_mut()
            .map_or(Fate::Forward, |rule| rule(&body));
        record.bulks.push(body.clone());
    }
    proxy.record().paths.push(path.clone());
    let intercepted = proxy
        .record()
        .interceptor
        .as_mut()
        .and_then(|interceptor| interceptor(&path, &body));
    fate = intercepted.unwrap_or(fate);
    let hook = proxy.record().before_each.clone();
    if let Some(hook) = hook {
        hook(format!("{method} {path}")).await;
    }
    let reply = |status: u16| json!({"index": {"status": status}});
    let all = if matches!(fate, Fate::Lose | Fate::RejectHalf) {
        items(&body)
    } else {
        Vec::new()
    };
    match fate {
        Fate::Answer(status) => return StatusCode::from_u16(status).unwrap().into_response(),
        Fate::Lose => {
            return axum::Json(json!({"items": vec![reply(201); all.len()]})).into_response();
        }
        Fate::Reply(status, answer) => {
            return (StatusCode::from_u16(status).unwrap(), axum::Json(answer)).into_response();
        }
        Fate::Stall(pause) => tokio::time::sleep(pause).await,
        Fate::Hang => std::future::pending().await,
        Fate::Delay => {
            proxy.record().delayed.push((path, body));
            return StatusCode::GATEWAY_TIMEOUT.into_response();
        }
        Fate::RejectHalf => {
            body = all
                .iter()
                .step_by(2)
                .map(|(_, lines)| lines.as_str())
                .collect()
        }
        Fate::Forward | Fate::CutReply => {}
    }
    let Ok((status, answer)) = proxy.forward(method, &path, body).await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    match fate {
        Fate::RejectHalf => {
            let answer: Value = serde_json::from_slice(&answer).unwrap();
            let mixed = answer["items"]
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|item| [item.clone(), reply(429)]);
            axum::Json(json!({"items": mixed.take(all.len()).collect::<Vec<_>>()})).into_response()
        }
        Fate::CutReply => {
            let parts = [
                Ok(answer.slice(..answer.len() / 2)),
                Err(std::io::Error::other("cut")),
            ];
            Body::from_stream(futures::stream::iter(parts)).into_response()
        }
        _ => (status, answer).into_response(),
    }
}
