//! Lets many requests share one reading, so that no number of them burdens a service. Pure.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;

const SHORTEST_REST: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(10);
/// A reading is kept for this many times as long as it took.
const REST_PER_WORK: u32 = 3;

pub struct Cached<T>(Mutex<Option<Reading<T>>>);

struct Reading<T> {
    value: T,
    expires_at: Instant,
}

impl<T> Default for Cached<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T: Clone> Cached<T> {
    /// `read` is awaited only if the last value has expired, and by one caller at a time.
    pub async fn get(&self, read: impl Future<Output = T>) -> T {
        let mut last = self.0.lock().await;
        if let Some(reading) = last
            .as_ref()
            .filter(|reading| Instant::now() < reading.expires_at)
        {
            return reading.value.clone();
        }
        let began = Instant::now();
        let value = read.await;
        let rest = (began.elapsed() * REST_PER_WORK).clamp(SHORTEST_REST, LONGEST_REST);
        *last = Some(Reading {
            value: value.clone(),
            expires_at: Instant::now() + rest,
        });
        value
    }
}
