//! The upkeep of a whole installation, which the stack's tick, `serve` and `sync --follow` all run.
//! It may touch all that the function may.
//!
//! A new duty is a variant of `Duty`, in `Duty::ALL`. What is done for each collection is in `health`.

mod unattended;

use std::time::Duration;

use anyhow::{Context, Result};
use freshet_shared::indices::IndexClients;
use freshet_shared::internal::ledger::take_up_runs;
use freshet_shared::internal::store::delete_old_requests;
use freshet_shared::runtime::Delivery;
use freshet_shared::store::caches_in_use;

pub use self::unattended::UnattendedRuns;
use crate::{aliases, vectors};

/// Who runs the duties.
#[derive(Clone, Copy)]
pub enum Supervisor<'a> {
    /// The stack's tick, which remembers nothing from one minute to the next.
    Tick,
    /// A command that keeps running, and has the queues in its own memory.
    Process(&'a UnattendedRuns),
}

/// One piece of upkeep. It is safe to repeat, also in several processes at once.
#[derive(Clone, Copy)]
pub enum Duty {
    /// Sets going the runs that nothing else will move.
    TakeUpRuns,
    /// Lets a command without `REDIS_URL` or Cloudflare's token know that it lacks them.
    RecordCachesInUse,
    /// Keeps `freshet.requests` small.
    DeleteOldRequests,
    /// Tries again where a promotion could not delete an old index.
    DeleteRetiredIndices,
    /// Keeps `freshet.vectors` to those that an index needs.
    DeleteUnusedVectors,
}

impl Duty {
    /// Every duty, each once.
    pub const ALL: [Self; 5] = [
        Self::TakeUpRuns,
        Self::RecordCachesInUse,
        Self::DeleteOldRequests,
        Self::DeleteRetiredIndices,
        Self::DeleteUnusedVectors,
    ];

    /// How long a process pauses after it. The tick runs every duty each minute.
    pub fn interval(self) -> Duration {
        match self {
            Self::TakeUpRuns => Duration::from_secs(3),
            _ => Duration::from_secs(60),
        }
    }

    /// Carries it out once.
    pub async fn run(self, delivery: &Delivery, supervisor: Supervisor<'_>) -> Result<()> {
        match self {
            Self::TakeUpRuns => {
                let taken_up = match supervisor {
                    Supervisor::Tick => take_up_runs(delivery).await,
                    Supervisor::Process(runs) => runs.take_up(delivery).await,
                };
                taken_up.context("cannot take up the runs")
            }
            Self::RecordCachesInUse => {
                let session = delivery.session().await?;
                let recorded = caches_in_use::record(&session, &delivery.variables).await;
                recorded.context("cannot record the caches in use")
            }
            Self::DeleteOldRequests => {
                let deleted = delete_old_requests(&delivery.session().await?).await;
                deleted.context("cannot delete old requests")
            }
            Self::DeleteRetiredIndices => {
                let deleted = aliases::delete_retired_indices(&IndexClients::of(delivery)?).await;
                deleted.context("cannot delete a retired index")
            }
            Self::DeleteUnusedVectors => {
                let deleted = vectors::unused::delete_unused(&delivery.postgres()?).await;
                deleted.context("cannot delete unused vectors")
            }
        }
    }
}

/// Runs every duty for the tick, whichever fails. Returns the first failure.
pub(crate) async fn run_all(delivery: &Delivery) -> Result<()> {
    let mut outcome = Ok(());
    for duty in Duty::ALL {
        outcome = outcome.and(duty.run(delivery, Supervisor::Tick).await);
    }
    outcome
}
