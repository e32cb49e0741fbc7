//! Finds and removes the keys that freshet itself wrote. It touches only Redis.
//!
//! An application's responses under the same contract stay, and so do their places in the sets.

use anyhow::Result;
use freshet_shared::cache::{Cache, Cmd, cmd, is_wrong_type, read};
use freshet_shared::internal::cache::{expiring_responses, first_server, read_ticket};

use crate::scan::Scan;

/// The search-api's names for its cached routes.
const ROUTES: [&str; 2] = ["search:", "related:"];

/// The keys of some collections.
pub struct OwnKeys<'a> {
    cache: &'a Cache,
    collections: &'a [String],
}

impl<'a> OwnKeys<'a> {
    /// It touches nothing yet.
    pub fn of(cache: &'a Cache, collections: &'a [String]) -> Self {
        Self { cache, collections }
    }

    /// The number of keys that `remove` would unlink or take members out of.
    pub async fn count(&self) -> Result<usize> {
        self.visit(async |_| Ok(())).await
    }

    /// Returns the number of keys that it unlinked or took members out of.
    pub async fn remove(&self) -> Result<usize> {
        self.visit(async |commands| self.cache.all::<i64>(commands).await.map(drop))
            .await
    }

    /// Hands over one command for each key, a page at a time.
    async fn visit(&self, take: impl AsyncFn(&[Cmd]) -> Result<()>) -> Result<usize> {
        let keys = &self.cache.keys;
        let sets = keys.sets();
        let mut prefixes = self.response_prefixes();
        prefixes.extend([
            keys.work_marker(""),
            keys.collection_marker(""),
            read_ticket(self.cache, ""),
            first_server(self.cache),
            expiring_responses(self.cache),
            sets.clone(),
        ]);

        let mut count = 0;
        let mut scan = Scan::new(self.cache, prefixes, None).await?;
        while let Some(mut page) = scan.next().await? {
            page.retain(|key| !self.is_marker_of_another_collection(key));
            let commands = if page
                .first()
                .is_some_and(|key| key.starts_with(sets.as_bytes()))
            {
                self.member_removals(&page).await?
            } else {
                Vec::from_iter(page.iter().map(|key| cmd("UNLINK").arg(key).clone()))
            };
            take(&commands).await?;
            count += commands.len();
        }
        Ok(count)
    }

    fn response_prefixes(&self) -> Vec<String> {
        let of_collection =
            |name: &String| ROUTES.map(|route| self.cache.keys.responses(name) + route);
        self.collections.iter().flat_map(of_collection).collect()
    }

    fn is_marker_of_another_collection(&self, key: &[u8]) -> bool {
        let marker = self.cache.keys.collection_marker("");
        let name = key.strip_prefix(marker.as_bytes());
        name.is_some_and(|name| self.collections.iter().all(|ours| ours.as_bytes() != name))
    }

    /// Redis deletes a set with its last member.
    async fn member_removals(&self, sets: &[Vec<u8>]) -> Result<Vec<Cmd>> {
        let prefixes = self.response_prefixes();
        let listings = Vec::from_iter(
            sets.iter()
                .map(|set| cmd("ZRANGE").arg(set).arg(0).arg(-1).clone()),
        );
        let mut removals = Vec::new();
        for (set, listing) in sets.iter().zip(self.cache.try_all(&listings).await?) {
            if is_wrong_type(&listing) {
                continue;
            }
            let mut members: Vec<Vec<u8>> = read(listing)?;
            members.retain(|member| {
                prefixes
                    .iter()
                    .any(|prefix| member.starts_with(prefix.as_bytes()))
            });
            if !members.is_empty() {
                removals.push(cmd("ZREM").arg(set).arg(members).clone());
            }
        }
        Ok(removals)
    }
}
