//! Keeps the matchers that a process has compiled, since a long list takes seconds. Pure.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use tokio::sync::Mutex;

use super::{Matcher, TermList};

/// Enough for the live, former and new index of several collections.
const KEPT_MATCHERS: usize = 12;

/// The newest first.
#[derive(Default)]
pub(crate) struct MatcherCache(Mutex<VecDeque<Kept>>);

struct Kept {
    list_hash: String,
    matcher: Arc<Matcher>,
}

impl MatcherCache {
    /// `load_list` is awaited only if the list with this hash has not been compiled yet.
    pub async fn get(
        &self,
        list_hash: &str,
        load_list: impl Future<Output = Result<TermList>>,
    ) -> Result<Arc<Matcher>> {
        let mut kept = self.0.lock().await;
        if let Some(known) = kept.iter().find(|known| known.list_hash == list_hash) {
            return Ok(known.matcher.clone());
        }
        let list = load_list.await?;
        // On a thread of its own, because leases must be renewed meanwhile.
        let matcher = Arc::new(tokio::task::spawn_blocking(move || Matcher::new(&list)).await??);
        kept.push_front(Kept {
            list_hash: list_hash.to_owned(),
            matcher: matcher.clone(),
        });
        kept.truncate(KEPT_MATCHERS);
        Ok(matcher)
    }
}
