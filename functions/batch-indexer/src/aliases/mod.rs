//! Which index the aliases point at. The engine is changed first and the ledger second, and both steps can be repeated.

mod follow;
mod retired;
mod rollback;

use anyhow::Result;
use freshet_shared::indices::{Index, ownership};
use freshet_shared::message::{Message, Queue, ReprocessOptions, Request};
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::search::AliasLink;
use freshet_shared::settings::Collection;
use freshet_shared::store::leases::Lease;
use freshet_shared::store::problems::{self, Subject};
use serde_json::json;

pub(crate) use self::follow::{Standing, follow, follow_without_waiting, look};
pub use self::retired::delete_retired;
pub(crate) use self::retired::{delete_records, delete_with_its_records, retire, retire_other_aliases};
pub use self::rollback::{rollback, rollback_to};

fn lease_name(collection: &Collection) -> String {
    format!("aliases {}", collection.name)
}

/// Empties the caches first, so that a crash in between repeats that and cannot lose it.
async fn flush_and_record_live(call: &Call, collection: &Collection, index: i64) -> Result<()> {
    call.send(Queue::Cache, Message::Flush { collection: collection.name.clone(), cursor: None }).await?;
    let session = call.session().await?;
    record_live(&session, collection, index).await?;
    problems::clear(&session, &collection.name, Subject::Alias).await
}

async fn record_live(session: &Session, collection: &Collection, index: i64) -> Result<()> {
    let sql = "WITH ended AS (UPDATE freshet.runs SET state = 'done' WHERE index_id = $2 AND state = 'held')
               UPDATE freshet.indices SET state = CASE WHEN id = $2 THEN 'live' WHEN state = 'live' THEN 'former' ELSE 'retired' END
               WHERE collection = $1 AND (id = $2 OR state IN ('live', 'former'))
               AND NOT EXISTS (SELECT FROM freshet.indices WHERE id = $2 AND state = 'live')";
    session.execute(sql, &[&collection.name, &index]).await.map(drop)
}

/// Points both aliases at the index in one call, and tells the caches.
pub(crate) async fn switch_to(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    let links = index.foreign_aliases.clone().unwrap_or_else(|| {
        let link = |alias, options| AliasLink { alias, index: index.name.clone(), options };
        let hide = json!({"filter": {"bool": {"must_not": {"term": {"sensitivity.sensitive_text": true}}}}});
        let filtered = collection.legacy_fields.then(|| link(collection.filtered_alias(), hide));
        [link(collection.alias.clone(), json!({}))].into_iter().chain(filtered).collect()
    });
    let switching = async {
        let targets = Index::targets(&call.session().await?, &collection.name).await?;
        let Some(index) = targets.iter().find(|target| target.id == index.id) else {
            return Err(refused!("{} was retired just now; see `freshet status`", index.name));
        };
        ownership::require_writable(call, collection, index).await?;
        let engine = call.engine()?;
        engine.refresh(&index.name).await?;
        let current = engine.links(&[collection.alias.clone(), collection.filtered_alias()]).await?;
        engine.relink(&current, &links).await?;
        flush_and_record_live(call, collection, index.id).await
    };
    Lease::take(call, &lease_name(collection)).await?.hold_during(switching).await
}

/// An index that has just gone live may have been built with older terms or rules.
pub(crate) async fn request_reprocess(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    if index.pin.is_none() {
        return Ok(());
    }
    let options = ReprocessOptions { only_if_outdated: true, ..ReprocessOptions::default() };
    let request = Request { collection: Some(collection.name.clone()), request: None, options };
    call.send(Queue::Terms, Message::Reprocess(request)).await
}
