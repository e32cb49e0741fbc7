//! `freshet.requests`: what became of each request for a run, so that a repeat starts nothing and
//! a caller can wait.

use anyhow::Result;

use super::runs::Run;
use crate::message::RunKind;
use crate::postgres::Session;

pub(super) const TABLE: &str = "freshet.requests";

/// One request for one run. However often it is delivered, it has one outcome.
#[derive(Clone, Copy)]
pub struct RunRequest<'a> {
    /// The collection's name.
    pub collection: &'a str,
    /// The job that is asked for.
    pub kind: RunKind,
    /// The request's name, which its sender chose.
    pub request: &'a str,
}

/// What became of a request.
#[derive(Debug, PartialEq)]
pub enum RequestOutcome {
    /// It started the run with this id, or joined it.
    Run(i64),
    /// There was nothing to do.
    NoRunNeeded,
    /// The settings or the options are wrong, for this cause.
    WrongUsage(String),
    /// The run must not start, for this cause.
    Refused(String),
}

impl RunRequest<'_> {
    /// The lease that is held while a run of this kind is being started.
    pub(crate) fn lease_name(collection: &str, kind: RunKind) -> String {
        format!("start {collection} {}", kind.name())
    }

    /// `None` while no worker has answered it.
    pub async fn outcome(self, session: &Session) -> Result<Option<RequestOutcome>> {
        let sql = "
            SELECT run_id, refusal, wrong_usage FROM freshet.requests
            WHERE (collection, kind, request) = ($1, $2, $3)";
        let Some(row) = session
            .first(sql, &[&self.collection, &self.kind.name(), &self.request])
            .await?
        else {
            return Ok(None);
        };
        Ok(Some(match (row.get("refusal"), row.get("run_id")) {
            (None, Some(id)) => RequestOutcome::Run(id),
            (None, None) => RequestOutcome::NoRunNeeded,
            (Some(cause), _) if row.get("wrong_usage") => RequestOutcome::WrongUsage(cause),
            (Some(cause), _) => RequestOutcome::Refused(cause),
        }))
    }

    /// Returns false, and changes nothing, if the request has an outcome already.
    pub(crate) async fn record(self, session: &Session, outcome: &RequestOutcome) -> Result<bool> {
        let sql = "
            INSERT INTO freshet.requests (collection, kind, request, run_id, refusal, wrong_usage)
            VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        let run_id = if let RequestOutcome::Run(id) = outcome {
            Some(*id)
        } else {
            None
        };
        let refusal = match outcome {
            RequestOutcome::WrongUsage(cause) | RequestOutcome::Refused(cause) => Some(cause),
            RequestOutcome::Run(_) | RequestOutcome::NoRunNeeded => None,
        };
        let wrong_usage = matches!(outcome, RequestOutcome::WrongUsage(_));
        let kind = self.kind.name();
        let added = session
            .execute(
                sql,
                &[
                    &self.collection,
                    &kind,
                    &self.request,
                    &run_id,
                    &refusal,
                    &wrong_usage,
                ],
            )
            .await?;
        Ok(added > 0)
    }
}

impl Run {
    /// Whether a request whose name starts with `prefix` started or joined it.
    pub async fn was_requested_as(&self, session: &Session, prefix: &str) -> Result<bool> {
        let sql = "
            SELECT EXISTS (
                SELECT FROM freshet.requests
                WHERE collection = $1 AND run_id = $2 AND starts_with(request, $3))";
        session
            .value(sql, &[&self.collection, &self.id, &prefix])
            .await
    }
}

/// Keeps each for longer than SQS can keep a repeat of it.
pub(crate) async fn delete_old(session: &Session) -> Result<()> {
    session
        .run(
            "DELETE FROM freshet.requests WHERE created_at < now() - interval '45 days'",
            &[],
        )
        .await
}
