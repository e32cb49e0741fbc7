//! Any HTTP service that follows the contract in docs/pool.md.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use freshet_shared::http;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use serde::Deserialize;
use serde_json::json;

use super::Suggestion;
use crate::candidates::Work;

const MAX_REPLY_BYTES: usize = 1 << 20;

pub(crate) struct Service {
    pub version: String,
    pub concurrency: usize,
    url: String,
    collection: String,
    timeout: Duration,
}

#[derive(Deserialize)]
struct Reply {
    revision: String,
    suggestions: Vec<Suggestion>,
}

impl Service {
    pub fn of(collection: &Collection) -> Option<Self> {
        let pool = &collection.pool;
        Some(Self {
            url: pool.recommender_url.clone()?,
            version: format!("service {}", pool.recommender_version),
            concurrency: pool.recommender_concurrency,
            collection: collection.name.clone(),
            timeout: Duration::from_secs(pool.recommender_timeout_seconds),
        })
    }

    pub async fn suggest(&self, call: &Call, work: &Work) -> Result<Vec<Suggestion>> {
        let mut body = json!(work);
        (body["version"], body["collection"]) = (json!(1), json!(self.collection));
        let mut request = call.http()?.post(&self.url).json(&body).timeout(self.timeout);
        if let Some(token) = call.variables.get("RECOMMENDER_TOKEN") {
            request = request.bearer_auth(token);
        }
        let response = request.send().await.map_err(http::failure)?;
        ensure!(response.status() == 200, "it answered {}", response.status());
        let reply: Reply = serde_json::from_slice(&http::read_at_most(response, MAX_REPLY_BYTES).await?)
            .context("its reply cannot be read")?;
        ensure!(reply.revision == work.revision, "its reply is for another revision");
        let is_sound = |each: &Suggestion| {
            (0.0..=1.0).contains(&each.score) && each.tag.len() <= 200 && !each.tag.contains(char::is_control)
        };
        ensure!(
            reply.suggestions.iter().all(is_sound),
            "a score is outside 0 to 1, or a tag is not one line of at most 200 bytes"
        );
        Ok(reply.suggestions)
    }
}
