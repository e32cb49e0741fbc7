//! One worker's share of Cloudflare's rate limits. It touches only the clock.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::runtime::Services;
use freshet_shared::settings::{self, Plan, PurgeBy};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

/// For the whole zone or account.
struct Rate {
    per_minute: u32,
    burst: u32,
}

/// It keeps under the API's 1,200 calls in five minutes.
const API_RATE: Rate = Rate {
    per_minute: 180,
    burst: 280,
};

/// How many times as fast as the real one the clock of the rate limits runs.
#[derive(Clone, Copy)]
pub(crate) struct ClockSpeed(pub u32);

impl ClockSpeed {
    pub fn of(services: &Services) -> Result<Self> {
        Ok(*services.keep(|| Ok(Self(1)))?)
    }
}

/// For a test against a stand-in whose clock runs as fast. Call it before the first purge.
pub fn speed_up_clock(services: &Services, factor: u32) -> Result<()> {
    services.keep(|| Ok(ClockSpeed(factor))).map(drop)
}

pub(crate) struct Limits {
    purges: DefaultDirectRateLimiter,
    api_calls: DefaultDirectRateLimiter,
}

impl Limits {
    /// The share of one of `workers`.
    pub fn new(settings: &settings::Cloudflare, workers: u32, speed: ClockSpeed) -> Self {
        Self {
            purges: limiter(purge_rate(settings), workers, speed),
            api_calls: limiter(API_RATE, workers, speed),
        }
    }

    pub async fn until_ready(&self) {
        self.purges.until_ready().await;
        self.api_calls.until_ready().await;
    }
}

fn purge_rate(settings: &settings::Cloudflare) -> Rate {
    let rate = |per_minute, burst| Rate { per_minute, burst };
    match (settings.purge_by, settings.plan) {
        (PurgeBy::Url, Plan::Free) => rate(8 * 60, 4),
        (PurgeBy::Url, Plan::Pro | Plan::Business) => rate(15 * 60, 8),
        (PurgeBy::Url, Plan::Enterprise) => rate(30 * 60, 16),
        (PurgeBy::Prefix, Plan::Free) => rate(5, 25),
        (PurgeBy::Prefix, Plan::Pro) => rate(5 * 60, 25),
        (PurgeBy::Prefix, Plan::Business) => rate(10 * 60, 50),
        (PurgeBy::Prefix, Plan::Enterprise) => rate(50 * 60, 500),
    }
}

fn limiter(rate: Rate, workers: u32, speed: ClockSpeed) -> DefaultDirectRateLimiter {
    let period = Duration::from_secs(60) * workers / rate.per_minute / speed.0;
    let burst = NonZeroU32::new(rate.burst / workers).unwrap_or(NonZeroU32::MIN);
    RateLimiter::direct(
        Quota::with_period(period)
            .expect("the period is not zero")
            .allow_burst(burst),
    )
}
