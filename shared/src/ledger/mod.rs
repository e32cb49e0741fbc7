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

/// Both methods may be killed at any line and called again. What they write in `transaction` counts once.
/// A `Fault` from either ends the run; any other error leaves it to be resumed.
#[async_trait]
pub trait Job: Sync {
    async fn work(&self, call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome>;

    /// Called when the current phase has no range left.
    async fn step(&self, call: &Call, transaction: &Transaction, run: &Run) -> Result<Step>;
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
