//! `doctor`'s checks of a collection's `embedding` table. It touches the search engine, and sends the
//! model one word.

use std::time::Duration;

use anyhow::{Context, bail};
use batch_indexer::internal::check_vector_search;
use freshet_shared::internal::embedding::{PLAIN_TEXT, defect_of, model_client};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;

use super::{CheckResult, note, ok};

/// A local server loads its model for the first request.
const PATIENCE: Duration = Duration::from_secs(20);

pub async fn vector_search(delivery: &Delivery, collection: &Collection) -> CheckResult {
    check_vector_search(&*delivery.engine()?, collection).await?;
    ok("the search engine has it")
}

pub async fn model(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let recipe = collection
        .embedding
        .as_ref()
        .map(|settings| settings.recipe());
    let Some(model) = recipe.and_then(|recipe| recipe.model) else {
        return note("embedding.model is not set, so only `related` uses the vectors");
    };
    let client = model_client(delivery)?;
    let name = &model.name;
    let answer = client.embed(&model, &[PLAIN_TEXT], PATIENCE).await;
    let vector = answer
        .with_context(|| format!("{name:?} gives no vector"))?
        .remove(0);
    let wanted = model
        .dimensions
        .map_or(vector.len(), |given| given as usize);
    if let Some(defect) = defect_of(&vector, wanted) {
        bail!("{name:?} gives {defect}; check its server and embedding.dimensions");
    }
    ok(format!(
        "{name:?} at {} gives {wanted} dimensions",
        client.host()
    ))
}
