//! Pauses between attempts, and makes a long wait say what it waits for. It only writes the log.

use std::fmt::Display;
use std::pin::pin;
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};

const FIRST_REPORT: Duration = Duration::from_secs(4);
const LATER_REPORTS: Duration = Duration::from_secs(30);

/// Jittered, doubling pauses that add up to no more than `patience`.
pub fn backoff(patience: Duration) -> impl Iterator<Item = Duration> + Send {
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(50))
        .with_max_delay(Duration::from_secs(5))
        .with_jitter()
        .without_max_times()
        .with_total_delay(Some(patience))
        .build()
}

/// One wait, which may be made of many attempts.
pub struct Wait {
    began: Instant,
    next_report: Instant,
}

impl Wait {
    /// Starts its clock.
    pub fn begin() -> Self {
        let began = Instant::now();
        Self {
            began,
            next_report: began + FIRST_REPORT,
        }
    }

    /// Since it began.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// For a caller whose report takes work to put together.
    pub fn is_report_due(&self) -> bool {
        Instant::now() >= self.next_report
    }

    /// Logs a warning, if one is due. `what` follows "waiting for".
    pub fn report(&mut self, what: impl Display) {
        if self.is_report_due() {
            tracing::warn!(seconds = self.elapsed().as_secs(), "waiting for {what}");
            self.next_report = Instant::now() + LATER_REPORTS;
        }
    }
}

/// Awaits `work`, and logs `what` while that takes long.
pub async fn reported<T>(what: &str, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    let mut wait = Wait::begin();
    loop {
        match tokio::time::timeout_at(wait.next_report.into(), &mut work).await {
            Ok(result) => return result,
            Err(_) => wait.report(what),
        }
    }
}
