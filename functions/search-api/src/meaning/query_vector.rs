//! The vector of a search's text: from this process's memory, from Redis, or from the model. It touches
//! the last two, and never fails a search.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use freshet_shared::internal::embedding::{
    Model, ModelClient, ModelError, ModelInput, TextHash, defect_of, model_client,
};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt};
use serde_json::json;
use tokio::sync::Semaphore;

use crate::response_cache::Entry;

/// A search waits so long, which leaves it time to answer by words within a second.
const SEARCH_PATIENCE: Duration = Duration::from_millis(700);
/// The request goes on without its search, so that the next search for the text has its vector.
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
/// While so many wait for the model, further searches go by words at once.
const MOST_REQUESTS: usize = 64;
/// Up to twice as many are kept.
const RECENT_VECTORS: usize = 1000;
const PAUSE_AFTER_429: Duration = Duration::from_secs(1);
/// A failure is logged once in this time.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// A search for a text that was sent less long ago waits for that request, and no longer than it.
const SHARED_FOR: Duration = Duration::from_secs(1);

type Vector = Arc<[f32]>;

/// A request that searches can wait for.
#[derive(Clone)]
struct Request {
    began: Instant,
    answer: Shared<BoxFuture<'static, Result<Vector, Arc<anyhow::Error>>>>,
}

/// What one process keeps.
struct QueryVectors {
    requests: Arc<Semaphore>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    recent: HashMap<TextHash, Vector>,
    /// What `recent` held when it was last full.
    older: HashMap<TextHash, Vector>,
    recent_requests: HashMap<TextHash, Request>,
    /// The model has asked for no request before then.
    paused_until: Option<Instant>,
    logged_at: Option<Instant>,
}

/// `None` if the model gives none in time.
pub(super) async fn of(
    delivery: &Delivery,
    collection: &Collection,
    model: &Model,
    input: ModelInput,
    dimensions: usize,
) -> Option<Vector> {
    let kept = delivery.keep(|| Ok(QueryVectors::new())).ok()?;
    let hash = input.hash;
    if let Some(vector) = kept
        .recall(&hash)
        .filter(|vector| vector.len() == dimensions)
    {
        return Some(vector);
    }
    let mut entry = Entry::new(delivery, collection, "vector", &hex::encode(hash));
    let cached = entry
        .get()
        .await
        .and_then(|json| serde_json::from_value::<Vec<f32>>(json).ok());
    if let Some(vector) = cached.filter(|vector| defect_of(vector, dimensions).is_none()) {
        return Some(kept.remember(hash, vector.into()));
    }

    let asking = async {
        let request = kept.request(model_client(delivery)?, model, input, dimensions);
        let patience = SEARCH_PATIENCE.saturating_sub(request.began.elapsed());
        match tokio::time::timeout(patience, request.answer).await {
            Ok(answer) => answer.map_err(|error| anyhow!("{error:#}")),
            Err(_) => bail!("the model took over {} ms", SEARCH_PATIENCE.as_millis()),
        }
    };
    match asking.await {
        Ok(vector) => {
            entry.store(json!(*vector), &[]).await;
            Some(vector)
        }
        Err(error) => {
            kept.log(&error);
            None
        }
    }
}

impl QueryVectors {
    fn new() -> Self {
        Self {
            requests: Arc::new(Semaphore::new(MOST_REQUESTS)),
            state: Mutex::default(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn recall(&self, hash: &TextHash) -> Option<Vector> {
        let mut state = self.state();
        if let Some(vector) = state.recent.get(hash) {
            return Some(vector.clone());
        }
        let vector = state.older.remove(hash)?;
        drop(state);
        Some(self.remember(*hash, vector))
    }

    fn remember(&self, hash: TextHash, vector: Vector) -> Vector {
        let mut state = self.state();
        if state.recent.len() >= RECENT_VECTORS {
            state.older = std::mem::take(&mut state.recent);
        }
        state.recent.insert(hash, vector.clone());
        vector
    }

    /// One that is under way for the text, or else a new one. A page's widgets search all at once.
    fn request(
        self: &Arc<Self>,
        client: Arc<ModelClient>,
        model: &Model,
        input: ModelInput,
        dimensions: usize,
    ) -> Request {
        let requests = &mut self.state().recent_requests;
        requests.retain(|_, request| {
            request.began.elapsed() < SHARED_FOR && request.answer.peek().is_none()
        });
        let entry = requests.entry(input.hash).or_insert_with(|| {
            let task = tokio::spawn(self.clone().ask(client, model.clone(), input, dimensions));
            let answer = async { task.await? };
            Request {
                began: Instant::now(),
                answer: answer.map_err(Arc::new).boxed().shared(),
            }
        });
        entry.clone()
    }

    async fn ask(
        self: Arc<Self>,
        client: Arc<ModelClient>,
        model: Model,
        input: ModelInput,
        dimensions: usize,
    ) -> Result<Vector> {
        if self
            .state()
            .paused_until
            .is_some_and(|until| Instant::now() < until)
        {
            bail!("the model's server has asked for a pause");
        }
        let Ok(_place) = self.requests.clone().try_acquire_owned() else {
            bail!("{MOST_REQUESTS} searches wait for the model already");
        };
        let answer = client.embed(&model, &[&input.text], REQUEST_PATIENCE).await;
        if let Err(ModelError::TooManyRequests(pause)) = &answer {
            self.state().paused_until = Some(Instant::now() + pause.unwrap_or(PAUSE_AFTER_429));
        }
        let vector = answer?.remove(0);
        if let Some(defect) = defect_of(&vector, dimensions) {
            bail!("the model gave {defect}");
        }
        Ok(self.remember(input.hash, vector.into()))
    }

    fn log(&self, error: &anyhow::Error) {
        let mut state = self.state();
        if state.logged_at.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
            state.logged_at = Some(Instant::now());
            tracing::warn!("searching by words alone: {error:#}");
        }
    }
}
