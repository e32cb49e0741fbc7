//! The number of each collection's problems that only a check can find, for `/metrics`. It only
//! reads Postgres.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use batch_indexer::internal::HealthReport;
use freshet_shared::runtime::Delivery;
use freshet_shared::source::catalog_version;
use tokio::sync::Mutex;
use tokio::time::timeout;

/// A check takes dozens of queries. So while the catalog stays the same, about one is made in this
/// time, however many collections there are.
const INTERVAL_PER_OTHER_COLLECTION: Duration = Duration::from_secs(10);
/// For all the checks of one scrape. The next goes on with those that are left.
const CHECKING_TIME: Duration = Duration::from_secs(3);

/// By collection.
#[derive(Default)]
pub struct ProblemCounts(Mutex<HashMap<String, Checked>>);

struct Checked {
    problems: usize,
    at: Instant,
    catalog_version: String,
}

impl ProblemCounts {
    /// Checks those that are due, the longest unchecked first.
    pub async fn update(&self, delivery: &Delivery) -> Result<()> {
        let mut known = self.0.lock().await;
        let session = delivery.session().await?;
        let version = catalog_version(&session).await?;
        let mut due = Vec::from_iter(delivery.settings.collections.values());
        let interval = INTERVAL_PER_OTHER_COLLECTION * u32::try_from(due.len().saturating_sub(1))?;
        let is_recent = |checked: &Checked| {
            checked.catalog_version == version && checked.at.elapsed() < interval
        };
        due.retain(|each| !known.get(&each.name).is_some_and(is_recent));
        due.sort_by_key(|each| known.get(&each.name).map(|checked| checked.at));

        let began = Instant::now();
        for (position, collection) in due.into_iter().enumerate() {
            let checking = HealthReport::checked(&session, &delivery.settings, collection);
            let outcome = timeout(CHECKING_TIME.saturating_sub(began.elapsed()), checking).await;
            let problems = match outcome {
                Ok(report) => report?.problems.len(),
                // It had all the time. Health that cannot be told must not count as health.
                Err(_) if position == 0 => 1,
                Err(_) => break,
            };
            let checked = Checked {
                problems,
                at: Instant::now(),
                catalog_version: version.clone(),
            };
            known.insert(collection.name.clone(), checked);
        }
        Ok(())
    }

    pub async fn of(&self, collection: &str) -> usize {
        let known = self.0.lock().await;
        known.get(collection).map_or(0, |checked| checked.problems)
    }
}
