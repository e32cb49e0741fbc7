//! Clears away tasks that nobody can pick, and old rows. Reviews stay, as they are the memory of rejections.

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::document::TASK_TAG;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Source;
use serde_json::json;

use crate::candidates::Shelf;

pub(crate) async fn tidy(shelf: &Shelf<'_>) -> Result<Counts> {
    let (call, collection) = (shelf.call, shelf.collection);
    let filter = json!([{"term": {"weighted_tags": TASK_TAG}}, {"term": {"sensitivity.any": true}}]);
    let search = json!({"query": {"bool": {"filter": filter}}, "_source": [collection.identifier_field()]});
    let hits = call.engine()?.scroll(&shelf.index.name, search).collect().await?;
    let sensitive: Vec<_> = hits.iter().filter_map(|hit| collection.identifier_of(&hit.document())).collect();

    call.retry_while_locked(|| delete_ended(call, collection, &sensitive)).await
}

async fn delete_ended(call: &Call, collection: &Collection, sensitive: &[String]) -> Result<Counts> {
    let (transaction, days) = (call.begin_on_source(collection).await?, collection.pool.keep_days);
    let old = "collection = $1 AND (created_at < now() - make_interval(days => $2::int4)";
    let end = format!(
        "DELETE FROM freshet.tasks task WHERE {old} OR identifier = ANY ($3) OR NOT {}) RETURNING identifier",
        Source::current(&transaction, collection).await?.task_is_live("true")
    );
    let ended: Vec<String> = transaction.column(&end, &[&collection.name, &days, &sensitive]).await?;
    // Whether or not the index still shows them: without triggers, nothing else has told it of an edit.
    Change { collection: &collection.name, lane: Lane::Bulk, purge: false }
        .queue_identifiers(&transaction, &ended)
        .await?;
    transaction.execute(&format!("DELETE FROM freshet.barren_works WHERE {old})"), &[&collection.name, &days]).await?;
    transaction.commit().await?;
    Ok(Counts([("tasks_cleared".into(), ended.len().try_into()?)].into()))
}
