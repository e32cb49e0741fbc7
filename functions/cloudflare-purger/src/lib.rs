//! Purges documents and collections from Cloudflare, merging a batch of messages into as few
//! requests as it can. It touches only Cloudflare's API.

mod client;
mod items;
mod rate;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use freshet_shared::message::{Message, Urgency};
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Delivery, Function};

pub use self::client::Cloudflare;
use self::client::Failure;

const ITEMS_PER_REQUEST: usize = 100;

/// The function behind the two purge queues.
pub struct CloudflarePurger;

/// For each URL or prefix, the positions in the batch of the messages that ask for it.
type Askers = BTreeMap<String, BTreeSet<usize>>;

#[async_trait]
impl Function for CloudflarePurger {
    fn access(&self) -> Access {
        Access::NONE
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        self.handle_batch(vec![(delivery.clone(), message)])
            .await
            .remove(0)
    }

    async fn handle_batch(&self, batch: Vec<(Delivery, Message)>) -> Vec<Result<()>> {
        let mut askers = Askers::new();
        let mut results = Vec::new();
        for (position, (delivery, message)) in batch.iter().enumerate() {
            results.push(items_of(delivery, message).map(|items| {
                for item in items {
                    askers.entry(item).or_default().insert(position);
                }
            }));
        }
        let is_urgent = batch
            .iter()
            .any(|(_, message)| matches!(message, Message::Purge { urgent: true, .. }));
        if let Some((delivery, _)) = batch.first()
            && let Ok(Some(cloudflare)) = Cloudflare::of(delivery)
        {
            purge_all(
                &cloudflare,
                delivery,
                &askers,
                Urgency::from_flag(is_urgent),
                &mut results,
            )
            .await;
        }
        results
    }
}

/// None where purging is not set up.
fn items_of(delivery: &Delivery, message: &Message) -> Result<Vec<String>> {
    let Message::Purge {
        collection,
        identifiers,
        ..
    } = message
    else {
        return Err(message.misdelivered("cloudflare-purger"));
    };
    if Cloudflare::of(delivery)?.is_none() {
        return Ok(Vec::new());
    }
    let routes = &delivery.settings.collection(collection)?.routes;
    Ok(items::items(
        routes,
        identifiers,
        delivery.settings.cloudflare.purge_by,
    ))
}

/// Sets the result of each message that has an item which could not be purged.
async fn purge_all(
    cloudflare: &Cloudflare,
    delivery: &Delivery,
    askers: &Askers,
    urgency: Urgency,
    results: &mut [Result<()>],
) {
    let all: Vec<&String> = askers.keys().collect();
    let mut requests: Vec<Vec<&String>> =
        all.chunks(ITEMS_PER_REQUEST).rev().map(Vec::from).collect();
    while let Some(mut items) = requests.pop() {
        let Err(failure) = cloudflare.purge(&items, urgency, delivery.deadline()).await else {
            continue;
        };
        if let Failure::Rejected(_) = failure {
            // One bad URL fails its whole request, so find out whose it is.
            let apart = by_first_asker(&items, askers);
            if apart.len() > 1 {
                requests.extend(apart);
                continue;
            }
        } else {
            // The other requests would fail in the same way.
            items.extend(requests.drain(..).flatten());
        }
        for position in items.into_iter().flat_map(|item| &askers[item]) {
            results[*position] = Err(match &failure {
                Failure::Denied(cause) => refused!("{cause}"),
                Failure::Rejected(cause) | Failure::Unavailable(cause) => anyhow!("{cause}"),
            });
        }
    }
}

fn by_first_asker<'a>(items: &[&'a String], askers: &Askers) -> Vec<Vec<&'a String>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for item in items {
        groups.entry(askers[*item].first()).or_default().push(*item);
    }
    groups.into_values().collect()
}
