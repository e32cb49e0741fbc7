//! A stand-in for a model's server. It counts its texts, and keeps to OpenAI's documented limits.
//!
//! A text's vector is the sum of a made-up one for each of its words, and a few words share theirs.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use freshet_shared::fingerprint::sha256;
use serde_json::{Value, json};

use super::{Site, serve};

pub const KEY: &str = "a-key-for-the-model";
pub const DIMENSIONS: usize = 256;
const ALIKE: [[&str; 2]; 3] = [["couch", "sofa"], ["boiler", "kettle"], ["lantern", "lamp"]];

#[derive(Default)]
pub struct Record {
    /// Each text that it began to make a vector of, after its model's name and a colon.
    pub texts: Vec<String>,
    /// When each request came.
    pub requests: Vec<Instant>,
    /// After so many more, it takes requests and answers none, until this is changed.
    pub answers_until_hung: Option<usize>,
    /// How many texts it has taken so.
    pub hung_texts: usize,
    /// The next requests are answered with these statuses.
    pub scripted: Vec<u16>,
    /// What a refusal's `Retry-After` says, in place of 1.
    pub pause_seconds: Option<u32>,
    /// Every request is answered with this status.
    pub status: Option<u16>,
    /// In place of OpenAI's 2,048.
    pub most_texts: Option<usize>,
    /// In place of `DIMENSIONS`.
    pub length: Option<usize>,
    /// It gives every text a sound vector.
    pub takes_any_text: bool,
}

impl Record {
    /// Returns whether the request hangs.
    fn take_turn(&mut self, texts: usize) -> bool {
        let is_hung = self.answers_until_hung == Some(0);
        if is_hung {
            self.hung_texts += texts;
        }
        self.answers_until_hung = self.answers_until_hung.map(|left| left.saturating_sub(1));
        is_hung
    }
}

#[derive(Clone)]
pub struct Model(Arc<Mutex<Record>>);

impl Model {
    /// Starts one, and points the site at it.
    pub async fn start(site: &mut Site) -> Model {
        let model = Model(Arc::default());
        let routes = Router::new().route("/v1/embeddings", post(answer));
        let url = serve(routes.with_state(model.clone())).await;
        site.set("EMBEDDING_URL", &format!("{url}/v1"));
        site.set("EMBEDDING_API_KEY", KEY);
        model
    }

    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap()
    }

    /// Those since the last call, sorted.
    pub fn take_texts(&self) -> Vec<String> {
        let mut texts = std::mem::take(&mut self.record().texts);
        texts.sort();
        texts
    }
}

pub fn vector_of(model: &str, text: &str) -> Vec<f32> {
    let mut vector = vec![0.0; DIMENSIONS];
    for word in text.to_lowercase().split_whitespace() {
        let word = ALIKE
            .iter()
            .find(|pair| pair[0] == word)
            .map_or(word, |pair| pair[1]);
        let bits = sha256(&format!("{model} {word}"));
        for (position, number) in vector.iter_mut().enumerate() {
            *number += f32::from(bits[position / 8] >> (position % 8) & 1) - 0.5;
        }
    }
    vector
}

/// Like some real servers, it repeats the request in its message.
fn refusal(status: u16, pause_seconds: u32, body: &Value) -> Response {
    let error = json!({"error": {"message": format!("cannot take {body} with {KEY}")}});
    (
        StatusCode::from_u16(status).unwrap(),
        [("retry-after", pause_seconds.to_string())],
        Json(error),
    )
        .into_response()
}

async fn answer(
    State(model): State<Model>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Response {
    let name = body["model"].as_str().unwrap();
    let texts: Vec<String> = serde_json::from_value(body["input"].clone()).unwrap();
    let is_authorised = headers
        .get("authorization")
        .is_some_and(|given| *given == format!("Bearer {KEY}"));
    let (length, takes_any_text) = {
        let mut record = model.record();
        record.requests.push(Instant::now());
        let has =
            |word: &str| !record.takes_any_text && texts.iter().any(|text| text.contains(word));
        let tokens = || texts.iter().map(|text| text.split_whitespace().count());
        let is_over_a_limit =
            tokens().any(|count| count == 0 || count > 8192) || tokens().sum::<usize>() > 300_000;
        let status = match () {
            () if !is_authorised => Some(401),
            () if name == "unknown" => Some(400),
            () if texts.len() > record.most_texts.unwrap_or(2048) => Some(413),
            () if is_over_a_limit || has("unwanted") => Some(400),
            () if has("crashing") => Some(502),
            () => None,
        };
        if let Some(status) = record.scripted.pop().or(record.status).or(status) {
            return refusal(status, record.pause_seconds.unwrap_or(1), &body);
        }
        record
            .texts
            .extend(texts.iter().map(|text| format!("{name}:{text}")));
        (record.length.unwrap_or(DIMENSIONS), record.takes_any_text)
    };
    let is_hung = model.record().take_turn(texts.len());
    while is_hung && model.record().answers_until_hung == Some(0) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let item = |(index, text): (usize, &String)| {
        let mut vector = vector_of(name, text);
        vector.truncate(length);
        match text.as_str() {
            _ if takes_any_text => {}
            "zeros" => vector.fill(0.0),
            "undefined" => vector[0] = f32::NAN,
            "short" => vector.truncate(3),
            _ => {}
        }
        json!({"index": index, "embedding": vector})
    };
    let last_first = Vec::from_iter(texts.iter().enumerate().rev().map(item));
    Json(json!({"data": last_first})).into_response()
}
