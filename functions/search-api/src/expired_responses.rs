//! Takes a short-lived response out of its documents' sets soon after it has expired, so that the
//! sets go with their last response. It touches only Redis.
//!
//! The sets get no expiry of their own, since Redis could then evict them under a `volatile-*`
//! policy.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::cache::{Cache, Cmd, cmd, read};
use freshet_shared::internal::cache::expiring_responses;
use freshet_shared::runtime::Services;
use serde::{Deserialize, Serialize};

/// The daily clean is soon enough for a response that lives longer.
pub(crate) const SHORT_LIFE_SECONDS: u64 = 86_400;

const RESPONSES_PER_STEP: usize = 100;

/// Longer than the pause between two rounds of `freshet serve`, whose searches then never do it.
const WRITER_INTERVAL: Duration = Duration::from_secs(2);

/// A member of the list of expiring responses.
#[derive(Serialize, Deserialize)]
struct Expiring {
    /// It keeps apart two responses with the same documents.
    expiry: u64,
    identifiers: Vec<String>,
}

/// When this process last took a step.
#[derive(Default)]
pub(crate) struct LastStep(Mutex<Option<Instant>>);

impl LastStep {
    /// Whether it is `interval` ago. If so, the caller takes the next.
    fn renew_after(&self, interval: Duration) -> bool {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_due = last.is_none_or(|last| last.elapsed() >= interval);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

/// The commands that list a response for removal at the Unix time `expiry`.
pub(crate) fn listing(cache: &Cache, identifiers: &[String], expiry: u64) -> Result<[Cmd; 2]> {
    let list = expiring_responses(cache);
    let member = serde_json::to_string(&Expiring {
        expiry,
        identifiers: identifiers.to_vec(),
    })?;
    Ok([
        cmd("ZADD").arg(&list).arg(expiry).arg(member).clone(),
        cmd("EXPIRE").arg(&list).arg(2 * SHORT_LIFE_SECONDS).clone(),
    ])
}

/// Takes every listed response that has expired out of its sets.
pub async fn forget_expired_responses(services: &Services) -> Result<()> {
    let Some(cache) = services.cache()? else {
        return Ok(());
    };
    let last_step = services.keep(|| Ok(LastStep::default()))?;
    loop {
        last_step.renew_after(Duration::ZERO);
        if take_a_step(&cache).await? < RESPONSES_PER_STEP {
            return Ok(());
        }
    }
}

/// For a writer, since a stack has no process that does it in the background.
pub(crate) async fn take_a_step_if_due(cache: &Cache, last_step: &LastStep) -> Result<()> {
    if last_step.renew_after(WRITER_INTERVAL) && take_a_step(cache).await? == RESPONSES_PER_STEP {
        // More are waiting, so the next writer goes on.
        *last_step.0.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }
    Ok(())
}

/// Returns the number of responses. It removes by score, which spares a key that was stored again.
async fn take_a_step(cache: &Cache) -> Result<usize> {
    let list = expiring_responses(cache);
    let now = chrono::Utc::now().timestamp();
    let mut listing = cmd("ZRANGEBYSCORE");
    listing.arg(&list).arg("-inf").arg(now);
    listing.arg("LIMIT").arg(0).arg(RESPONSES_PER_STEP);
    let members: Vec<String> = match cache.try_all(&[listing]).await?.pop() {
        Some(reply) => read(reply)?,
        None => Vec::new(),
    };
    if members.is_empty() {
        return Ok(0);
    }
    let identifiers: BTreeSet<String> = members
        .iter()
        .filter_map(|member| serde_json::from_str::<Expiring>(member).ok())
        .flat_map(|expiring| expiring.identifiers)
        .collect();
    let removal = |identifier: &String| {
        let set = cache.keys.set_of(identifier);
        cmd("ZREMRANGEBYSCORE")
            .arg(set)
            .arg("-inf")
            .arg(now)
            .clone()
    };
    let mut commands = Vec::from_iter(identifiers.iter().map(removal));
    commands.push(cmd("ZREM").arg(&list).arg(&members).clone());
    cache.try_all(&commands).await?;
    Ok(members.len())
}
