//! Starts a run at most once for each request, or records why not. It touches the ledger and the
//! notice queue.

use anyhow::{Result, ensure};

use super::end::close;
use super::job::Job;
use super::sweep::reset;
use crate::fault::Fault;
use crate::postgres::{Postgres, Transaction, migrate};
use crate::refused;
use crate::runtime::Delivery;
use crate::store::leases::Lease;
use crate::store::ranges;
use crate::store::requests::{RequestOutcome, RunRequest};
use crate::store::runs::{self, NewRun, Report, Run, State};

/// The sole right to start a run of one collection and kind.
///
/// Answer the request with `start_run`, `join` or `record_no_run`. Dropping it answers nothing.
pub struct StartLock<'a> {
    request: RunRequest<'a>,
    /// Unopened, so that the starter can wait for other services. What it writes after
    /// `Transaction::start` commits with the run.
    pub transaction: Transaction,
    /// The run of this collection and kind that is under way.
    pub active: Option<Run>,
    /// The run that `start_run` cancels.
    replaced: Option<Run>,
    lease: Lease,
}

impl<'a> RunRequest<'a> {
    /// Waits for the right to start a run. `None` if the request has been answered already.
    pub async fn lock(self, postgres: &Postgres) -> Result<Option<StartLock<'a>>> {
        let transaction = postgres.session().await?.into_transaction();
        migrate::check_server(&transaction).await?;
        let lease = self.lease(postgres).await?;
        if self.outcome(&transaction).await?.is_some() {
            lease.release().await;
            return Ok(None);
        }
        let active = Run::active(&transaction, self.collection, self.kind).await?;
        Ok(Some(StartLock {
            request: self,
            transaction,
            active,
            replaced: None,
            lease,
        }))
    }

    /// Answers the request with `error`, unless it has been answered already.
    pub async fn refuse(self, delivery: &Delivery, error: &anyhow::Error) -> Result<()> {
        let postgres = delivery.postgres()?;
        let refusing = async {
            let session = postgres.session().await?;
            if self.outcome(&session).await?.is_some() {
                return Ok(());
            }
            let cause = format!("{error:#}");
            let text = format!(
                "{} of {} did not start: {cause}",
                self.kind.name(),
                self.collection
            );
            tracing::info!(%text, "refused to start");
            delivery.publish(self.collection, &[("RunsFailed", 1)]);
            // The notice goes first: a crash then repeats it, and cannot lose it.
            delivery.queues().notify(text).await?;
            let outcome = match Fault::of(error) {
                Some(Fault::Usage(_)) => RequestOutcome::WrongUsage(cause),
                _ => RequestOutcome::Refused(cause),
            };
            self.record(&session, &outcome).await?;
            Ok(())
        };
        self.lease(&postgres).await?.hold_during(refusing).await
    }

    async fn lease(self, postgres: &Postgres) -> Result<Lease> {
        Lease::take(postgres, &Self::lease_name(self.collection, self.kind)).await
    }
}

impl StartLock<'_> {
    /// Answers the request with the active run, and takes that up again.
    pub async fn join(self) -> Result<()> {
        let Some(run) = self.active.as_ref().map(|run| run.id) else {
            return self.record_no_run().await;
        };
        self.transaction.start().await?;
        reset(&self.transaction, run).await?;
        self.commit_with(RequestOutcome::Run(run)).await
    }

    /// Answers that no run is needed.
    pub async fn record_no_run(self) -> Result<()> {
        self.transaction.start().await?;
        self.commit_with(RequestOutcome::NoRunNeeded).await
    }

    /// Lets `start_run` cancel the active run, if there is one.
    pub fn replace_active(&mut self) {
        if let Some(active) = self.active.take() {
            self.replaced = Some(active);
        }
    }

    /// Lets `start_run` cancel an active dry run. Any other active run makes it refuse.
    pub fn refuse_unless_active_is_dry(&mut self) -> Result<()> {
        if let Some(active) = self.active.as_ref().filter(|active| !active.dry_run) {
            let title = active.title();
            let collection = self.request.collection;
            let kind = self.request.kind.name();
            return Err(refused!(
                "{title} is under way with other options; \
                 let it end, or run `freshet cancel {collection} --kind {kind}`"
            ));
        }
        self.replace_active();
        Ok(())
    }

    /// Answers the request with a new run. `RunRequest::start_or_refuse` then sets it going.
    pub async fn start_run(self, job: &dyn Job, new: NewRun) -> Result<()> {
        let RunRequest {
            collection, kind, ..
        } = self.request;
        let transaction = &self.transaction;
        transaction.start().await?;
        if let Some(replaced) = &self.replaced {
            let report = Report {
                cause: Some("a newer run took its place".into()),
                ..Report::default()
            };
            close(transaction, replaced, State::Cancelled, &report).await?;
        }
        // The last run keeps its details for inspection. Older ones keep only their reports.
        let old_runs = runs::ids_before_the_latest(transaction, collection, kind).await?;
        ranges::delete_of_runs(transaction, &old_runs).await?;
        job.delete_details(transaction, &old_runs).await?;

        let run = runs::insert(transaction, collection, kind, &new).await?;
        self.commit_with(RequestOutcome::Run(run)).await
    }

    async fn commit_with(self, outcome: RequestOutcome) -> Result<()> {
        let is_first_answer = self.request.record(&self.transaction, &outcome).await?;
        ensure!(
            is_first_answer,
            "another worker answered the request meanwhile"
        );
        self.lease.hold_during(self.transaction.commit()).await
    }
}
