//! One client for Elasticsearch and OpenSearch. It touches only the search engine.

mod admin;
mod auth;
mod bulk;
pub(crate) mod limited;
mod nodes;
mod probe;
pub(crate) mod read;
mod server;
mod throttle;
mod transport;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
pub use reqwest::Method;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::admin::IndexInfo;
pub use self::bulk::{Batch, Placement, Versioning, WriteMode, Written};
use self::limited::AnswerSize;
use self::nodes::{Node, Nodes};
pub use self::read::{Hit, Scroll, ids_query, key_range_query};
pub use self::server::{Product, ServerVersion};
use self::throttle::Throttle;
use self::transport::{NoAnswer, Request};
pub use crate::alias_link::AliasLink;
#[doc(hidden)]
pub use crate::compat::search::*;
use crate::fault::Fault;
use crate::settings::Bulk;
use crate::variables::Variables;
use crate::waiting::{self, Wait, backoff};

/// An engine that is down or busy gets this long before the error goes back to the queue.
const SHORT_PATIENCE: Duration = Duration::from_secs(4);

const CANNOT_REACH: &str = "cannot reach the search engine; check ELASTICSEARCH_URL";

/// The client. No error of its own holds a URL or a credential.
pub struct Engine {
    nodes: Nodes,
    throttle: Throttle,
    replication: server::KnownReplication,
}

/// An answer with any status.
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// Usually JSON.
    pub body: Bytes,
}

impl Engine {
    pub(crate) fn new(variables: &Variables, bulk: &Bulk) -> Result<Self> {
        Ok(Self {
            nodes: Nodes::new(variables)?,
            throttle: Throttle::new(bulk),
            replication: Default::default(),
        })
    }

    async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Reply> {
        self.send_to_any_node(method, path, body, AnswerSize::Any)
            .await
    }

    /// A node that gives no answer is passed over.
    async fn send_to_any_node(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
        answer_size: AnswerSize,
    ) -> Result<Reply> {
        // Asking again for a scroll's page whose reply was lost would skip it.
        let may_be_repeated = !path.starts_with("_search/scroll");
        let mut other_nodes = self.nodes.all.len() - 1;
        loop {
            let place = self.nodes.current();
            let node = &self.nodes.all[place];
            let outcome =
                Self::send_to(node, method.clone(), path, body.clone(), answer_size).await;
            let is_dead = match &outcome {
                Ok(reply) => [502, 503, 504].contains(&reply.status),
                Err(error) => is_unreachable(error),
            };
            if is_dead {
                self.nodes.pass_over(place);
            }
            if !is_dead || !may_be_repeated || other_nodes == 0 {
                return outcome;
            }
            other_nodes -= 1;
        }
    }

    async fn send_to(
        node: &Node,
        method: Method,
        path: &str,
        body: Bytes,
        answer_size: AnswerSize,
    ) -> Result<Reply> {
        let content_type = if path.contains("/_bulk") {
            "application/x-ndjson"
        } else {
            "application/json"
        };
        let mut request = Request {
            method,
            url: format!("{}/{path}", node.base).parse()?,
            headers: HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]),
            body,
            answer_size,
        };
        Box::pin(node.auth.apply(&mut request)).await?;
        let what = format!(
            "the search engine to answer {}",
            path.split('?').next().unwrap_or(path)
        );
        match waiting::reported(&what, Box::pin(node.transport.send(request))).await {
            Ok(reply) => reply.translate_proxy_errors(),
            Err(error) if Fault::of(&error).is_some() => Err(error),
            Err(error) => Err(error.context(CANNOT_REACH)),
        }
    }

    /// Sends a request that is safe to repeat, and returns whatever status it ends with.
    pub async fn request(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Reply> {
        self.request_up_to(AnswerSize::Any, method, path, body)
            .await
    }

    async fn request_up_to(
        &self,
        answer_size: AnswerSize,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Reply> {
        let body = body
            .map(|body| Bytes::from(body.to_string()))
            .unwrap_or_default();
        let mut when_down = backoff(SHORT_PATIENCE);
        let mut when_busy = backoff(4 * SHORT_PATIENCE);
        let mut wait = Wait::begin();
        loop {
            let outcome = self
                .send_to_any_node(method.clone(), path, body.clone(), answer_size)
                .await;
            let pause = match &outcome {
                Ok(Reply { status: 429, .. }) => when_busy.next(),
                Ok(Reply { status: ..500, .. }) => None,
                Ok(reply) if reply.has_too_many_clauses() => None,
                Err(error) if Fault::of(error).is_some() => None,
                _ => when_down.next(),
            };
            let Some(pause) = pause else { return outcome };
            let cause = outcome.map_or_else(|error| error, |reply| reply.error());
            wait.report(format_args!("the search engine ({cause:#})"));
            tokio::time::sleep(pause).await;
        }
    }

    /// As `request`, where any status but a success is an error.
    pub async fn json(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        self.request(method, path, body).await?.parse()
    }
}

impl Reply {
    /// A managed service has a proxy before the engine, whose 403 and 404 mean other things.
    fn translate_proxy_errors(mut self) -> Result<Self> {
        if ![403, 404].contains(&self.status) {
            return Ok(self);
        }
        let text = String::from_utf8_lossy(&self.body).to_lowercase();
        if self.status == 403 && text.contains("request throttled") {
            self.status = 429;
            return Ok(self);
        }
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        if body["ok"] != false {
            return Ok(self);
        }
        let remedy = match self.status {
            403 => "a traffic filter keeps this address out, so add it to the deployment's rules",
            _ => "it knows no such deployment, so copy the endpoint from the deployment's page",
        };
        let message = body["message"].as_str().unwrap_or_default();
        let cause = format!(
            "Elastic Cloud's proxy answered {} ({message:.200}); {remedy}",
            self.status
        );
        Err(anyhow::Error::from(NoAnswer(cause)).context(CANNOT_REACH))
    }

    /// The body, or the engine's error.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        if !(200..300).contains(&self.status) {
            return Err(self.error());
        }
        serde_json::from_slice(&self.body)
            .context("the search engine's reply cannot be read; check ELASTICSEARCH_URL")
    }

    /// `None` where the index is missing.
    pub fn parse_if_found<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        if self.status == 404 {
            Ok(None)
        } else {
            self.parse().map(Some)
        }
    }

    fn has_too_many_clauses(&self) -> bool {
        let kinds = [
            "too_many_clauses",
            "too_many_nested_clauses",
            "too many clauses",
        ];
        self.status >= 400
            && kinds
                .iter()
                .any(|kind| memchr::memmem::find(&self.body, kind.as_bytes()).is_some())
    }

    /// The engine's own words for what failed.
    pub fn error(&self) -> anyhow::Error {
        let status = self.status;
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let error = Some(&body["error"]["root_cause"][0])
            .filter(|cause| cause.is_object())
            .unwrap_or(&body["error"]);
        // Amazon's own refusals have only a message. Its later lines can hold a security token.
        let message = body["Message"].as_str().or(body["message"].as_str());
        let from_amazon = message
            .and_then(|text| text.lines().next())
            .filter(|_| error.is_null());
        let kind = error["type"].as_str().unwrap_or(match from_amazon {
            Some(_) if body["ok"] == false => "from Elastic Cloud's proxy",
            Some(_) => "from AWS",
            None => "no details",
        });
        let reason = error["reason"].as_str().or(from_amazon).unwrap_or("");
        let remedy = match status {
            401 => "; check the credentials in ELASTICSEARCH_URL or ELASTICSEARCH_API_KEY",
            403 if from_amazon.is_some() => {
                "; check ELASTICSEARCH_AWS_REGION, the stack's SearchDomainArn and the domain's access policy"
            }
            403 => "; grant the privileges that docs/settings.md lists",
            _ => "",
        };
        anyhow!("the search engine answered {status} ({kind}) {reason}{remedy}")
    }
}

/// Whether the engine gave no answer at all.
pub fn is_unreachable(error: &anyhow::Error) -> bool {
    error.is::<NoAnswer>()
}

/// Text as one segment of a URL's path.
pub fn segment(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_by_amazon_gives_its_first_line_and_no_more() {
        for field in ["Message", "message"] {
            let body = serde_json::json!({field: "The signature does not match.\n\nx-amz-security-token:hidden"});
            let error = Reply {
                status: 403,
                body: body.to_string().into(),
            }
            .error()
            .to_string();
            assert!(
                error.contains("The signature does not match.; check") && !error.contains("hidden"),
                "{error}"
            );
        }
    }
}
