//! The upkeep of a whole installation, which the stack's tick, `serve` and `sync --follow` each run
//! once a minute. It may touch all that the function may.
//!
//! A new duty is a variant of `Duty`, in `Duty::ALL`. What is done for each collection is in `health`.

use std::time::Duration;

use anyhow::{Context, Result};
use freshet_shared::indices::IndexClients;
use freshet_shared::internal::store::delete_old_requests;
use freshet_shared::runtime::Delivery;
use freshet_shared::store::caches_in_use;

use crate::aliases;

/// As often as the stack's schedule sends a tick.
pub const DUTY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Duty {
    RecordCachesInUse,
    DeleteOldRequests,
    DeleteRetiredIndices,
}

impl Duty {
    const ALL: [Self; 3] = [
        Self::RecordCachesInUse,
        Self::DeleteOldRequests,
        Self::DeleteRetiredIndices,
    ];

    async fn run(self, delivery: &Delivery) -> Result<()> {
        match self {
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
        }
    }
}

/// Runs every duty, whichever fails. Returns the first failure.
pub async fn run_duties(delivery: &Delivery) -> Result<()> {
    let mut outcome = Ok(());
    for duty in Duty::ALL {
        outcome = outcome.and(duty.run(delivery).await);
    }
    outcome
}
