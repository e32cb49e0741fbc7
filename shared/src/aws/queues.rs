//! The queues of a deployed stack. It touches nothing else.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use aws_sdk_sqs::Client;
use aws_sdk_sqs::types::SendMessageBatchRequestEntry;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::{config, failure};
use crate::message::Queue;
use crate::transport::MessageSender;
use crate::variables::Variables;

const BATCH_ENTRIES: usize = 10;
const BATCH_BYTES: usize = 1 << 20;

/// Sends to the SQS queues whose URLs the variables give.
pub struct SqsBus {
    urls: BTreeMap<Queue, String>,
    client: OnceCell<Client>,
}

impl SqsBus {
    /// It connects to nothing yet.
    pub fn new(variables: &Variables) -> Self {
        let urls = Queue::ALL
            .into_iter()
            .filter_map(|queue| Some((queue, variables.get(&queue.variable())?.to_owned())));
        Self {
            urls: urls.collect(),
            client: OnceCell::new(),
        }
    }

    /// For the requests that sending does not cover.
    pub async fn client(&self) -> &Client {
        self.client
            .get_or_init(async || Client::new(config().await))
            .await
    }

    /// Fails if the queue's variable is unset.
    pub fn url(&self, queue: Queue) -> Result<&str> {
        self.urls
            .get(&queue)
            .map(String::as_str)
            .with_context(|| format!("{} is not set", queue.variable()))
    }

    /// Brings a failed message back sooner than the visibility timeout would.
    pub(crate) async fn retry_in(
        &self,
        queue_arn: &str,
        receipt: &str,
        seconds: i32,
    ) -> Result<()> {
        let name = queue_arn.rsplit(':').next();
        let url = self
            .urls
            .values()
            .find(|url| url.rsplit('/').next() == name)
            .context("the queue is not this stack's")?;
        let request = self
            .client()
            .await
            .change_message_visibility()
            .queue_url(url)
            .receipt_handle(receipt);
        request
            .visibility_timeout(seconds)
            .send()
            .await
            .map(drop)
            .map_err(failure)
    }

    /// SQS can answer 200 and still fail single entries.
    async fn send_batch(&self, url: &str, bodies: Vec<String>) -> Result<()> {
        let entry = |(id, body): (usize, String)| {
            SendMessageBatchRequestEntry::builder()
                .id(id.to_string())
                .message_body(body)
                .build()
        };
        let mut entries = bodies
            .into_iter()
            .enumerate()
            .map(entry)
            .collect::<Result<Vec<_>, _>>()?;
        for attempt in 1.. {
            let request = self
                .client()
                .await
                .send_message_batch()
                .queue_url(url)
                .set_entries(Some(entries.clone()));
            let reply = request.send().await.map_err(failure)?;
            let Some(first) = reply.failed().first() else {
                break;
            };
            ensure!(
                attempt < 4 && !first.sender_fault(),
                "SQS refused a message: {}",
                first.code()
            );
            entries.retain(|entry| {
                reply
                    .failed()
                    .iter()
                    .any(|failed| failed.id() == entry.id())
            });
        }
        Ok(())
    }
}

#[async_trait]
impl MessageSender for SqsBus {
    async fn send(&self, queue: Queue, bodies: Vec<String>) -> Result<()> {
        let url = self.url(queue)?;
        let mut batches: Vec<Vec<String>> = Vec::new();
        for body in bodies {
            let fits = |batch: &&mut Vec<String>| {
                batch.len() < BATCH_ENTRIES
                    && batch.iter().map(String::len).sum::<usize>() + body.len() <= BATCH_BYTES
            };
            match batches.last_mut().filter(fits) {
                Some(batch) => batch.push(body),
                None => batches.push(vec![body]),
            }
        }
        stream::iter(batches)
            .map(|batch| self.send_batch(url, batch))
            .buffer_unordered(8)
            .try_collect()
            .await
    }

    async fn send_later(&self, queue: Queue, body: String, delay: Duration) -> Result<()> {
        let request = self
            .client()
            .await
            .send_message()
            .queue_url(self.url(queue)?);
        let request = request
            .message_body(body)
            .delay_seconds(delay.as_secs().try_into()?);
        request.send().await.map(drop).map_err(failure)
    }
}
