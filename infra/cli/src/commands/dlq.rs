//! `freshet dlq`: the dead-letter queues of a stack or, embedded, the outbox.

use anyhow::Result;
use freshet_shared::aws::{self, SqsBus};
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run};
use freshet_shared::message::Queue;
use freshet_shared::runtime::Bus;
use serde::Serialize;
use serde_json::json;

use crate::app::{App, Mode};
use crate::arguments::Dlq;

/// For each queue, in one command.
const MAX_LETTERS: usize = 10_000;

#[derive(Serialize)]
struct Letter {
    queue: String,
    body: String,
    failure: Option<String>,
}

pub async fn run(app: &App, command: Dlq) -> Result<()> {
    let is_redrive = matches!(command, Dlq::Redrive);
    let letters: Vec<Letter> = match &app.mode {
        Mode::Deployed(bus) => {
            let queues = futures::future::try_join_all(Queue::ALL.map(|queue| visit(bus, queue, is_redrive)));
            queues.await?.into_iter().flatten().collect()
        }
        Mode::Embedded(_) => {
            let sql = "SELECT queue, body, failure FROM freshet.outbox ORDER BY id LIMIT $1";
            let rows = app.services.session().await?.rows(sql, &[&(MAX_LETTERS as i64)]).await?;
            rows.iter().map(|row| Letter { queue: row.get(0), body: row.get(1), failure: row.get(2) }).collect()
        }
    };
    if !is_redrive {
        let line = |Letter { queue, body, failure }: &Letter| {
            format!(
                "{queue}: {body:.200}{}",
                failure.as_ref().map(|failure| format!("\n  {failure}")).unwrap_or_default()
            )
        };
        return app.output.lines(&letters, letters.iter().map(line), "there are no dead letters");
    }

    if let Mode::Embedded(channels) = &app.mode {
        channels.reclaim(true).await?;
    }
    let (session, mut resumed) = (app.services.session().await?, Vec::new());
    for run in Run::select(&session, "state = 'running'", &[]).await? {
        let status = Status::of(&session, run).await?;
        if status.failure.is_some() {
            ledger::resume(&app.call(), &status.run).await?;
            resumed.push(status.run.id);
        }
    }
    app.finish_chain().await?;
    let summary = format!("sent {} messages again, and resumed {} runs", letters.len(), resumed.len());
    app.output.result(json!({"messages": letters.len(), "resumed_runs": resumed}), summary)
}

/// Takes every letter first, so that one which fails again at once is not met twice.
async fn visit(bus: &SqsBus, queue: Queue, is_redrive: bool) -> Result<Vec<Letter>> {
    let (client, dead) = (bus.client().await, format!("{}-dead", bus.url(queue)?));
    let mut taken = Vec::new();
    while taken.len() < MAX_LETTERS {
        let request = client
            .receive_message()
            .queue_url(&dead)
            .max_number_of_messages(10)
            .visibility_timeout(900)
            .wait_time_seconds(1);
        match request.send().await.map_err(aws::failure)?.messages {
            Some(messages) if !messages.is_empty() => taken.extend(messages),
            _ => break,
        }
    }
    let mut letters = Vec::new();
    for message in taken {
        let (body, receipt) = (message.body.unwrap_or_default(), message.receipt_handle.unwrap_or_default());
        // Lambda wraps the message of a scheduled invocation that failed.
        let wrapped = serde_json::from_str::<serde_json::Value>(&body).unwrap_or_default();
        let failure = wrapped["responsePayload"]["errorMessage"].as_str().map(String::from);
        let body = wrapped.get("requestPayload").map_or(body, ToString::to_string);
        if is_redrive {
            bus.send(queue, vec![body.clone()]).await?;
            client.delete_message().queue_url(&dead).receipt_handle(receipt).send().await.map_err(aws::failure)?;
        } else {
            let request =
                client.change_message_visibility().queue_url(&dead).receipt_handle(receipt).visibility_timeout(0);
            request.send().await.map_err(aws::failure)?;
        }
        letters.push(Letter { queue: queue.name().into(), body, failure });
    }
    Ok(letters)
}
