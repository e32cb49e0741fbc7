//! Lets many requests share one reading, so that no number of them burdens a service. Pure.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

const SHORTEST_REST: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(10);
/// A reading is kept for this many times as long as it took.
const REST_PER_WORK: u32 = 3;

pub struct Cached<T> {
    last: Mutex<Option<Reading<T>>>,
    is_expired_early: AtomicBool,
}

struct Reading<T> {
    value: T,
    expires_at: Instant,
}

impl<T> Default for Cached<T> {
    fn default() -> Self {
        Self {
            last: Mutex::new(None),
            is_expired_early: AtomicBool::new(false),
        }
    }
}

impl<T: Clone> Cached<T> {
    /// Also the value of a reading that is under way. It does not wait for that.
    pub fn expire(&self) {
        self.is_expired_early.store(true, Ordering::Relaxed);
    }

    /// `read` is awaited only if the last value has expired, and by one caller at a time.
    pub async fn get(&self, read: impl Future<Output = T>) -> T {
        let mut last = self.last.lock().await;
        if self.is_expired_early.swap(false, Ordering::Relaxed) {
            *last = None;
        }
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
