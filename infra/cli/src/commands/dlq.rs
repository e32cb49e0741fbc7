//! `freshet dlq`: the dead-letter queues of a stack or, embedded, the outbox. It touches Postgres
//! and the queues.

use anyhow::Result;
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run};
use freshet_shared::store::outbox::{self, Reclaim};
use serde_json::json;

use crate::app::{App, Mode};
use crate::arguments::Dlq;
use crate::stack::{DeadLetter, MAX_DEAD_LETTERS};

pub async fn run(app: &App, command: Dlq) -> Result<()> {
    let letters: Vec<DeadLetter> = match &app.mode {
        Mode::Deployed(stack) => stack.list_or_redrive(&command).await?,
        Mode::Embedded(_) => {
            let stored = outbox::list(
                &app.services.session_without_deadline().await?,
                MAX_DEAD_LETTERS as i64,
            )
            .await?;
            stored
                .into_iter()
                .map(|each| DeadLetter {
                    queue: each.queue,
                    body: each.body,
                    failure: each.failure,
                })
                .collect()
        }
    };
    if let Dlq::List = command {
        return app.output.lines(
            &letters,
            letters.iter().map(describe),
            "there are no dead letters",
        );
    }

    if let Mode::Embedded(channels) = &app.mode {
        channels.reclaim(Reclaim::All).await?;
    }
    let resumed = resume_failed_runs(app).await?;
    app.finish_chain().await?;
    let summary = format!(
        "sent {} messages again, and resumed {} runs",
        letters.len(),
        resumed.len()
    );
    app.output.result(
        json!({"messages": letters.len(), "resumed_runs": resumed}),
        summary,
    )
}

fn describe(
    DeadLetter {
        queue,
        body,
        failure,
    }: &DeadLetter,
) -> String {
    match failure {
        Some(failure) => format!("{queue}: {body:.200}\n  {failure}"),
        None => format!("{queue}: {body:.200}"),
    }
}

/// Returns their ids.
async fn resume_failed_runs(app: &App) -> Result<Vec<i64>> {
    let session = app.services.session_without_deadline().await?;
    let mut resumed = Vec::new();
    for run in Run::all_running(&session).await? {
        let status = Status::of(&session, run).await?;
        if status.failure.is_some() {
            ledger::resume(&app.delivery(), &status.run).await?;
            resumed.push(status.run.id);
        }
    }
    Ok(resumed)
}
