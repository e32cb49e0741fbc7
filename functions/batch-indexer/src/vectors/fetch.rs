//! Sends texts to the model, and stores each answer. It touches Postgres and the model.
//!
//! A text is recorded as refused only if the model has just taken another. So a wrong name or an
//! outage never passes for a fault of the texts.

use std::time::Duration;

use anyhow::{Context, Result};
use freshet_shared::internal::embedding::{
    ModelError, ModelInput, PLAIN_TEXT, Recipe, defect_of, text_recipe,
};
use freshet_shared::internal::stored_vectors::vectors::{self, Embedded};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::leases::Lease;
use futures::future::join_all;
use tokio::time::timeout;

use super::turns::{Sender, Sent};

/// How often the server must fail on one text, and take a plain one in between, for that text to be at
/// fault.
const FAILURES_OF_A_BAD_TEXT: usize = 4;
/// How long a collection waits for another that has the same model, and so perhaps the same texts.
const PATIENCE_WITH_OTHERS: Duration = Duration::from_secs(5);

pub(super) struct Fetcher<'a> {
    delivery: &'a Delivery,
    collection: &'a Collection,
    sender: Sender<'a>,
    /// `None` until the index has a length.
    dimensions: Option<usize>,
}

impl<'a> Fetcher<'a> {
    pub fn new(
        delivery: &'a Delivery,
        collection: &'a Collection,
        recipe: &'a Recipe,
        dimensions: Option<usize>,
    ) -> Result<Self> {
        let model = recipe
            .model
            .as_ref()
            .context("a recipe with fields has a model")?;
        Ok(Self {
            delivery,
            collection,
            sender: Sender::new(delivery, collection, model)?,
            dimensions,
        })
    }

    pub fn texts_at_once(&self) -> usize {
        let pace = self.sender.pace();
        pace.texts * pace.requests
    }

    /// On return, each text has a vector or a refusal in Postgres.
    pub async fn fetch(&self, mut texts: Vec<ModelInput>) -> Result<()> {
        texts.sort_unstable_by_key(|input| input.hash);
        texts.dedup_by_key(|input| input.hash);
        if texts.is_empty() || !self.shares_its_model() {
            return self.fetch_distinct(&texts).await;
        }
        let (postgres, name) = (
            self.delivery.postgres()?,
            format!("model {}", self.sender.model.name),
        );
        let lease = timeout(PATIENCE_WITH_OTHERS, Lease::take(&postgres, &name)).await;
        let fetching = async {
            let hashes = Vec::from_iter(texts.iter().map(|input| input.hash));
            let stored =
                vectors::find(&postgres.session().await?, &hashes, self.dimensions).await?;
            texts.retain(|input| !stored.contains_key(&input.hash));
            self.fetch_distinct(&texts).await
        };
        match lease {
            Ok(lease) => lease?.hold_during(fetching).await,
            Err(_) => fetching.await,
        }
    }

    /// Sends a text that any model takes, and returns the length of its vector.
    pub async fn check_model(&self) -> Result<usize> {
        let name = &self.sender.model.name;
        let vector = match self.sender.send(&[PLAIN_TEXT]).await?.outcome {
            Ok(mut vectors) => vectors.remove(0),
            Err(ModelError::Refused(reason)) => {
                let cause = format!(
                    "{name:?} takes no text at all: {reason}; check embedding.model and its server"
                );
                return Err(ModelError::Misconfigured(cause).into());
            }
            Err(other) => return Err(other.into()),
        };
        let Some(defect) = self.defect_of(&vector) else {
            return Ok(vector.len());
        };
        let cause = format!(
            "{name:?} gives {defect}; check its server and embedding.dimensions, and give another model \
             another name"
        );
        Err(ModelError::Misconfigured(cause).into())
    }

    fn shares_its_model(&self) -> bool {
        let others = self
            .delivery
            .settings
            .collections
            .values()
            .filter(|other| other.name != self.collection.name);
        let mut recipes = others.filter_map(text_recipe);
        recipes.any(|recipe| recipe.model.as_ref() == Some(self.sender.model))
    }

    async fn fetch_distinct(&self, mut texts: &[ModelInput]) -> Result<()> {
        while !texts.is_empty() {
            let batches = self.sender.pace().take_batches(&mut texts);
            // Each runs to its end even if another fails, so that no answer is thrown away.
            let outcomes = join_all(batches.iter().map(|batch| self.fetch_batch(batch))).await;
            let times: Vec<Duration> = outcomes.into_iter().collect::<Result<_>>()?;
            if !texts.is_empty() {
                let slowest = times.into_iter().max().unwrap_or_default();
                self.sender.change_pace(|pace| pace.adjust(slowest));
            }
        }
        Ok(())
    }

    /// Halves what the model does not take, until the texts at fault stand alone. Returns how long its
    /// slowest request took.
    async fn fetch_batch(&self, batch: &[ModelInput]) -> Result<Duration> {
        let mut pending = vec![batch];
        let mut slowest = Duration::ZERO;
        let mut largest_taken = 0;
        let mut is_size_the_only_fault = true;
        while let Some(part) = pending.pop() {
            let Sent { outcome, took } = self.send(part).await?;
            slowest = slowest.max(took);
            match outcome {
                Ok(vectors) => {
                    largest_taken = largest_taken.max(part.len());
                    let results = vectors.into_iter().map(|vector| self.checked(vector));
                    self.store(part, results.collect()).await?;
                }
                Err(error) if part.len() == 1 => {
                    is_size_the_only_fault = false;
                    self.store(part, vec![Embedded::Refused(error.to_string())])
                        .await?;
                }
                Err(error) => {
                    is_size_the_only_fault &= matches!(error, ModelError::Refused(_));
                    let (first, second) = part.split_at(part.len().div_ceil(2));
                    pending.extend([second, first]);
                }
            }
        }
        if largest_taken < batch.len() && is_size_the_only_fault {
            self.sender
                .change_pace(|pace| pace.limit_texts(largest_taken));
        }
        Ok(slowest)
    }

    /// It fails unless the outcome can be put down to these texts. A server may crash or hang on one.
    async fn send(&self, part: &[ModelInput]) -> Result<Sent> {
        let texts = Vec::from_iter(part.iter().map(|input| input.text.as_str()));
        let mut failures = 0;
        loop {
            let sent = self.sender.send(&texts).await?;
            match sent.outcome {
                Ok(_) | Err(ModelError::Refused(_)) => return Ok(sent),
                Err(ModelError::Unavailable(_) | ModelError::TimedOut(_)) => {
                    self.check_model().await?
                }
                Err(other) => return Err(other.into()),
            };
            failures += 1;
            if part.len() > 1 || failures == FAILURES_OF_A_BAD_TEXT {
                return Ok(sent);
            }
        }
    }

    async fn store(&self, texts: &[ModelInput], results: Vec<Embedded>) -> Result<()> {
        let is_refused = |result: &&Embedded| matches!(result, Embedded::Refused(_));
        let refused = results.iter().filter(is_refused).count();
        if refused == results.len() {
            self.check_model().await?;
        }
        let hashes = texts.iter().map(|input| input.hash);
        let results = Vec::from_iter(hashes.zip(results));
        vectors::add(&self.delivery.session().await?, &results).await?;
        if refused > 0 {
            let name = &self.collection.name;
            tracing::warn!(
                "the model gives no vector for {refused} texts of {name}; see `freshet status`"
            );
        }
        Ok(())
    }

    fn checked(&self, vector: Vec<f32>) -> Embedded {
        match self.defect_of(&vector) {
            Some(defect) => Embedded::Refused(format!("the model gave {defect}")),
            None => Embedded::Vector(vector),
        }
    }

    fn defect_of(&self, vector: &[f32]) -> Option<String> {
        defect_of(vector, self.dimensions.unwrap_or(vector.len()))
    }
}
