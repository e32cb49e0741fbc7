//! Sends one request to the model when a collection's turn has come. It touches Postgres and the model.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::internal::embedding::{Model, ModelClient, ModelError, model_client};
use freshet_shared::internal::stored_vectors::model_turns;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;

use super::pace::{self, Pace};

/// After so many answers of 429 to one request, the failure is recorded.
const ATTEMPTS_WHILE_LIMITED: u32 = 5;
/// Where a 429 names no pause. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// The next turn at the model is too far off for this worker.
#[derive(Debug, thiserror::Error)]
#[error("the model may not be asked again yet")]
pub(super) struct NoTurn;

/// What this process has learned of each collection's server.
#[derive(Default)]
struct Paces(Mutex<HashMap<String, Pace>>);

pub(super) struct Sender<'a> {
    delivery: &'a Delivery,
    collection: &'a Collection,
    pub model: &'a Model,
    client: Arc<ModelClient>,
    paces: Arc<Paces>,
}

/// What the model made of one request.
pub(super) struct Sent {
    pub outcome: Result<Vec<Vec<f32>>, ModelError>,
    /// Without the wait for its turn.
    pub took: Duration,
}

impl<'a> Sender<'a> {
    pub fn new(
        delivery: &'a Delivery,
        collection: &'a Collection,
        model: &'a Model,
    ) -> Result<Self> {
        Ok(Self {
            delivery,
            collection,
            model,
            client: model_client(delivery)?,
            paces: delivery.keep(|| Ok(Paces::default()))?,
        })
    }

    /// It keeps to `requests_per_minute`, and to the pause that a 429 asks for.
    pub async fn send(&self, texts: &[&str]) -> Result<Sent> {
        let mut attempt = 1;
        loop {
            self.wait_for_turn().await?;
            let began = Instant::now();
            let outcome = self
                .client
                .embed(self.model, texts, pace::patience(texts))
                .await;
            let sent = Sent {
                outcome,
                took: began.elapsed(),
            };
            if let Err(ModelError::TooManyRequests(_) | ModelError::TimedOut(_)) = sent.outcome {
                self.change_pace(Pace::slow_down);
            }
            let Err(ModelError::TooManyRequests(asked)) = sent.outcome else {
                return Ok(sent);
            };
            let pause = asked.unwrap_or(FIRST_PAUSE * 2_u32.pow(attempt - 1));
            model_turns::put_off(
                &self.delivery.session().await?,
                &self.collection.name,
                pause,
            )
            .await?;
            if attempt == ATTEMPTS_WHILE_LIMITED || pause > model_turns::LONGEST_WAIT {
                return Ok(sent);
            }
            attempt += 1;
        }
    }

    pub fn pace(&self) -> Pace {
        self.change_pace(|_| {})
    }

    /// Returns the pace as it is afterwards.
    pub fn change_pace(&self, change: impl FnOnce(&mut Pace)) -> Pace {
        let mut paces = self.paces.0.lock().unwrap_or_else(PoisonError::into_inner);
        let pace = paces.entry(self.collection.name.clone()).or_default();
        change(pace);
        *pace
    }

    async fn wait_for_turn(&self) -> Result<()> {
        let rate = self
            .collection
            .embedding
            .as_ref()
            .and_then(|each| each.requests_per_minute);
        let interval = rate.map_or(Duration::ZERO, |rate| Duration::from_secs(60) / rate);
        loop {
            let session = self.delivery.session().await?;
            let Some(wait) = model_turns::take(&session, &self.collection.name, interval).await?
            else {
                return Ok(());
            };
            drop(session);
            if wait > model_turns::LONGEST_WAIT || self.delivery.should_wind_down() {
                return Err(NoTurn.into());
            }
            tokio::time::sleep(wait).await;
        }
    }
}
