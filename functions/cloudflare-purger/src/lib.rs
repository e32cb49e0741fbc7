//! Purges documents and collections from Cloudflare, merging a batch of messages into as few
//! requests as it can. It touches Cloudflare's API and its own queues.

mod batch;
mod client;
mod items;
mod rate;

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use freshet_shared::message::{Message, Queue, Urgency};
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Delivery, Function};

use self::batch::Batch;
pub use self::client::Cloudflare;
use self::client::Failure;

const ITEMS_PER_REQUEST: usize = 100;

/// What is left of a message goes on as a new one. This bounds the chain in place of Lambda's own
/// guard: at one request in each invocation, it allows five million items.
const HOP_BUDGET: u32 = 50_000;

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {
    pub use crate::rate::speed_up_clock;
}

/// The function behind the two purge queues.
pub struct CloudflarePurger;

#[async_trait]
impl Function for CloudflarePurger {
    fn access(&self) -> Access {
        Access {
            sends: &[Queue::UrgentPurge, Queue::Purge],
            ..Access::NONE
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        self.handle_batch(vec![(delivery.clone(), message)])
            .await
            .remove(0)
    }

    async fn handle_batch(&self, messages: Vec<(Delivery, Message)>) -> Vec<Result<()>> {
        let mut batch = Batch::default();
        let mut results = Vec::new();
        for (position, (delivery, message)) in messages.iter().enumerate() {
            results.push(add_items(&mut batch, position, delivery, message));
        }
        let Some((delivery, _)) = messages.first() else {
            return results;
        };
        let Ok(Some(cloudflare)) = Cloudflare::of(delivery) else {
            return results;
        };
        let is_urgent = messages
            .iter()
            .any(|(_, message)| matches!(message, Message::Purge { urgent: true, .. }));
        let urgency = Urgency::from_flag(is_urgent);
        let left = purge_all(&cloudflare, delivery, &batch, urgency, &mut results).await;
        for (position, identifiers) in batch.askers_of(&left) {
            if results[position].is_ok() {
                let (delivery, message) = &messages[position];
                results[position] = send_on(delivery, message, identifiers).await;
            }
        }
        results
    }
}

/// It adds none where purging is not set up.
fn add_items(
    batch: &mut Batch,
    position: usize,
    delivery: &Delivery,
    message: &Message,
) -> Result<()> {
    let Message::Purge {
        collection,
        identifiers,
        ..
    } = message
    else {
        return Err(message.misdelivered("cloudflare-purger"));
    };
    if Cloudflare::of(delivery)?.is_none() {
        return Ok(());
    }
    let routes = &delivery.settings.collection(collection)?.routes;
    let purge_by = delivery.settings.cloudflare.purge_by;
    if identifiers.is_empty() {
        batch.add(position, None, items::items(routes, &[], purge_by));
    }
    for identifier in identifiers {
        let items = items::items(routes, std::slice::from_ref(identifier), purge_by);
        batch.add(position, Some(identifier), items);
    }
    Ok(())
}

/// Sets the result of each message that has an item which could not be purged. Returns the items
/// that the rate limit left no time for, if others were purged.
async fn purge_all<'a>(
    cloudflare: &Cloudflare,
    delivery: &Delivery,
    batch: &'a Batch,
    urgency: Urgency,
    results: &mut [Result<()>],
) -> Vec<&'a String> {
    let all = batch.items();
    let mut requests: Vec<Vec<&String>> =
        all.chunks(ITEMS_PER_REQUEST).rev().map(Vec::from).collect();
    let mut has_purged = false;
    while let Some(mut items) = requests.pop() {
        let Err(failure) = cloudflare.purge(&items, urgency, delivery.deadline()).await else {
            has_purged = true;
            continue;
        };
        if let Failure::Rejected(_) = failure {
            // One bad URL fails its whole request, so find out whose it is.
            let apart = batch.by_first_asker(&items);
            if apart.len() > 1 {
                requests.extend(apart);
                continue;
            }
        } else {
            // The other requests would fail in the same way.
            items.extend(requests.drain(..).rev().flatten());
        }
        if has_purged && matches!(failure, Failure::RateLimited(_)) {
            return items;
        }
        for position in batch.askers_of(&items).into_keys() {
            results[position] = Err(match &failure {
                Failure::Denied(cause) => refused!("{cause}"),
                Failure::Rejected(cause)
                | Failure::Unavailable(cause)
                | Failure::RateLimited(cause) => anyhow!("{cause}"),
            });
        }
    }
    Vec::new()
}

/// Sends what is left of a message as a new one, so that the next attempt repeats nothing.
async fn send_on(delivery: &Delivery, message: &Message, left: Vec<String>) -> Result<()> {
    if delivery.hop >= HOP_BUDGET {
        return Err(refused!(
            "a purge has not ended after {HOP_BUDGET} invocations; purge by URL, or list fewer routes"
        ));
    }
    let mut rest = message.clone();
    let mut queue = Queue::Purge;
    if let Message::Purge {
        identifiers,
        urgent,
        ..
    } = &mut rest
    {
        *identifiers = left;
        if *urgent {
            queue = Queue::UrgentPurge;
        }
    }
    delivery.send(queue, rest).await
}
