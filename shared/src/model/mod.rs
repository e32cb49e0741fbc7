//! The client for `EMBEDDING_URL`, a server with OpenAI's `POST /embeddings`. It touches only that.
//!
//! A server's message may repeat the text or the key, so none goes into an error unread.

mod answer;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::redirect::Policy;
use serde_json::json;
use url::Url;

use crate::document::embedding::Model;
use crate::settings::embedding::MAX_DIMENSIONS;
use crate::variables::Variables;
use crate::{http, tls, usage};

/// The variable with the server's base address.
pub const URL_VARIABLE: &str = "EMBEDDING_URL";
const KEY_VARIABLE: &str = "EMBEDDING_API_KEY";

/// Any model takes it, so a failure with it is no text's fault.
pub const PLAIN_TEXT: &str = "test";

/// Room for one number on an indented line of its own.
const MAX_BYTES_PER_NUMBER: usize = 40;
const MAX_ERROR_BYTES: usize = 10_000;
/// A server that asks for a longer pause is asked again after this one.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Why a request gave no vectors.
#[derive(Debug, thiserror::Error)]
pub enum ModelError {
    /// The server does not take these texts, or so many of them. The reason holds nothing of them.
    #[error("{0}")]
    Refused(String),
    /// It answered 429, perhaps with a pause.
    #[error(
        "the model's server answers 429; lower embedding.requests_per_minute, or check the account's quota"
    )]
    TooManyRequests(Option<Duration>),
    /// It did not answer in time.
    #[error("the model's server did not answer within {} s; check EMBEDDING_URL", .0.as_secs_f32())]
    TimedOut(Duration),
    /// It may answer later.
    #[error("{0}")]
    Unavailable(String),
    /// It will not answer until a person has changed something.
    #[error("{0}")]
    Misconfigured(String),
}

/// It follows no redirect, which could take the key and the texts to another host.
pub struct ModelClient {
    http: http::Client,
    url: Url,
    key: Option<String>,
    /// Some models refuse the parameter `dimensions`, even with their own length.
    refuses_dimensions: AtomicBool,
}

impl ModelClient {
    /// It connects to nothing yet.
    pub fn new(variables: &Variables) -> Result<Self> {
        let url = endpoint(variables.require(URL_VARIABLE, "http://127.0.0.1:11434/v1")?)?;
        let key = variables.get(KEY_VARIABLE);
        let builder = http::builder(tls::roots("", None)?)?;
        let builder = builder
            .redirect(Policy::none())
            .default_headers(headers(&url, key)?);
        Ok(Self {
            http: builder.build()?,
            url,
            key: key.map(String::from),
            refuses_dimensions: AtomicBool::new(false),
        })
    }

    /// With any port, and nothing secret.
    pub fn host(&self) -> &str {
        &self.url[url::Position::BeforeHost..url::Position::AfterPort]
    }

    /// One vector for each text, in their order. The caller must check each for defects.
    pub async fn embed(
        &self,
        model: &Model,
        texts: &[&str],
        patience: Duration,
    ) -> Result<Vec<Vec<f32>>, ModelError> {
        let mut body = json!({"model": model.name, "input": texts});
        if let Some(dimensions) = model
            .dimensions
            .filter(|_| !self.refuses_dimensions.load(Relaxed))
        {
            body["dimensions"] = dimensions.into();
        }
        let sending = async {
            let mut reply = self.send(&body, texts.len()).await?;
            if reply.complains_of(&["dimension", "matryoshka"]) && body.get("dimensions").is_some()
            {
                let plain = json!({"model": model.name, "input": texts});
                reply = self.send(&plain, texts.len()).await?;
                if reply.status == 200 {
                    self.refuses_dimensions.store(true, Relaxed);
                }
            }
            Ok(reply)
        };
        let reply = tokio::time::timeout(patience, sending).await;
        let reply = reply.map_err(|_| ModelError::TimedOut(patience))??;
        if reply.status != 200 {
            return Err(self.error_of(&reply, model, texts));
        }
        answer::vectors(&reply.body, texts.len()).map_err(|defect| {
            ModelError::Unavailable(format!(
                "{} gave an answer that {defect}; check that EMBEDDING_URL serves OpenAI's /embeddings",
                self.host()
            ))
        })
    }

    async fn send(&self, body: &serde_json::Value, texts: usize) -> Result<Reply, ModelError> {
        let unreachable = |error: anyhow::Error| {
            let (host, cause) = (self.host(), error.root_cause());
            ModelError::Unavailable(format!(
                "{host} does not answer ({cause}); check EMBEDDING_URL"
            ))
        };
        let request = self.http.post(self.url.clone()).body(body.to_string());
        let sent = request.timeout(LONGEST_PAUSE).send().await;
        let response = sent.map_err(http::failure).map_err(unreachable)?;
        let status = response.status().as_u16();
        let pause = answer::pause(response.headers(), chrono::Utc::now());
        let limit = match status {
            200 => MAX_ERROR_BYTES + texts * MAX_DIMENSIONS as usize * MAX_BYTES_PER_NUMBER,
            _ => MAX_ERROR_BYTES,
        };
        let body = http::read_at_most(response, limit)
            .await
            .map_err(unreachable)?;
        Ok(Reply {
            status,
            pause,
            body,
        })
    }

    fn error_of(&self, reply: &Reply, model: &Model, texts: &[&str]) -> ModelError {
        let (host, status, name) = (self.host(), reply.status, &model.name);
        let detail = match texts {
            [PLAIN_TEXT] => format!(" ({})", self.message_of(reply)),
            _ => String::new(),
        };
        let is_too_long = status == 413 || reply.complains_of(&["token", "length", "too large"]);
        let advice = if is_too_long {
            "; lower embedding.max_characters"
        } else {
            ""
        };
        let pause = reply.pause.map(|pause| pause.min(LONGEST_PAUSE));
        match status {
            429 => ModelError::TooManyRequests(pause),
            401 | 403 => ModelError::Misconfigured(format!(
                "{host} answers {status}; set {KEY_VARIABLE} to a key that may use {name:?}"
            )),
            400 | 413 | 422 => {
                ModelError::Refused(format!("the model answered {status}{detail}{advice}"))
            }
            408 | 409 | 424 | 500.. => ModelError::Unavailable(format!(
                "{host} answered {status}{detail}; check the model's server{advice}"
            )),
            _ => ModelError::Misconfigured(format!(
                "{host} answers {status}{detail}; check that it has the model {name:?}, and that \
                 EMBEDDING_URL is its base, which mostly ends in /v1"
            )),
        }
    }

    fn message_of(&self, reply: &Reply) -> String {
        let mut message = answer::message(&reply.body);
        if let Some(key) = &self.key {
            message = message.replace(key, "...");
        }
        let printable = message.chars().filter(|letter| !letter.is_control());
        printable.take(200).collect()
    }
}

struct Reply {
    status: u16,
    pause: Option<Duration>,
    body: Vec<u8>,
}

impl Reply {
    fn complains_of(&self, words: &[&str]) -> bool {
        if self.status < 400 || self.status == 429 {
            return false;
        }
        let message = answer::message(&self.body).to_lowercase();
        words.iter().any(|word| message.contains(word))
    }
}

/// The base keeps its query, where Azure has its `api-version`.
fn endpoint(base: &str) -> Result<Url> {
    let url = Url::parse(base)
        .ok()
        .filter(|url| ["http", "https"].contains(&url.scheme()));
    let mut url = url.ok_or_else(|| {
        usage!("{URL_VARIABLE} is no http or https address; set it to something like http://127.0.0.1:11434/v1")
    })?;
    let path = url
        .path()
        .trim_end_matches('/')
        .trim_end_matches("/embeddings");
    url.set_path(&format!("{path}/embeddings"));
    Ok(url)
}

fn headers(url: &Url, key: Option<&str>) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    let Some(key) = key else { return Ok(headers) };
    let secret = |text: &str| {
        let mut value = HeaderValue::from_str(text).map_err(|_| {
            usage!("{KEY_VARIABLE} has a character that no header takes; copy the key again")
        })?;
        value.set_sensitive(true);
        anyhow::Ok(value)
    };
    // Azure's older routes take a bearer for a token of Entra ID, and a key only in a header of their own.
    if url.query_pairs().any(|(name, _)| name == "api-version") {
        headers.insert("api-key", secret(key)?);
    } else {
        headers.insert(AUTHORIZATION, secret(&format!("Bearer {key}"))?);
    }
    Ok(headers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_write_the_base_leads_to_one_route() {
        for base in [
            "http://m.test/v1",
            "http://m.test/v1/",
            "http://m.test/v1/embeddings/",
        ] {
            assert_eq!(
                endpoint(base).unwrap().as_str(),
                "http://m.test/v1/embeddings"
            );
        }
        let azure = endpoint("https://m.test/openai/deployments/d?api-version=1").unwrap();
        assert_eq!(
            azure.as_str(),
            "https://m.test/openai/deployments/d/embeddings?api-version=1"
        );
        assert_eq!(headers(&azure, Some("key")).unwrap()["api-key"], "key");
        let error = endpoint("user:secret@m.test").unwrap_err().to_string();
        assert!(
            error.contains("no http") && !error.contains("secret"),
            "{error}"
        );
    }
}
