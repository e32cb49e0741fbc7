//! One purge request, inside the plan's rate.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::runtime::{Call, Services, pauses};
use freshet_shared::settings::{Plan, PurgeBy};
use freshet_shared::{http, usage, waiting};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use serde_json::{Value, json};
use tokio::sync::Mutex;

const RATE_LIMIT_CODE: i64 = 1134;

/// A longer wait is left to the queue.
const LONGEST_WAIT: Duration = Duration::from_secs(45);

pub(crate) enum Failure {
    /// The token or the zone is wrong.
    Denied(String),
    /// Something in this request is wrong.
    Rejected(String),
    Unavailable(String),
}

pub struct Cloudflare {
    endpoint: String,
    token: String,
    /// One for each lane, so that moderation never waits for a bulk purge's turn.
    lanes: [[DefaultDirectRateLimiter; 2]; 2],
    blocked_until: Mutex<Instant>,
}

impl Cloudflare {
    /// `None` where purging is not set up.
    pub fn of(services: &Services) -> Result<Option<Arc<Self>>> {
        let variables = &services.variables;
        let (token, zone) = match (variables.get("CLOUDFLARE_API_TOKEN"), variables.get("CLOUDFLARE_ZONE_ID")) {
            (None, None) => return Ok(None),
            (Some(token), Some(zone)) => (token, zone),
            _ => return Err(usage!("set both CLOUDFLARE_API_TOKEN and CLOUDFLARE_ZONE_ID, or neither")),
        };
        let base = variables.get("CLOUDFLARE_API_URL").unwrap_or("https://api.cloudflare.com/client/v4");
        let make = || {
            Ok(Self {
                endpoint: format!("{}/zones/{zone}/purge_cache", base.trim_end_matches('/')),
                token: token.to_owned(),
                lanes: [limiters(services), limiters(services)],
                blocked_until: Mutex::new(Instant::now()),
            })
        };
        services.keep(make).map(Some)
    }

    pub(crate) async fn purge(&self, call: &Call, items: &[&String], urgent: bool) -> Result<(), Failure> {
        let field = if call.settings.cloudflare.purge_by == PurgeBy::Url { "files" } else { "prefixes" };
        let (mut when_down, mut when_limited) = (pauses(Duration::from_secs(2)), pauses(LONGEST_WAIT).take(12));
        let unavailable = |error: anyhow::Error| Failure::Unavailable(format!("cannot reach Cloudflare: {error:#}"));
        loop {
            self.wait_for_turn(call, urgent).await?;
            let request = call.http().map_err(unavailable)?.post(&self.endpoint).bearer_auth(&self.token);
            let request = request.json(&json!({field: items})).timeout(call.time_left().min(Duration::from_secs(20)));
            let outcome = waiting::reported("Cloudflare to answer a purge", request.send()).await;
            let response = match outcome {
                Ok(response) if !response.status().is_server_error() => response,
                failed => {
                    let cause = failed
                        .map_or_else(http::failure, |response| anyhow::anyhow!("it answered {}", response.status()));
                    tokio::time::sleep(when_down.next().ok_or_else(|| unavailable(cause))?).await;
                    continue;
                }
            };
            let (status, retry_after) = (response.status().as_u16(), http::retry_after(&response));
            let reply: Value = response.json().await.unwrap_or_default();
            if status == 200 && reply["success"] == true {
                tracing::info!(items = items.len(), "purged");
                return Ok(());
            }
            let error = &reply["errors"][0];
            let cause = format!("Cloudflare answered {status}, error {}: {}", error["code"], error["message"]);
            match status {
                _ if status == 429 || error["code"] == RATE_LIMIT_CODE => {
                    let pause = when_limited.next();
                    *self.blocked_until.lock().await = Instant::now() + retry_after.or(pause).unwrap_or_default();
                    pause.ok_or(Failure::Unavailable(cause))?;
                }
                401 | 403 | 404 => {
                    let mend =
                        "check CLOUDFLARE_ZONE_ID, and that the token in CLOUDFLARE_API_TOKEN may purge its cache";
                    return Err(Failure::Denied(format!("{cause}; {mend}")));
                }
                _ => return Err(Failure::Rejected(cause)),
            }
        }
    }

    async fn wait_for_turn(&self, call: &Call, urgent: bool) -> Result<(), Failure> {
        let too_long = || Failure::Unavailable("Cloudflare's rate limit leaves no room for this purge yet".into());
        let blocked = self.blocked_until.lock().await.saturating_duration_since(Instant::now());
        if blocked > LONGEST_WAIT {
            return Err(too_long());
        }
        let turn = async {
            tokio::time::sleep(blocked).await;
            for limiter in &self.lanes[usize::from(urgent)] {
                limiter.until_ready().await;
            }
        };
        let turn = waiting::reported("Cloudflare's rate limit to allow another purge", turn);
        tokio::time::timeout(call.time_left().saturating_sub(Duration::from_secs(3)), turn)
            .await
            .map_err(|_| too_long())
    }
}

/// This worker's share of the plan's purge rate, and of the API's 1,200 calls in five minutes.
/// There are two lanes, and a deployed stack runs two workers in each.
fn limiters(services: &Services) -> [DefaultDirectRateLimiter; 2] {
    let workers = if services.is_deployed() { 4 } else { 2 };
    let settings = &services.settings.cloudflare;
    let (per_minute, burst) = match (settings.purge_by, settings.plan) {
        (PurgeBy::Url, Plan::Free) => (8 * 60, 4),
        (PurgeBy::Url, Plan::Pro | Plan::Business) => (15 * 60, 8),
        (PurgeBy::Url, Plan::Enterprise) => (30 * 60, 16),
        (PurgeBy::Prefix, Plan::Free) => (5, 25),
        (PurgeBy::Prefix, Plan::Pro) => (5 * 60, 25),
        (PurgeBy::Prefix, Plan::Business) => (10 * 60, 50),
        (PurgeBy::Prefix, Plan::Enterprise) => (50 * 60, 500),
    };
    [(per_minute, burst), (180, 280)].map(|(per_minute, burst): (u32, u32)| {
        let quota = Quota::with_period(Duration::from_secs(60) * workers / per_minute).expect("the period is not zero");
        RateLimiter::direct(quota.allow_burst(NonZeroU32::new(burst / workers).unwrap_or(NonZeroU32::MIN)))
    })
}
