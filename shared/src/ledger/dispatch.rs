//! Sends a message for each range that has none yet. It touches the ledger and the run's queue.

use anyhow::Result;

use crate::message::Message;
use crate::postgres::Postgres;
use crate::runtime::Delivery;
use crate::store::leases::Lease;
use crate::store::ranges;
use crate::store::runs::Run;

/// Lambda drops a function's 16th run in one chain. Past this, ranges wait for the sweep, which
/// starts a new chain.
const HOP_BUDGET: u32 = 12;

/// A range counts as sent only once its message is queued, so a crash in between loses none.
pub(super) async fn dispatch(delivery: &Delivery, run: &Run) -> Result<()> {
    if delivery.is_deployed() && delivery.hop >= HOP_BUDGET {
        return Ok(());
    }
    let postgres = delivery.postgres()?;
    let lease_name = format!("dispatch {}", run.id);
    // It looks again after each release, for ranges that another worker added and left to this one.
    while !unsent(&postgres, run).await?.is_empty() {
        let Some(lease) = Lease::take_unless_in_use(&postgres, &lease_name).await? else {
            break;
        };
        lease
            .hold_during(send_all_unsent(delivery, &postgres, run))
            .await?;
    }
    Ok(())
}

async fn unsent(postgres: &Postgres, run: &Run) -> Result<Vec<i64>> {
    ranges::first_unsent(&postgres.session().await?, run.id).await
}

async fn send_all_unsent(delivery: &Delivery, postgres: &Postgres, run: &Run) -> Result<()> {
    loop {
        let ids = unsent(postgres, run).await?;
        if ids.is_empty() {
            return Ok(());
        }
        let messages = ids
            .iter()
            .map(|&range| Message::Range { run: run.id, range })
            .collect();
        delivery.send_all(run.kind.queue(), messages).await?;
        ranges::mark_sent(&postgres.session().await?, &ids).await?;
    }
}
