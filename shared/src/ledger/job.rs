//! What the ledger asks of a job. It touches nothing itself.

use anyhow::Result;
use async_trait::async_trait;

use crate::counts::Counts;
use crate::key::KeyRange;
use crate::postgres::{Postgres, Session, Transaction};
use crate::runtime::Delivery;
use crate::store::runs::{Report, Run, State};

/// The phase that a run starts in. It has no ranges.
pub const PLAN: &str = "plan";

/// One piece of a phase.
pub struct Range {
    /// Its row in `freshet.ranges`.
    pub id: i64,
    /// The keys to work on.
    pub keys: KeyRange,
}

/// What came of working on a range.
pub enum RangeOutcome {
    /// All of it, or its first part, is finished.
    Done {
        /// For the run's progress.
        rows: i64,
        /// For the run's report.
        counts: Counts,
        /// The keys above this one become a new range.
        stopped_after: Option<String>,
    },
    /// The range is too large: cut it at these keys, and work on the first piece.
    Cut(Vec<String>),
    /// The run has ended meanwhile.
    Abandoned,
}

/// What follows a phase that has no range left.
pub enum Step {
    /// Another phase, with this name and these ranges.
    Phase(&'static str, Vec<KeyRange>),
    /// Nothing yet: ask again later.
    Wait,
    /// The end of the run.
    End(State, Report),
}

/// A kind of run.
///
/// `work` and `step` may be killed at any line and called again. What they write in the opened
/// `transaction` commits with the ledger's own record, and so counts once. A `Fault` from either
/// ends the run. Any other error leaves it to be resumed.
#[async_trait]
pub trait Job: Sync {
    /// Works on one range of the run's current phase.
    async fn work(
        &self,
        delivery: &Delivery,
        transaction: &Transaction,
        run: &Run,
        range: &Range,
    ) -> Result<RangeOutcome>;

    /// Called when the current phase has no range left.
    async fn step(&self, delivery: &Delivery, transaction: &Transaction, run: &Run)
    -> Result<Step>;

    /// A job that waits for other services returns true, as all of freshet's do. Its `transaction`
    /// then comes unopened, and each statement commits by itself until the job calls
    /// `Transaction::start`: after its last wait, or not at all.
    fn starts_its_own_transaction(&self) -> bool {
        false
    }

    /// Deletes what the job's own tables hold for these old runs.
    async fn delete_details(&self, _session: &Session, _runs: &[i64]) -> Result<()> {
        Ok(())
    }
}

pub(super) async fn transaction_for(postgres: &Postgres, job: &dyn Job) -> Result<Transaction> {
    if job.starts_its_own_transaction() {
        return Ok(postgres.session().await?.into_transaction());
    }
    postgres
        .database()
        .session()
        .await?
        .begin(postgres.deadline().time_left())
        .await
}
