//! One purge request to Cloudflare, inside the plan's rate. It touches nothing else.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use freshet_shared::deadline::Deadline;
use freshet_shared::message::Urgency;
use freshet_shared::runtime::Services;
use freshet_shared::settings::PurgeBy;
use freshet_shared::waiting::{self, backoff};
use freshet_shared::{http, usage};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::rate::{ClockSpeed, Limits};

const RATE_LIMIT_CODE: i64 = 1134;
/// A longer wait is left to the queue.
const LONGEST_WAIT: Duration = Duration::from_secs(45);
/// Kept back for the request itself, and for sending on what is left.
const TIME_AFTER_WAITING: Duration = Duration::from_secs(3);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) enum Failure {
    /// The token or the zone is wrong.
    Denied(String),
    /// Something in this request is wrong.
    Rejected(String),
    Unavailable(String),
    /// The rate limit allows no request in the time that is left.
    RateLimited(String),
}

/// The client for one zone. A process has one, so that all its purges share the rate limits.
pub struct Cloudflare {
    http: Arc<http::Client>,
    endpoint: String,
    token: String,
    purge_by: PurgeBy,
    speed: ClockSpeed,
    /// Apart, so that moderation never waits for a bulk purge's turn.
    urgent_limits: Limits,
    ordinary_limits: Limits,
    /// Not an `Instant`, whose clock may stand still while the function is frozen.
    blocked_until: Mutex<SystemTime>,
}

/// Any answer but a server error.
struct Answer {
    status: u16,
    retry_after: Option<Duration>,
    body: Value,
}

impl Cloudflare {
    /// `None` where purging is not set up.
    pub fn of(services: &Services) -> Result<Option<Arc<Self>>> {
        let variables = &services.variables;
        let (token, zone) = match (
            variables.get("CLOUDFLARE_API_TOKEN"),
            variables.get("CLOUDFLARE_ZONE_ID"),
        ) {
            (None, None) => return Ok(None),
            (Some(token), Some(zone)) => (token, zone),
            _ => {
                return Err(usage!(
                    "set both CLOUDFLARE_API_TOKEN and CLOUDFLARE_ZONE_ID, or neither"
                ));
            }
        };
        let base = variables
            .get("CLOUDFLARE_API_URL")
            .unwrap_or("https://api.cloudflare.com/client/v4");
        let settings = &services.settings.cloudflare;
        // There are two purge queues, and a deployed stack runs two workers on each.
        let workers = if services.is_deployed() { 4 } else { 2 };
        let speed = ClockSpeed::of(services)?;
        let make = || {
            Ok(Self {
                http: services.http()?,
                endpoint: format!("{}/zones/{zone}/purge_cache", base.trim_end_matches('/')),
                token: token.to_owned(),
                purge_by: settings.purge_by,
                speed,
                urgent_limits: Limits::new(settings, workers, speed),
                ordinary_limits: Limits::new(settings, workers, speed),
                blocked_until: Mutex::new(SystemTime::now()),
            })
        };
        services.keep(make).map(Some)
    }

    pub(crate) async fn purge(
        &self,
        items: &[&String],
        urgency: Urgency,
        deadline: Deadline,
    ) -> Result<(), Failure> {
        let mut when_down = backoff(Duration::from_secs(2));
        let mut when_limited = backoff(LONGEST_WAIT).take(12);
        loop {
            self.wait_for_turn(urgency, deadline).await?;
            let Answer {
                status,
                retry_after,
                body,
            } = match self.send(items, deadline).await {
                Ok(answer) => answer,
                Err(error) => {
                    let Some(pause) = when_down.next() else {
                        return Err(Failure::Unavailable(format!(
                            "cannot reach Cloudflare: {error:#}"
                        )));
                    };
                    tokio::time::sleep(pause).await;
                    continue;
                }
            };
            if status == 200 && body["success"] == true {
                tracing::info!(items = items.len(), "purged");
                return Ok(());
            }

            let error = &body["errors"][0];
            let cause = format!(
                "Cloudflare answered {status}, error {}: {}",
                error["code"], error["message"]
            );
            if status != 429 && error["code"] != RATE_LIMIT_CODE {
                return Err(lasting_failure(status, cause));
            }
            let pause = when_limited.next();
            let wait = retry_after.or(pause).unwrap_or_default() / self.speed.0;
            *self.blocked_until.lock().await = SystemTime::now() + wait;
            if pause.is_none() {
                return Err(Failure::RateLimited(cause));
            }
        }
    }

    async fn send(&self, items: &[&String], deadline: Deadline) -> Result<Answer> {
        let body = match self.purge_by {
            PurgeBy::Url => json!({"files": items}),
            PurgeBy::Prefix => json!({"prefixes": items}),
        };
        let timeout = deadline.time_left().min(REQUEST_TIMEOUT);
        let request = self
            .http
            .post(&self.endpoint)
            .bearer_auth(&self.token)
            .json(&body)
            .timeout(timeout);
        let response = waiting::reported("Cloudflare to answer a purge", request.send())
            .await
            .map_err(http::failure)?;
        ensure!(
            !response.status().is_server_error(),
            "it answered {}",
            response.status()
        );
        Ok(Answer {
            status: response.status().as_u16(),
            retry_after: http::retry_after(&response),
            body: response.json().await.unwrap_or_default(),
        })
    }

    async fn wait_for_turn(&self, urgency: Urgency, deadline: Deadline) -> Result<(), Failure> {
        let too_long = || {
            Failure::RateLimited("Cloudflare's rate limit leaves no room for this purge yet".into())
        };
        let blocked = self
            .blocked_until
            .lock()
            .await
            .duration_since(SystemTime::now())
            .unwrap_or_default();
        if blocked > LONGEST_WAIT {
            return Err(too_long());
        }
        let limits = match urgency {
            Urgency::Urgent => &self.urgent_limits,
            Urgency::Ordinary => &self.ordinary_limits,
        };
        let turn = async {
            tokio::time::sleep(blocked).await;
            limits.until_ready().await;
        };
        let turn = waiting::reported("Cloudflare's rate limit to allow another purge", turn);
        let kept_back = TIME_AFTER_WAITING / self.speed.0;
        let patience = deadline.time_left().saturating_sub(kept_back);
        if patience.is_zero() {
            return Err(too_long());
        }
        tokio::time::timeout(patience, turn)
            .await
            .map_err(|_| too_long())
    }
}

fn lasting_failure(status: u16, cause: String) -> Failure {
    match status {
        401 | 403 | 404 => Failure::Denied(format!(
            "{cause}; check CLOUDFLARE_ZONE_ID, and that the token in CLOUDFLARE_API_TOKEN may \
             purge its cache"
        )),
        _ => Failure::Rejected(cause),
    }
}
