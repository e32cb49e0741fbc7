//! Which index the aliases point at. The engine is changed first and the ledger second, and both steps can be repeated.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState, write_alias};
use freshet_shared::message::{Message, Queue, ReprocessOptions, Request};
use freshet_shared::postgres::{Json, Session, Transaction};
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::search::{AliasLink, Method, segment};
use freshet_shared::settings::Collection;
use serde_json::json;

async fn current_links(call: &Call, collection: &Collection) -> Result<Vec<AliasLink>> {
    call.engine()?.links(&[collection.alias.clone(), collection.filtered_alias()]).await
}

async fn lock(call: &Call, collection: &Collection) -> Result<Transaction> {
    let transaction = call.begin().await?;
    transaction.lock(&format!("aliases {}", collection.name)).await?;
    Ok(transaction)
}

/// Records an index that somebody else put behind the alias, so that moderation and `rollback` reach it.
pub(crate) async fn adopt(call: &Call, collection: &Collection) -> Result<()> {
    let find_stranger = async |session: &Session| {
        let links = current_links(call, collection).await?;
        let known = Index::targets(session, &collection.name).await?;
        let whole = links.iter().find(|link| link.alias == collection.alias).map(|link| link.index.clone());
        // Its owner may move the filtered alias later than the other.
        let update = "UPDATE freshet.indices SET foreign_aliases = $3
                      WHERE collection = $1 AND name = $2 AND state = 'live' AND foreign_aliases <> $3";
        session.execute(update, &[&collection.name, &whole, &Json(&links)]).await?;
        anyhow::Ok(whole.filter(|name| known.iter().all(|index| index.name != *name)).map(|name| (name, links)))
    };
    if find_stranger(&call.session().await?).await?.is_none() {
        return Ok(());
    }
    let transaction = lock(call, collection).await?;
    if let Some((name, links)) = find_stranger(&transaction).await? {
        let sql = "INSERT INTO freshet.indices (collection, name, state, foreign_aliases) VALUES ($1, $2, 'held', $3) RETURNING id";
        let id = transaction.value(sql, &[&collection.name, &name, &Json(&links)]).await?;
        record_live(&transaction, collection, id).await?;
    }
    transaction.commit().await
}

async fn record_live(session: &Session, collection: &Collection, index: i64) -> Result<()> {
    let sql = "UPDATE freshet.indices SET state = CASE WHEN id = $2 THEN 'live' WHEN state = 'live' THEN 'former' ELSE 'retired' END
               WHERE collection = $1 AND (id = $2 OR state IN ('live', 'former'))
               AND NOT EXISTS (SELECT FROM freshet.indices WHERE id = $2 AND state = 'live')";
    session.execute(sql, &[&collection.name, &index]).await.map(drop)
}

/// Points both aliases at the index in one call, and tells the caches and the terms-fetcher.
pub(crate) async fn switch_to(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    let links = index.foreign_aliases.clone().unwrap_or_else(|| {
        let link = |alias, options| AliasLink { alias, index: index.name.clone(), options };
        let hide = json!({"filter": {"bool": {"must_not": {"term": {"sensitivity.sensitive_text": true}}}}});
        let filtered = collection.legacy_fields.then(|| link(collection.filtered_alias(), hide));
        [link(collection.alias.clone(), json!({}))].into_iter().chain(filtered).collect()
    });
    let transaction = lock(call, collection).await?;
    if Index::targets(&transaction, &collection.name).await?.iter().all(|target| target.id != index.id) {
        return Err(refused!("{} was retired just now; see `freshet status`", index.name));
    }
    call.engine()?.refresh(&index.name).await?;
    call.engine()?.relink(&current_links(call, collection).await?, &links).await?;
    let flush = Message::Flush { collection: collection.name.clone(), cursor: None };
    call.send(Queue::Cache, flush).await?;
    record_live(&transaction, collection, index.id).await?;
    transaction.commit().await?;

    if index.pin.is_none() {
        return Ok(());
    }
    let options = ReprocessOptions { only_if_outdated: true, ..ReprocessOptions::default() };
    call.send(
        Queue::Terms,
        Message::Reprocess(Request { collection: Some(collection.name.clone()), request: None, options }),
    )
    .await
}

/// Returns the index that is now live. The one that it replaces is kept, so a second rollback undoes the first.
pub async fn rollback(call: &Call, collection: &Collection) -> Result<Index> {
    adopt(call, collection).await?;
    let name = &collection.name;
    let former = Index::in_state(&call.session().await?, name, IndexState::Former).await?;
    let former =
        former.ok_or_else(|| refused!("{name} has no former index; one is kept from the second refresh on"))?;
    let foreign = former.foreign_aliases.iter().flatten().map(|link| &link.index);
    for index in foreign.chain([&former.name]) {
        if !call.engine()?.exists(index).await? {
            return Err(refused!("the former index {index} has been deleted; run `freshet refresh {name}` instead"));
        }
    }
    if !crate::changes::catch_up(call, collection).await? {
        return Err(refused!("{name} has a long backlog of changes; run `freshet sync`, then try again"));
    }
    switch_to(call, collection, &former).await?;
    call.send(Queue::Notice, Message::Notice { text: format!("{name} was rolled back to {}", former.name) }).await?;
    Ok(former)
}

/// Deletes the retired indices that freshet made, and lets go of the others.
pub async fn delete_retired(call: &Call) -> Result<()> {
    let session = call.session().await?;
    for index in Index::select(&session, "state = 'retired'", &[]).await? {
        let engine = call.engine()?;
        match &index.foreign_aliases {
            None => engine.delete_index(&index.name).await?,
            Some(links) => {
                for link in links {
                    let path = format!("{}/_alias/{}", segment(&link.index), segment(&write_alias(&link.index)));
                    engine.request(Method::DELETE, &path, None).await?.parse_if_found::<serde_json::Value>()?;
                }
            }
        }
        let sql = "WITH stamps AS (DELETE FROM freshet.stamps WHERE index_id = $1 RETURNING id),
                   features AS (DELETE FROM freshet.text_features WHERE stamp_id IN (SELECT id FROM stamps)),
                   refusals AS (DELETE FROM freshet.refusals WHERE index_id = $1),
                   parked AS (DELETE FROM freshet.parked_documents WHERE index_id = $1)
                   UPDATE freshet.indices SET state = 'gone' WHERE id = $1";
        session.execute(sql, &[&index.id]).await?;
    }
    Ok(())
}
