//! Tells of the vectors that are owed, and waits for them. It touches Postgres, the queues and,
//! embedded, the model.
use std::time::Duration;

use anyhow::Result;
use batch_indexer::changes::drain_collection;
use batch_indexer::internal::{fetch_owed_vectors, request_vector_worker};

use freshet_shared::internal::embedding::text_recipe;
use freshet_shared::internal::stored_vectors::index_models::{self, StoredModel};
use freshet_shared::internal::stored_vectors::vector_uses::{self, Lacking, RefusedText};
use freshet_shared::message::Urgency;
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::{self, Lane};

use freshet_shared::waiting::Wait;
use serde::Serialize;

use super::sync::failure_of_the_stack;
use crate::app::{App, Mode};

/// A command outlasts so long a failure of the model.
const PATIENCE_SECONDS: i64 = 30;
const POLL: Duration = Duration::from_millis(200);
/// How many polls pass before a stack is asked again for a worker.
const POLLS_PER_REQUEST: u32 = 25;
const LISTED_REFUSALS: i64 = 10;

/// What a collection's indices lack, for `status`, the console, `/metrics` and `explain`.
#[derive(Default, Serialize)]
pub struct VectorStatus {
    /// Those of a new index count beside those of the live one.
    #[serde(flatten)]
    pub lacking: Lacking,
    /// The first few of the live index, or else of the new one.
    pub refused_texts: Vec<RefusedText>,
}

impl VectorStatus {
    /// `None` for a collection that sends no texts to a model.
    pub async fn read(session: &Session, collection: &Collection) -> Result<Option<Self>> {
        let models = index_models::in_use(session, collection).await?;
        if models.is_empty() && text_recipe(collection).is_none() {
            return Ok(None);
        }
        let mut status = Self::default();
        for model in models {
            let own = vector_uses::lacking(session, model.index).await?;
            let all = &mut status.lacking;
            all.owed += own.owed;
            all.owed_since = all.owed_since.into_iter().chain(own.owed_since).min();
            all.oldest_seconds = all.oldest_seconds.max(own.oldest_seconds);
            if all.refused == 0 && own.refused > 0 {
                all.refused = own.refused;
                status.refused_texts =
                    vector_uses::refused(session, model.index, LISTED_REFUSALS).await?;
            }
        }
        Ok(Some(status))
    }

    /// `None` if none is owed.
    pub fn describe_owed(&self) -> Option<String> {
        let since = self.lacking.owed_since?.format("%F %T UTC");
        Some(format!(
            "{} vectors are owed, the oldest since {since}",
            self.lacking.owed
        ))
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::from_iter(self.describe_owed());
        if self.lacking.refused > 0 {
            let count = self.lacking.refused;
            lines.push(format!(
                "{count} rows have no vector, and are found only by their words"
            ));
        }
        let refused = self.refused_texts.iter();
        lines.extend(refused.map(|each| format!("no vector for {}: {}", each.key, each.reason)));
        lines
    }
}

/// A person who runs a command may have mended the cause, so the model is tried again at once. During
/// a pause it is not, and nothing would record the failure anew.
pub async fn forget_failures(app: &App, collection: &Collection) -> Result<()> {
    for model in models(app, collection)
        .await?
        .iter()
        .filter(|model| !model.is_paused)
    {
        index_models::clear_failure(&app.delivery().session().await?, model.index).await?;
    }
    Ok(())
}

/// Has the texts that the model refused sent again.
pub async fn retry_refused(app: &App, collection: &Collection) -> Result<()> {
    for model in models(app, collection).await? {
        vector_uses::retry_refused(&app.delivery().session().await?, model.index).await?;
    }
    Ok(())
}

/// Fails where the model has failed this index for too long, or for good.
pub async fn check_index(app: &App, collection: &Collection, index: i64) -> Result<()> {
    let models = models(app, collection).await?;
    let mut own = models.iter().filter(|model| model.index == index);
    own.try_for_each(|model| give_up_on_failure(collection, model))
}

/// Returns once searches find, by its meaning, each row that the live index has now.
pub async fn complete(app: &App, collection: &Collection) -> Result<()> {
    if collection.embedding.is_none() {
        return Ok(());
    }
    let waited = wait_for_live_index(app, collection).await;
    // Also after a failure, and where another process has fetched them a moment ago.
    waited.and(drain_queued_keys(app, collection).await)
}

/// Only this collection's, so that another's failure is not its own.
async fn drain_queued_keys(app: &App, collection: &Collection) -> Result<()> {
    let queued_up_to = async |last_id: i64| {
        let session = app.delivery().session().await?;
        changes::queued_up_to(
            &session,
            &[collection.name.as_str()],
            &[Lane::Bulk],
            last_id,
        )
        .await
    };
    let mut queued = queued_up_to(i64::MAX).await?;
    let mut wait = Wait::begin();
    let mut polls = 0;
    while queued.changes > 0 {
        match app.mode {
            Mode::Embedded(_) => {
                drain_collection(&app.delivery(), collection, Urgency::Ordinary).await?
            }
            Mode::Deployed(_) if polls % POLLS_PER_REQUEST == 0 => {
                app.delivery()
                    .queues()
                    .request_drain(Urgency::Ordinary)
                    .await?
            }
            Mode::Deployed(_) => {
                failure_of_the_stack(app, collection, Urgency::Ordinary, wait.elapsed()).await?
            }
        }
        polls += 1;
        wait.report(format_args!(
            "the vectors of {} to be written",
            collection.name
        ));
        tokio::time::sleep(POLL).await;
        queued = queued_up_to(queued.last_id).await?;
    }
    Ok(())
}

/// Returns once each vector that the live index is owed now is stored, and its key queued.
async fn wait_for_live_index(app: &App, collection: &Collection) -> Result<()> {
    let Some(first) = live_model(app, collection)
        .await?
        .filter(|model| model.owed_since.is_some())
    else {
        return Ok(());
    };
    forget_failures(app, collection).await?;
    let mut wait = Wait::begin();
    let mut polls = 0;
    while let Some(model) = live_model(app, collection).await?
        && model.is_owed_by(first.read_at)
    {
        give_up_on_failure(collection, &model)?;
        match app.mode {
            Mode::Embedded(_) => fetch_owed_vectors(&app.delivery(), collection).await?,
            Mode::Deployed(_) if polls % POLLS_PER_REQUEST == 0 => {
                request_vector_worker(&app.delivery(), collection).await?
            }
            Mode::Deployed(_) => {}
        }
        polls += 1;
        wait.report(format_args!("the vectors of {}", collection.name));
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

fn give_up_on_failure(collection: &Collection, model: &StoredModel) -> Result<()> {
    match &model.failure {
        Some(failure)
            if failure.is_lasting || model.is_paused || failure.seconds >= PATIENCE_SECONDS =>
        {
            Err(refused!(
                "vectors of {} stay owed: {}",
                collection.name,
                failure.cause
            ))
        }
        _ => Ok(()),
    }
}

async fn models(app: &App, collection: &Collection) -> Result<Vec<StoredModel>> {
    if collection.embedding.is_none() {
        return Ok(Vec::new());
    }
    index_models::in_use(&app.delivery().session().await?, collection).await
}

async fn live_model(app: &App, collection: &Collection) -> Result<Option<StoredModel>> {
    let models = models(app, collection).await?;
    Ok(models.into_iter().find(|model| model.is_live))
}
