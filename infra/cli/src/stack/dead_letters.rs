//! Lists a stack's dead letters, or sends them again. It touches only SQS.

use anyhow::Result;
use aws_sdk_sqs::types::Message as SqsMessage;
use freshet_shared::aws::{self, SqsBus};
use freshet_shared::message::Queue;
use freshet_shared::runtime::MessageSender;
use futures::future::try_join_all;
use serde_json::Value;

use super::{DeadLetter, MAX_DEAD_LETTERS, Stack};
use crate::arguments::Dlq;

impl Stack {
    /// Returns the dead letters of all its queues.
    pub async fn list_or_redrive(&self, command: &Dlq) -> Result<Vec<DeadLetter>> {
        let queues = Queue::ALL.map(|queue| list_or_redrive(&self.bus, queue, command));
        Ok(try_join_all(queues).await?.into_iter().flatten().collect())
    }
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
    while received.len() < MAX_DEAD_LETTERS {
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
