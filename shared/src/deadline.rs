//! How much time the delivery of a message has left. It reads only the clock.

use std::time::{Duration, Instant};

/// Lambda's longest timeout, which embedded handlers keep to as well.
pub(crate) const LONGEST: Duration = Duration::from_secs(900);

/// The moment by which a handler must have returned.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    ends_at: Instant,
    allowance: Duration,
}

impl Deadline {
    pub(crate) fn after(allowance: Duration) -> Self {
        Self {
            ends_at: Instant::now() + allowance,
            allowance,
        }
    }

    pub(crate) fn with_time_left(self, time_left: Duration) -> Self {
        Self {
            ends_at: Instant::now() + time_left,
            ..self
        }
    }

    /// Zero once the deadline has passed.
    pub fn time_left(self) -> Duration {
        self.ends_at.saturating_duration_since(Instant::now())
    }

    /// True in the last third of the time: hand back what is left, and begin no new piece of it.
    pub fn should_wind_down(self) -> bool {
        self.time_left() < self.allowance / 3
    }
}
