//! Searches on behalf of a visitor, within limits on the memory that their answers take. It touches
//! only the search engine.

use anyhow::Result;
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Engine;
use super::transport::NoAnswer;
use crate::usage;

/// The largest answer of the engine's that a search takes.
pub const MAX_ANSWER_BYTES: usize = 16 << 20;
/// Past this size, only `LARGE_ANSWERS_AT_ONCE` are read at a time.
pub const LARGE_ANSWER_BYTES: usize = 1 << 20;
const LARGE_ANSWERS_AT_ONCE: usize = 2;

/// An inner aggregation of this name only feeds another, so the engine is asked not to send it.
pub const UNREAD_BUCKETS: &str = "unread";

static LARGE_ANSWERS: std::sync::LazyLock<std::sync::Arc<Semaphore>> =
    std::sync::LazyLock::new(|| Semaphore::new(LARGE_ANSWERS_AT_ONCE).into());

/// How much of an answer is read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum AnswerSize {
    Any,
    Limited,
}

/// A body that keeps its place among the large answers until it is dropped.
#[derive(Default)]
pub(super) struct LimitedBody {
    bytes: Vec<u8>,
    place: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for LimitedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl LimitedBody {
    pub async fn read(mut response: reqwest::Response) -> Result<Self> {
        let mut body = Self::default();
        let announced = usize::try_from(response.content_length().unwrap_or(0))?;
        body.make_room(announced).await?;
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(|error| NoAnswer::because_of(&error))?
        {
            body.make_room(chunk.len()).await?;
            body.bytes.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    async fn make_room(&mut self, more: usize) -> Result<()> {
        let needed = self.bytes.len() + more;
        if needed > MAX_ANSWER_BYTES {
            return Err(usage!(
                "the answer is over the limit of {} MiB; lower page_size",
                MAX_ANSWER_BYTES >> 20
            ));
        }
        if needed > LARGE_ANSWER_BYTES && self.place.is_none() {
            self.place = Some(LARGE_ANSWERS.clone().acquire_owned().await?);
        }
        self.bytes.reserve(more);
        Ok(())
    }
}

/// As `Engine::search_current`. An answer over `MAX_ANSWER_BYTES` is a `Fault`.
pub async fn search_within_limits(
    engine: &Engine,
    index: &str,
    body: &Value,
) -> Result<Option<Value>> {
    engine
        .search_without_lag(index, body, AnswerSize::Limited)
        .await
}
