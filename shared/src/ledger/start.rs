//! Starts a run at most once for each request, and records a refusal where it cannot.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Job, Report, Run, State, advance};
use crate::fault::Fault;
use crate::message::{Message, Queue, RunKind};
use crate::postgres::{Session, Transaction, migrate};
use crate::runtime::Call;
use crate::store::leases::Lease;
use crate::{refused, usage};

/// One request for one run.
#[derive(Clone, Copy)]
pub struct Ticket<'a> {
    pub collection: &'a str,
    pub kind: RunKind,
    pub request: &'a str,
}

/// The sole right to start a run of this collection and kind.
pub struct Opening<'a> {
    ticket: Ticket<'a>,
    /// Unopened, so that the starter can wait for other services. What it writes after `start` commits with the run.
    pub transaction: Transaction,
    pub active: Option<Run>,
    /// The run that `create` cancels.
    replaced: Option<Run>,
    lease: Lease,
}

impl<'a> Ticket<'a> {
    /// `None` if the request has been answered already.
    pub async fn open(self, call: &Call) -> Result<Option<Opening<'a>>> {
        let transaction = call.session().await?.into_transaction();
        migrate::check_server(&transaction).await?;
        let lease = self.lease(call).await?;
        if self.answer(&transaction).await?.is_some() {
            lease.release().await;
            return Ok(None);
        }
        let active = Run::active(&transaction, self.collection, self.kind).await?;
        Ok(Some(Opening { ticket: self, transaction, active, replaced: None, lease }))
    }

    async fn lease(self, call: &Call) -> Result<Lease> {
        Lease::take(call, &format!("start {} {}", self.collection, self.kind.name())).await
    }

    /// `None` while unanswered. Then the run, no run where none was needed, or the refusal.
    pub async fn answer(self, session: &Session) -> Result<Option<Result<Option<i64>>>> {
        let sql = "SELECT run_id, refusal, wrong_usage FROM freshet.requests WHERE (collection, kind, request) = ($1, $2, $3)";
        let row = session.first(sql, &[&self.collection, &self.kind.name(), &self.request]).await?;
        Ok(row.map(|row| match row.get::<_, Option<String>>(1) {
            None => Ok(row.get(0)),
            Some(cause) if row.get(2) => Err(usage!("{cause}")),
            Some(cause) => Err(refused!("{cause}")),
        }))
    }

    /// Takes the result of an attempt to start: sets the run going, or tells of the refusal.
    pub async fn settle(self, call: &Call, job: &dyn Job, attempt: Result<()>) -> Result<()> {
        match attempt {
            Err(error) if Fault::of(&error).is_some() => return self.refuse(call, &error).await,
            other => other?,
        }
        let answer = self.answer(&call.session().await?).await?;
        match answer {
            Some(Ok(Some(run))) => super::handle(call, job, "", Message::Advance { run }).await,
            _ => Ok(()),
        }
    }

    /// The notice goes first: a crash then repeats it, and cannot lose it.
    pub async fn refuse(self, call: &Call, error: &anyhow::Error) -> Result<()> {
        let refusing = async {
            let session = call.session().await?;
            if self.answer(&session).await?.is_some() {
                return Ok(());
            }
            let cause = format!("{error:#}");
            let text = format!("{} of {} did not start: {cause}", self.kind.name(), self.collection);
            tracing::info!(%text, "refused to start");
            call.publish(self.collection, &[("RunsFailed", 1)]);
            call.send(Queue::Notice, Message::Notice { text }).await?;
            let wrong_usage = matches!(Fault::of(error), Some(Fault::Usage(_)));
            self.record(&session, None, Some(&cause), wrong_usage).await.map(drop)
        };
        self.lease(call).await?.hold_during(refusing).await
    }

    async fn record(
        self,
        session: &Session,
        run: Option<i64>,
        refusal: Option<&str>,
        wrong_usage: bool,
    ) -> Result<bool> {
        let sql = "INSERT INTO freshet.requests (collection, kind, request, run_id, refusal, wrong_usage)
                   VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        Ok(session
            .execute(sql, &[&self.collection, &self.kind.name(), &self.request, &run, &refusal, &wrong_usage])
            .await?
            > 0)
    }
}

impl Opening<'_> {
    /// Answers the request with the active run, and takes that up again.
    pub async fn join(self) -> Result<()> {
        let run = self.active.as_ref().map(|run| run.id);
        self.transaction.start().await?;
        if let Some(run) = run {
            advance::reset(&self.transaction, run).await?;
        }
        self.answer_with(run).await
    }

    async fn answer_with(self, run: Option<i64>) -> Result<()> {
        let is_first_answer = self.ticket.record(&self.transaction, run, None, false).await?;
        ensure!(is_first_answer, "another worker answered the request meanwhile");
        self.lease.hold_during(self.transaction.commit()).await
    }

    /// Answers that no run is needed.
    pub async fn pass(self) -> Result<()> {
        Opening { active: None, ..self }.join().await
    }

    /// Makes way for a new run: refuses while another is active, unless it is a dry one or `is_outdated`.
    pub async fn make_way(&mut self, is_outdated: bool) -> Result<()> {
        let Some(active) = self.active.take() else { return Ok(()) };
        if !active.dry_run && !is_outdated {
            let (title, Ticket { collection, kind, .. }) = (active.title(), self.ticket);
            let kind = kind.name();
            return Err(refused!(
                "{title} is under way with other options; let it end, or run `freshet cancel {collection} --kind {kind}`"
            ));
        }
        self.replaced = Some(active);
        Ok(())
    }

    pub async fn create(self, params: impl Serialize, index: Option<i64>, dry_run: bool) -> Result<()> {
        let Ticket { collection, kind, .. } = self.ticket;
        self.transaction.start().await?;
        if let Some(replaced) = &self.replaced {
            let report = Report { cause: Some("a newer run took its place".into()), ..Report::default() };
            advance::close(&self.transaction, replaced, State::Cancelled, &report).await?;
        }
        // The last run keeps its details for inspection; older ones keep only their reports.
        for table in ["ranges", "findings", "popularity_histograms", "popularity_skips"] {
            let sql = format!(
                "DELETE FROM freshet.{table} WHERE run_id = ANY (ARRAY(
                     SELECT id FROM freshet.runs WHERE collection = $1 AND kind = $2 ORDER BY id DESC OFFSET 1))"
            );
            self.transaction.execute(&sql, &[&collection, &kind.name()]).await?;
        }
        let sql = "INSERT INTO freshet.runs (collection, kind, params, index_id, dry_run) VALUES ($1, $2, $3, $4, $5) RETURNING id";
        let params = serde_json::to_value(params)?;
        let run = self.transaction.value(sql, &[&collection, &kind.name(), &params, &index, &dry_run]).await?;
        self.answer_with(Some(run)).await
    }
}
