//! The last ten minutes of each collection's lag, for the console's chart. It only reads Postgres.
//!
//! A step holds the longest wait among the changes that this process wrote in it, and those that
//! were still waiting.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::internal::store::oldest_changes;
use freshet_shared::metrics::Event;

use crate::app::App;

pub const STEP_SECONDS: i64 = 5;
const STEPS: i64 = 120;
/// A little under a step, so that none is left out.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(4);
/// Measuring a long queue takes long, so the pause is at least this many times that.
const REST_PER_WORK: u32 = 20;

/// Seconds, by the number of their step since 1970.
type Series = BTreeMap<i64, f64>;

#[derive(Default)]
pub struct LagHistory(Mutex<HashMap<String, Series>>);

impl LagHistory {
    pub fn observe(&self, event: &Event<'_>) {
        if let Event::Drained {
            collection,
            lag_seconds,
            ..
        } = event
        {
            self.record(collection, lag_seconds.iter().copied().fold(0.0, f64::max));
        }
    }

    /// The oldest first. `None` for a step in which nothing was measured.
    pub fn of(&self, collection: &str) -> Vec<Option<f64>> {
        let all = self.lock();
        let now = current_step();
        let at = |step| all.get(collection)?.get(&step).copied();
        (now - STEPS + 1..=now).map(at).collect()
    }

    fn record(&self, collection: &str, seconds: f64) {
        let now = current_step();
        let mut all = self.lock();
        let series = all.entry(collection.to_owned()).or_default();
        let longest = series.entry(now).or_default();
        *longest = longest.max(seconds);
        series.retain(|step, _| *step > now - STEPS);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Series>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn current_step() -> i64 {
    chrono::Utc::now().timestamp() / STEP_SECONDS
}

pub async fn keep_sampling(app: &App, history: &LagHistory) {
    loop {
        let began = Instant::now();
        let pause = match sample(app, history).await {
            Ok(()) => SAMPLE_INTERVAL.max(began.elapsed() * REST_PER_WORK),
            // The drains report an outage, and the chart shows a gap.
            Err(_) => SAMPLE_INTERVAL,
        };
        tokio::time::sleep(pause).await;
    }
}

async fn sample(app: &App, history: &LagHistory) -> Result<()> {
    let oldest = oldest_changes(&app.delivery().session().await?).await?;
    for name in app.services.settings.collection_names() {
        history.record(name, oldest.get(name).copied().unwrap_or(0) as f64);
    }
    Ok(())
}
