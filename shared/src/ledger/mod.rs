//! One ledger for every range job: runs, made of phases, made of key ranges.
//!
//! It writes the runs, ranges and requests in Postgres, and sends the messages that keep a run
//! going. What a range means is left to the `Job`.

mod advance;
mod dispatch;
mod end;
mod failure;
mod job;
mod start;
pub mod status;
pub(crate) mod sweep;
mod work;

use anyhow::Result;
use tracing::Instrument;

pub use self::end::{cancel, run_lease};
use self::failure::{Attempted, record_failures};
pub use self::job::{Job, PLAN, Range, RangeOutcome, Step};
pub use self::start::StartLock;
pub use self::sweep::{resume, sweep};
#[doc(hidden)]
pub use crate::compat::ledger::*;
use crate::fault::Fault;
use crate::message::Message;
use crate::refused;
use crate::runtime::Delivery;
pub use crate::store::requests::{RequestOutcome, RunRequest};
pub use crate::store::runs::{NewRun, Report, Run, State};

/// Handles `Range`, `Advance` and `TermsRefused` for a job, and refuses every other message in
/// `function`'s name.
pub async fn handle(
    delivery: &Delivery,
    job: &dyn Job,
    function: &str,
    message: Message,
) -> Result<()> {
    match message {
        Message::Range { run, range } => work_and_advance(delivery, job, run, Some(range)).await,
        Message::Advance { run } => work_and_advance(delivery, job, run, None).await,
        Message::TermsRefused {
            collection,
            request,
            kind,
            cause,
        } => {
            let request = RunRequest {
                collection: &collection,
                kind,
                request: &request,
            };
            request.refuse(delivery, &refused!("{cause}")).await
        }
        other => Err(other.misdelivered(function)),
    }
}

impl RunRequest<'_> {
    /// Takes the result of an attempt to start a run: sets that run going, or records the refusal.
    /// An error that a retry could fix is passed on.
    pub async fn start_or_refuse(
        self,
        delivery: &Delivery,
        job: &dyn Job,
        attempt: Result<()>,
    ) -> Result<()> {
        match attempt {
            Err(error) if Fault::of(&error).is_some() => {
                return self.refuse(delivery, &error).await;
            }
            other => other?,
        }
        let outcome = self.outcome(&delivery.session().await?).await?;
        match outcome {
            Some(RequestOutcome::Run(run)) => work_and_advance(delivery, job, run, None).await,
            _ => Ok(()),
        }
    }
}

async fn work_and_advance(
    delivery: &Delivery,
    job: &dyn Job,
    run: i64,
    range: Option<i64>,
) -> Result<()> {
    let handling = async {
        if let Some(range) = range {
            let working = work::work(delivery, job, run, range);
            record_failures(delivery, run, Attempted::Range(range), working).await?;
        }
        record_failures(
            delivery,
            run,
            Attempted::Step,
            advance::advance(delivery, job, run),
        )
        .await
    };
    handling
        .instrument(tracing::info_span!("run", run, range))
        .await
}
