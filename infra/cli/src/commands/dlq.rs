//! `freshet dlq`: the dead-letter queues of a stack or, embedded, the outbox. It touches Postgres
//! and the queues.

use anyhow::Result;
use aws_sdk_sqs::types::Message as SqsMessage;
use freshet_shared::aws::{self, SqsBus};
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run};
use freshet_shared::message::Queue;
use freshet_shared::runtime::MessageSender;
use freshet_shared::store::outbox::{self, Reclaim};
use futures::future::try_join_all;
use serde::Serialize;
use serde_json::{Value, json};

use crate::app::{App, Mode};
use crate::arguments::Dlq;

/// For each queue, in one command.
const MAX_LETTERS: usize = 10_000;

#[derive(Serialize)]
struct DeadLetter {
    queue: String,
    body: String,
    failure: Option<String>,
}

pub async fn run(app: &App, command: Dlq) -> Result<()> {
    let letters: Vec<DeadLetter> = match &app.mode {
        Mode::Deployed(bus) => {
            let queues = Queue::ALL.map(|queue| list_or_redrive(bus, queue, &command));
            try_join_all(queues).await?.into_iter().flatten().collect()
        }
        Mode::Embedded(_) => {
            let stored = outbox::list(&app.services.session().await?, MAX_LETTERS as i64).await?;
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
    let session = app.services.session().await?;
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

/// Takes every letter first, so that one which fails again at once is not met twice.
async fn list_or_redrive(bus: &SqsBus, queue: Queue, command: &Dlq) -> Result<Vec<DeadLetter>> {
    let client = bus.client().await;
    let dead_url = format!("{}-dead", bus.url(queue)?);
    let mut letters = Vec::new();
    for message in receive_all(client, &dead_url).await? {
        let letter = dead_letter(queue, message.body.unwrap_or_default());
        let receipt = message.receipt_handle.unwrap_or_default();
        match command {
            Dlq::Redrive => {
                bus.send(queue, vec![letter.body.clone()]).await?;
                let request = client
                    .delete_message()
                    .queue_url(&dead_url)
                    .receipt_handle(receipt);
                request.send().await.map_err(aws::failure)?;
            }
            Dlq::List => {
                let request = client
                    .change_message_visibility()
                    .queue_url(&dead_url)
                    .receipt_handle(receipt);
                request
                    .visibility_timeout(0)
                    .send()
                    .await
                    .map_err(aws::failure)?;
            }
        }
        letters.push(letter);
    }
    Ok(letters)
}

async fn receive_all(client: &aws_sdk_sqs::Client, url: &str) -> Result<Vec<SqsMessage>> {
    let mut received = Vec::new();
    while received.len() < MAX_LETTERS {
        let request = client
            .receive_message()
            .queue_url(url)
            .max_number_of_messages(10)
            .visibility_timeout(900)
            .wait_time_seconds(1);
        match request.send().await.map_err(aws::failure)?.messages {
            Some(messages) if !messages.is_empty() => received.extend(messages),
            _ => break,
        }
    }
    Ok(received)
}

/// Lambda wraps the message of a scheduled invocation that failed.
fn dead_letter(queue: Queue, body: String) -> DeadLetter {
    let wrapped: Value = serde_json::from_str(&body).unwrap_or_default();
    DeadLetter {
        queue: queue.name().into(),
        body: wrapped
            .get("requestPayload")
            .map_or(body, ToString::to_string),
        failure: wrapped["responsePayload"]["errorMessage"]
            .as_str()
            .map(String::from),
    }
}
