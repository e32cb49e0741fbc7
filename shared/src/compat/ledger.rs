//! Released paths of `ledger`.

use anyhow::{Result, bail};
use async_trait::async_trait;
use serde::Serialize;

pub use crate::ledger::RangeOutcome as Outcome;
use crate::ledger::{Job, NewRun, Range, RequestOutcome, Run, RunRequest, StartLock, Step};
use crate::postgres::{Param, Session, Transaction};
use crate::runtime::Delivery;
use crate::store::runs;
use crate::{refused, usage};

#[deprecated(note = "use `RunRequest`")]
pub type Ticket<'a> = RunRequest<'a>;
#[deprecated(note = "use `StartLock`")]
pub type Opening<'a> = StartLock<'a>;

#[doc(hidden)]
impl Run {
    #[deprecated(note = "use one of the named queries, such as `all_running`")]
    pub async fn select(session: &Session, rest: &str, params: &[&dyn Param]) -> Result<Vec<Run>> {
        runs::select(session, rest, params).await
    }
}

#[doc(hidden)]
impl<'a> RunRequest<'a> {
    #[deprecated(note = "use `lock`")]
    pub async fn open(self, delivery: &Delivery) -> Result<Option<StartLock<'a>>> {
        self.lock(&delivery.postgres()?).await
    }

    #[deprecated(note = "use `outcome`")]
    pub async fn answer(self, session: &Session) -> Result<Option<Result<Option<i64>>>> {
        Ok(self.outcome(session).await?.map(|outcome| match outcome {
            RequestOutcome::Run(id) => Ok(Some(id)),
            RequestOutcome::NoRunNeeded => Ok(None),
            RequestOutcome::WrongUsage(cause) => Err(usage!("{cause}")),
            RequestOutcome::Refused(cause) => Err(refused!("{cause}")),
        }))
    }

    #[deprecated(note = "use `start_or_refuse`")]
    pub async fn settle(
        self,
        delivery: &Delivery,
        job: &dyn Job,
        attempt: Result<()>,
    ) -> Result<()> {
        self.start_or_refuse(delivery, job, attempt).await
    }
}

#[doc(hidden)]
impl StartLock<'_> {
    #[deprecated(note = "use `record_no_run`")]
    pub async fn pass(self) -> Result<()> {
        self.record_no_run().await
    }

    #[deprecated(note = "use `replace_active` or `refuse_unless_active_is_dry`")]
    pub async fn make_way(&mut self, is_outdated: bool) -> Result<()> {
        if is_outdated {
            self.replace_active();
        }
        self.refuse_unless_active_is_dry()
    }

    #[deprecated(note = "use `start_run`")]
    pub async fn create(
        self,
        params: impl Serialize,
        index_id: Option<i64>,
        dry_run: bool,
    ) -> Result<()> {
        let params = serde_json::to_value(params)?;
        self.start_run(
            &ReleasedJobs,
            NewRun {
                params,
                index_id,
                dry_run,
            },
        )
        .await
    }
}

/// `create` is given no job, so it clears the tables of every job that was released with it.
struct ReleasedJobs;

#[async_trait]
impl Job for ReleasedJobs {
    async fn work(&self, _: &Delivery, _: &Transaction, _: &Run, _: &Range) -> Result<Outcome> {
        bail!("`create` works on no range")
    }

    async fn step(&self, _: &Delivery, _: &Transaction, _: &Run) -> Result<Step> {
        bail!("`create` takes no step")
    }

    async fn delete_details(&self, session: &Session, runs: &[i64]) -> Result<()> {
        for table in ["findings", "popularity_histograms", "popularity_skips"] {
            session
                .run(
                    &format!("DELETE FROM freshet.{table} WHERE run_id = ANY ($1)"),
                    &[&runs],
                )
                .await?;
        }
        Ok(())
    }
}
