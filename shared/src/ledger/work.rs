//! Has the job work on one range, and records the outcome. It touches the ledger and the run's
//! queue.

use anyhow::Result;

use super::dispatch::dispatch;
use super::job::{Job, Range, RangeOutcome, transaction_for};
use crate::key::KeyRange;
use crate::postgres::Transaction;
use crate::runtime::Delivery;
use crate::store::leases::Lease;
use crate::store::ranges;
use crate::store::runs::Run;

/// Does nothing if a living worker has the range.
pub(super) async fn work(
    delivery: &Delivery,
    job: &dyn Job,
    run_id: i64,
    range_id: i64,
) -> Result<()> {
    let name = format!("range {range_id}");
    match Lease::take_unless_in_use(&delivery.postgres()?, &name).await? {
        Some(lease) => {
            lease
                .hold_during(work_until_done(delivery, job, run_id, range_id))
                .await
        }
        None => Ok(()),
    }
}

async fn work_until_done(
    delivery: &Delivery,
    job: &dyn Job,
    run_id: i64,
    range_id: i64,
) -> Result<()> {
    loop {
        let transaction = transaction_for(&delivery.postgres()?, job).await?;
        let keys = ranges::find_unfinished(&transaction, run_id, range_id).await?;
        let run = Run::get_running(&transaction, run_id).await?;
        let (Some(keys), Some(run)) = (keys, run) else {
            return transaction.commit().await;
        };
        let range = Range { id: range_id, keys };

        match job.work(delivery, &transaction, &run, &range).await? {
            RangeOutcome::Abandoned => return Ok(()),
            RangeOutcome::Cut(cuts) => {
                let Some(first) = split(&transaction, &run, &range, cuts).await? else {
                    return Ok(());
                };
                ranges::shorten(&transaction, range_id, &first).await?;
                transaction.commit().await?;
                dispatch(delivery, &run).await?;
            }
            RangeOutcome::Done {
                rows,
                counts,
                stopped_after,
            } => {
                let cuts = Vec::from_iter(
                    stopped_after.filter(|key| range.keys.through.as_ref() != Some(key)),
                );
                let Some(done) = split(&transaction, &run, &range, cuts).await? else {
                    return Ok(());
                };
                ranges::finish(&transaction, range_id, &done, rows, &counts).await?;
                transaction.commit().await?;
                tracing::info!(rows, phase = run.phase, "range done");
                delivery.publish(&run.collection, &[("RowsProcessed", rows)]);
                return Ok(());
            }
        }
    }
}

/// Opens the transaction, adds a range for each piece but the first, and returns the first.
///
/// `None` if this worker stalled and lost its lease, and another has recorded the range.
async fn split(
    transaction: &Transaction,
    run: &Run,
    range: &Range,
    cuts: Vec<String>,
) -> Result<Option<KeyRange>> {
    transaction.start().await?;
    if !ranges::lock_if_unchanged(transaction, range.id, &range.keys).await? {
        return Ok(None);
    }
    let mut pieces = range.keys.cut(cuts);
    let first = pieces.remove(0);
    ranges::insert(transaction, run.id, &run.phase, &pieces).await?;
    Ok(Some(first))
}
