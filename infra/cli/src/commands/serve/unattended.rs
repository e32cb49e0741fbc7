//! Takes up the runs that no process works on: those of one that has stopped, and those that an
//! outage has failed. It touches Postgres and the queues.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run};
use freshet_shared::store::leases;

use crate::app::App;
use crate::embedded::Channels;

const LOOK_INTERVAL: Duration = Duration::from_secs(3);
/// A run must be found unattended twice, since its worker may have been between two ranges.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// The wait doubles up to this while a run keeps failing, since each failure sends a notice.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

struct Watched {
    unattended_since: Option<Instant>,
    wait: Duration,
}

pub async fn keep_resuming(app: &App, channels: &Channels) {
    let mut watched = HashMap::new();
    loop {
        if let Err(error) = look(app, channels, &mut watched).await {
            // The drains report an outage.
            tracing::debug!("the runs could not be looked at: {error:#}");
        }
        for (queue, error) in channels.take_failures() {
            tracing::warn!("a message of the {} queue failed: {error:#}", queue.name());
        }
        tokio::time::sleep(LOOK_INTERVAL).await;
    }
}

async fn look(app: &App, channels: &Channels, watched: &mut HashMap<i64, Watched>) -> Result<()> {
    let delivery = app.delivery();
    let session = delivery.session().await?;
    let mut runs = Run::all_running(&session).await?;
    runs.retain(|run| delivery.settings.collections.contains_key(&run.collection));
    watched.retain(|id, _| runs.iter().any(|run| run.id == *id));
    for run in runs {
        let state = watched.entry(run.id).or_insert(Watched {
            unattended_since: None,
            wait: FIRST_WAIT,
        });
        if channels.has_pending(run.kind.queue())
            || leases::is_any_held_for_run(&session, run.id).await?
        {
            state.unattended_since = None;
            continue;
        }
        if state
            .unattended_since
            .get_or_insert_with(Instant::now)
            .elapsed()
            < state.wait
        {
            continue;
        }
        let status = Status::of(&session, run).await?;
        state.unattended_since = None;
        state.wait = match status.failure {
            Some(_) => LONGEST_WAIT.min(state.wait * 2),
            None => FIRST_WAIT,
        };
        ledger::resume(&delivery, &status.run).await?;
    }
    Ok(())
}
