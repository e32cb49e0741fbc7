//! One ledger for every range job: runs, made of phases, made of key ranges.

mod advance;
mod run;
mod start;
pub mod status;
mod work;

use anyhow::Result;
use async_trait::async_trait;
use tracing::Instrument;

pub use self::advance::{cancel, resume, sweep};
pub use self::run::{Report, Run, State};
pub use self::start::{Opening, Ticket};
use crate::counts::Counts;
use crate::key::KeyRange;
use crate::message::Message;
use crate::postgres::Transaction;
use crate::runtime::Call;
use crate::store::leases::Lease;

/// The phase that a run starts in. It has no ranges.
pub const PLAN: &str = "plan";

pub struct Range {
    pub id: i64,
    pub keys: KeyRange,
}

pub enum Outcome {
    /// With `stopped_after`, the keys above it become a new range.
    Done { rows: i64, counts: Counts, stopped_after: Option<String> },
    /// The range is too large: cut it at these keys, and work on the first piece.
    Cut(Vec<String>),
    /// The run has ended meanwhile.
    Abandoned,
}

pub enum Step {
    Phase(&'static str, Vec<KeyRange>),
    /// Ask again later.
    Wait,
    End(State, Report),
}

/// Both methods may be killed at any line and called again. What they write in the open `transaction` counts once.
/// A `Fault` from either ends the run; any other error leaves it to be resumed.
#[async_trait]
pub trait Job: Sync {
    async fn work(&self, call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome>;

    /// Called when the current phase has no range left.
    async fn step(&self, call: &Call, transaction: &Transaction, run: &Run) -> Result<Step>;

    /// A job that waits for other services returns true. Its `transaction` then comes unopened, and each statement
    /// commits by itself until the job calls `Transaction::start`, which it does after its last wait or not at all.
    fn starts_its_own_transaction(&self) -> bool {
        false
    }
}

async fn transaction_for(call: &Call, job: &dyn Job) -> Result<Transaction> {
    if job.starts_its_own_transaction() { Ok(call.session().await?.into_transaction()) } else { call.begin().await }
}

/// The sole right to move a run to its next phase, to end it, or to change what it is asked to do.
pub async fn run_lease(call: &Call, run: i64) -> Result<Lease> {
    Lease::take(call, &format!("run {run}")).await
}

/// Handles `Range` and `Advance`, and refuses every other message.
pub async fn handle(call: &Call, job: &dyn Job, function: &str, message: Message) -> Result<()> {
    let (run, range) = match message {
        Message::Range { run, range } => (run, Some(range)),
        Message::Advance { run } => (run, None),
        other => return Err(other.misdelivered(function)),
    };
    let handled = async {
        if let Some(range) = range {
            work::guarded(call, run, Some(range), work::work(call, job, run, range)).await?;
        }
        work::guarded(call, run, None, advance::advance(call, job, run)).await
    };
    handled.instrument(tracing::info_span!("run", run, range)).await
}
