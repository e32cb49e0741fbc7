//! Lets the work of many collections take turns, so that it needs few connections. It touches only
//! the clock.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Work that takes longer goes on, but no longer keeps other work waiting.
const LONGEST_TURN: Duration = Duration::from_secs(2);

pub(super) struct Turns(Semaphore);

impl Turns {
    pub fn at_once(count: usize) -> Self {
        Self(Semaphore::new(count))
    }

    pub async fn take<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        let turn = self.0.acquire().await;
        if let Ok(outcome) = timeout(LONGEST_TURN, &mut work).await {
            return outcome;
        }
        drop(turn);
        work.await
    }
}
