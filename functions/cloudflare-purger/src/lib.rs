//! Purges works and collections from Cloudflare, merging a batch of messages into as few requests as it can.

mod client;
mod items;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow};
use async_trait::async_trait;
use freshet_shared::message::Message;
use freshet_shared::refused;
use freshet_shared::runtime::{Access, Call, Function};

pub use self::client::Cloudflare;
use self::client::Failure;

const ITEMS_PER_REQUEST: usize = 100;

pub struct CloudflarePurger;

#[async_trait]
impl Function for CloudflarePurger {
    fn access(&self) -> Access {
        Access::NONE
    }

    async fn handle(&self, call: &Call, message: Message) -> Result<()> {
        self.handle_batch(vec![(call.clone(), message)]).await.remove(0)
    }

    async fn handle_batch(&self, batch: Vec<(Call, Message)>) -> Vec<Result<()>> {
        let mut owners: BTreeMap<String, BTreeSet<usize>> = BTreeMap::new();
        let mut collect = |(position, (call, message)): (usize, &(Call, Message))| {
            let Message::Purge { collection, identifiers, .. } = message else {
                return Err(message.misdelivered("cloudflare-purger"));
            };
            if Cloudflare::of(call)?.is_some() {
                let routes = &call.settings.collection(collection)?.routes;
                for item in items::items(routes, identifiers, call.settings.cloudflare.purge_by) {
                    owners.entry(item).or_default().insert(position);
                }
            }
            Ok(())
        };
        let mut results: Vec<Result<()>> = batch.iter().enumerate().map(&mut collect).collect();
        let Some((call, Ok(Some(cloudflare)))) = batch.first().map(|(call, _)| (call, Cloudflare::of(call))) else {
            return results;
        };
        let urgent = batch.iter().any(|(_, message)| matches!(message, Message::Purge { urgent: true, .. }));

        let all: Vec<&String> = owners.keys().collect();
        let mut requests: Vec<Vec<&String>> = all.chunks(ITEMS_PER_REQUEST).rev().map(Vec::from).collect();
        while let Some(mut items) = requests.pop() {
            let Err(failure) = cloudflare.purge(call, &items, urgent).await else { continue };
            let first_owner = |item: &String| owners[item].first();
            if let Failure::Rejected(_) = failure {
                // One bad URL fails its whole request, so find out whose it is.
                let mut apart: BTreeMap<_, Vec<_>> = BTreeMap::new();
                items.iter().for_each(|item| apart.entry(first_owner(item)).or_default().push(*item));
                if apart.len() > 1 {
                    requests.extend(apart.into_values());
                    continue;
                }
            } else {
                items.extend(requests.drain(..).flatten());
            }
            for position in items.into_iter().flat_map(|item| &owners[item]) {
                results[*position] = Err(match &failure {
                    Failure::Denied(cause) => refused!("{cause}"),
                    Failure::Rejected(cause) | Failure::Unavailable(cause) => anyhow!("{cause}"),
                });
            }
        }
        results
    }
}
