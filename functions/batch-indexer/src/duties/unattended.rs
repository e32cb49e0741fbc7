//! Where there is no stack, takes up the runs that no process works on: those of one that has
//! stopped, those that wait for replicas, and those that an outage has failed. It touches Postgres
//! and the queues.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run};
use freshet_shared::message::Queue;
use freshet_shared::runtime::Delivery;
use freshet_shared::store::leases;
use tokio::sync::Mutex;

/// A run must be found unattended twice, since its worker may have been between two ranges.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// The wait doubles up to this while a run keeps failing, since each failure sends a notice.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// What one process remembers of the runs, from one look to the next.
pub struct UnattendedRuns {
    has_pending_messages: Box<dyn Fn(Queue) -> bool + Send + Sync>,
    by_id: Mutex<HashMap<i64, WatchedRun>>,
}

impl UnattendedRuns {
    /// `has_pending_messages` asks this process's own queues.
    pub fn new(has_pending_messages: impl Fn(Queue) -> bool + Send + Sync + 'static) -> Self {
        Self {
            has_pending_messages: Box::new(has_pending_messages),
            by_id: Mutex::default(),
        }
    }

    pub(super) async fn take_up(&self, delivery: &Delivery) -> Result<()> {
        let session = delivery.session().await?;
        let mut runs = Run::all_running(&session).await?;
        runs.retain(|run| delivery.settings.collections.contains_key(&run.collection));
        let mut by_id = self.by_id.lock().await;
        by_id.retain(|id, _| runs.iter().any(|run| run.id == *id));
        for run in runs {
            let watched = by_id.entry(run.id).or_default();
            let is_attended = (self.has_pending_messages)(run.kind.queue())
                || leases::is_any_held_for_run(&session, run.id).await?;
            if is_attended {
                watched.start_over();
            } else if watched.is_due(Instant::now()) {
                let status = Status::of(&session, run).await?;
                watched.start_over();
                watched.choose_next_wait(status.failure.as_deref());
                ledger::resume(delivery, &status.run).await?;
            }
        }
        Ok(())
    }
}

struct WatchedRun {
    unattended_since: Option<Instant>,
    wait: Duration,
}

impl Default for WatchedRun {
    fn default() -> Self {
        Self {
            unattended_since: None,
            wait: FIRST_WAIT,
        }
    }
}

impl WatchedRun {
    fn start_over(&mut self) {
        self.unattended_since = None;
    }

    /// Notes that the run is unattended at `now`, and says whether it has been for long enough.
    fn is_due(&mut self, now: Instant) -> bool {
        let since = *self.unattended_since.get_or_insert(now);
        now - since >= self.wait
    }

    fn choose_next_wait(&mut self, failure: Option<&str>) {
        self.wait = match failure {
            Some(_) => LONGEST_WAIT.min(self.wait * 2),
            None => FIRST_WAIT,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_due_once_it_has_been_unattended_for_the_whole_wait() {
        let began = Instant::now();
        let at = |seconds| began + Duration::from_secs(seconds);
        let mut run = WatchedRun::default();
        assert!(!run.is_due(at(0)));
        assert!(!run.is_due(at(1)));
        assert!(run.is_due(at(2)));
        run.start_over();
        assert!(!run.is_due(at(100)));
        assert!(run.is_due(at(103)));
    }

    #[test]
    fn the_wait_doubles_up_to_a_limit_while_the_run_fails() {
        let mut run = WatchedRun::default();
        for seconds in [4, 8, 16, 32, 64, 128, 256, 512, 600, 600] {
            run.choose_next_wait(Some("the engine is down"));
            assert_eq!(run.wait.as_secs(), seconds);
        }
        run.choose_next_wait(None);
        assert_eq!(run.wait, FIRST_WAIT);
    }
}
