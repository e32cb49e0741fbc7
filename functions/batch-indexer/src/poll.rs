//! Starts a deployed stack's drains between two ticks. It touches Postgres and the queues.
//!
//! The tick sends a minute's polls at once, each with its own delay. No poll sends the next, since
//! Lambda ends a chain of messages at about sixteen.

use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Utc};
use freshet_shared::internal::capture::ChangeLog;
use freshet_shared::message::{Message, Queue, Urgency};
use freshet_shared::runtime::Delivery;
use freshet_shared::store::changes::drains_to_start;
use freshet_shared::usage;
use futures::future::try_join_all;

const VARIABLE: &str = "FRESHET_DRAIN_SECONDS";
const SECONDS_BETWEEN_TICKS: u64 = 60;

/// A poll that is later than this is dropped, so that polls never keep a decision waiting for long.
const GRACE: Duration = Duration::from_secs(15);

/// Sends the polls until the next tick. They take the moderation queue, where no long drain waits.
pub(crate) async fn schedule(delivery: &Delivery) -> Result<()> {
    let Some(text) = delivery.variables.get(VARIABLE) else {
        return Ok(());
    };
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (1..=SECONDS_BETWEEN_TICKS).contains(seconds));
    let seconds = seconds.ok_or_else(|| usage!("{VARIABLE} is {text:?}; use 1 to 60"))?;

    let queues = delivery.queues();
    let mut sends = Vec::new();
    for delay in (seconds..SECONDS_BETWEEN_TICKS).step_by(seconds.try_into()?) {
        let delay = Duration::from_secs(delay);
        let poll = Message::Poll {
            expires_at: Utc::now() + delay + GRACE,
        };
        sends.push(queues.send_later(Queue::Moderation, poll, delay));
    }
    try_join_all(sends).await.map(drop)
}

pub(crate) async fn poll(delivery: &Delivery, expires_at: DateTime<Utc>) -> Result<()> {
    if Utc::now() > expires_at {
        return Ok(());
    }
    let names = delivery.settings.collection_names();
    let session = delivery.session().await?;
    let mut drains = drains_to_start(&session, &names).await?;
    // The ordinary drain reads the log.
    let slot = ChangeLog::slot(&session).await?;
    if slot.is_some_and(|slot| slot.needs_reading()) && !drains.contains(&Urgency::Ordinary) {
        drains.push(Urgency::Ordinary);
    }
    for urgency in drains {
        delivery.queues().request_drain(urgency).await?;
    }
    Ok(())
}
