//! Any HTTP service that follows the contract in docs/pool.md. It touches nothing else.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use freshet_shared::http;
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;
use serde::Deserialize;
use serde_json::json;

use super::Suggestion;
use crate::candidates::Candidate;

const MAX_REPLY_BYTES: usize = 1 << 20;

pub(crate) struct Service {
    pub version: String,
    pub concurrency: usize,
    http: Arc<http::Client>,
    url: String,
    token: Option<String>,
    collection: String,
    timeout: Duration,
}

#[derive(Deserialize)]
struct Reply {
    revision: String,
    suggestions: Vec<Suggestion>,
}

impl Service {
    /// `None` where the settings name no service.
    pub fn of(services: &Services, collection: &Collection) -> Result<Option<Self>> {
        let pool = &collection.pool;
        let Some(url) = pool.recommender_url.clone() else {
            return Ok(None);
        };
        Ok(Some(Self {
            version: format!("service {}", pool.recommender_version),
            concurrency: pool.recommender_concurrency,
            http: services.http()?,
            url,
            token: services
                .variables
                .get("RECOMMENDER_TOKEN")
                .map(String::from),
            collection: collection.name.clone(),
            timeout: Duration::from_secs(pool.recommender_timeout_seconds),
        }))
    }

    pub async fn suggest(&self, candidate: &Candidate) -> Result<Vec<Suggestion>> {
        let mut body = json!(candidate);
        body["version"] = json!(1);
        body["collection"] = json!(self.collection);
        let mut request = self.http.post(&self.url).json(&body).timeout(self.timeout);
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        let response = request.send().await.map_err(http::failure)?;
        ensure!(
            response.status() == 200,
            "it answered {}",
            response.status()
        );
        let reply: Reply =
            serde_json::from_slice(&http::read_at_most(response, MAX_REPLY_BYTES).await?)
                .context("its reply cannot be read")?;
        ensure!(
            reply.revision == candidate.revision,
            "its reply is for another revision"
        );
        let is_sound = |each: &Suggestion| {
            (0.0..=1.0).contains(&each.score)
                && each.tag.len() <= 200
                && !each.tag.contains(char::is_control)
        };
        ensure!(
            reply.suggestions.iter().all(is_sound),
            "a score is outside 0 to 1, or a tag is not one line of at most 200 bytes"
        );
        Ok(reply.suggestions)
    }
}
