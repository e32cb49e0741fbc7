//! Clears away the tasks that nobody can pick, and old records of rows that had no suggestions. It
//! touches Postgres and the search engine.

use anyhow::Result;
use freshet_shared::document::TASK_TAG;
use freshet_shared::postgres::Postgres;
use freshet_shared::settings::Collection;
use freshet_shared::source::SourceQuery;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::pool::barren_works;
use freshet_shared::store::pool::tasks::Tasks;
use serde_json::json;

use crate::candidates::CandidateSource;

/// Returns the number of tasks deleted.
pub(crate) async fn delete_expired(source: &CandidateSource<'_>) -> Result<usize> {
    let collection = source.collection;
    let filter =
        json!([{"term": {"weighted_tags": TASK_TAG}}, {"term": {"sensitivity.any": true}}]);
    let search =
        json!({"query": {"bool": {"filter": filter}}, "_source": [collection.identifier_field()]});
    let hits = source
        .clients
        .engine
        .scroll(&source.index.name, search)
        .collect()
        .await?;
    let sensitive: Vec<_> = hits
        .iter()
        .filter_map(|hit| collection.identifier_of(&hit.document()))
        .collect();
    let postgres = &source.clients.postgres;
    postgres
        .retry_while_locked(|| delete_and_queue(postgres, collection, &sensitive))
        .await
}

async fn delete_and_queue(
    postgres: &Postgres,
    collection: &Collection,
    sensitive: &[String],
) -> Result<usize> {
    let name = &collection.name;
    let days = collection.pool.keep_days;
    let transaction = postgres.begin_on_source(collection).await?;
    let is_live = &SourceQuery::current(&transaction, collection)
        .await?
        .task_is_live("true");
    let ended = Tasks {
        collection: name,
        is_live,
    }
    .delete_ended(&transaction, days, sensitive)
    .await?;
    // Whether or not the index still shows them: without triggers, nothing else has told it of an
    // edit.
    ChangeQueue::of(name)
        .add_identifiers(&transaction, Lane::Bulk, Caches::Keep, &ended)
        .await?;
    barren_works::delete_older_than(&transaction, name, days).await?;
    transaction.commit().await?;
    Ok(ended.len())
}
