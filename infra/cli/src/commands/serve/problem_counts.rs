//! The number of each collection's problems that only a check can find, for `/metrics`. It only
//! reads Postgres.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use batch_indexer::health;
use freshet_shared::runtime::Delivery;
use tokio::sync::Mutex;
use tokio::time::timeout;

/// A check takes dozens of queries, so with more collections each is checked less often.
const INTERVAL_PER_OTHER_COLLECTION: Duration = Duration::from_secs(2);
/// As often as a stack checks.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);
/// For all the checks of one scrape. The next goes on with those that are left.
const CHECKING_TIME: Duration = Duration::from_secs(3);

/// By collection.
#[derive(Default)]
pub struct ProblemCounts(Mutex<HashMap<String, Checked>>);

#[derive(Clone, Copy)]
struct Checked {
    problems: usize,
    at: Instant,
}

impl ProblemCounts {
    /// Checks those that are due, the longest unchecked first.
    pub async fn update(&self, delivery: &Delivery) -> Result<()> {
        let mut known = self.0.lock().await;
        let mut collections = Vec::from_iter(delivery.settings.collections.values());
        let others = u32::try_from(collections.len().saturating_sub(1))?;
        let interval = LONGEST_INTERVAL.min(INTERVAL_PER_OTHER_COLLECTION * others);
        let checked_at = |name: &String| known.get(name).map(|checked| checked.at);
        collections.retain(|each| checked_at(&each.name).is_none_or(|at| at.elapsed() >= interval));
        collections.sort_by_key(|each| checked_at(&each.name));

        let began = Instant::now();
        let session = delivery.session().await?;
        for collection in collections {
            let checking = health::problems_in_postgres(&session, &delivery.settings, collection);
            let outcome = timeout(CHECKING_TIME.saturating_sub(began.elapsed()), checking).await;
            let at = Instant::now();
            let unchecked = Checked { problems: 0, at };
            let checked = known.entry(collection.name.clone()).or_insert(unchecked);
            checked.at = at;
            match outcome {
                Ok(found) => checked.problems = found?.len(),
                Err(_) => break,
            }
        }
        Ok(())
    }

    pub async fn of(&self, collection: &str) -> usize {
        let known = self.0.lock().await;
        known.get(collection).map_or(0, |checked| checked.problems)
    }
}
