//! Limits the memory of the answers that their clients have not read yet. It touches nothing else.

use std::sync::Arc;

use axum::body::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// For all large answers together.
const MAX_BYTES: usize = 48 << 20;
/// Smaller answers are always sent. The limit on connections bounds them.
const LARGE_BYTES: usize = 64 << 10;

pub struct UnsentAnswers {
    /// One permit for each byte.
    room: Arc<Semaphore>,
}

/// It gives its room back when the connection has sent it, or has ended.
struct Counted {
    body: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Default for UnsentAnswers {
    fn default() -> Self {
        Self {
            room: Arc::new(Semaphore::new(MAX_BYTES)),
        }
    }
}

impl UnsentAnswers {
    /// `None` where there is no room for it.
    pub fn admit(&self, mut body: Vec<u8>) -> Option<Bytes> {
        if body.len() < LARGE_BYTES {
            return Some(body.into());
        }
        let length = u32::try_from(body.len()).ok()?;
        let room = self.room.clone().try_acquire_many_owned(length).ok()?;
        body.shrink_to_fit();
        Some(Bytes::from_owner(Counted { body, _room: room }))
    }
}
