//! Lets go of the indices that are no longer needed, and deletes those that the collection owns.

use anyhow::Result;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, write_alias};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::search::{Method, segment};
use freshet_shared::settings::Collection;

/// Deletes the retired indices that freshet made, and lets go of the others.
/// One that cannot be deleted holds up no other.
pub async fn delete_retired(call: &Call) -> Result<()> {
    let mut outcome = Ok(());
    for collection in call.settings.collections.values() {
        let retired =
            Index::select(&call.session().await?, "collection = $1 AND state = 'retired'", &[&collection.name]).await?;
        for index in retired {
            let deleted = if index.is_for_alias_of(collection) {
                delete_with_its_records(call, &collection.name, &index).await
            } else {
                delete_records(&call.session().await?, &index).await
            };
            outcome = outcome.and(deleted);
        }
    }
    outcome
}

pub(crate) async fn retire(session: &Session, index: &Index) -> Result<()> {
    let sql = "UPDATE freshet.indices SET state = 'retired' WHERE id = $1 AND state <> 'gone'";
    session.execute(sql, &[&index.id]).await.map(drop)
}

/// Retires the indices of an alias that the settings no longer name. They may be the original's, so they are not deleted.
pub(crate) async fn retire_other_aliases(session: &Session, collection: &Collection) -> Result<()> {
    for index in Index::targets(session, &collection.name).await? {
        if !index.is_for_alias_of(collection) {
            tracing::warn!(
                "{} belongs to another alias than {}, and gets no more changes from this database; \
                 if no other database uses it, delete it yourself",
                index.name,
                collection.alias
            );
            retire(session, &index).await?;
        }
    }
    Ok(())
}

/// An index that turns out to have another owner is left in the engine.
pub(crate) async fn delete_with_its_records(call: &Call, collection: &str, index: &Index) -> Result<()> {
    let engine = call.engine()?;
    let owner = Owner::of_collection(&call.session().await?, collection).await?;
    let foreign_parts = index.foreign_aliases.iter().flatten().map(|link| link.index.as_str());
    let names: Vec<&str> = foreign_parts.chain([index.name.as_str()]).collect();
    for (name, info) in engine.describe(&names).await?.iter().filter(|(name, _)| names.contains(&name.as_str())) {
        if let Err(error) = ownership::check_owner(index, name, info, &owner) {
            tracing::warn!("{error:#}");
        } else if index.foreign_aliases.is_none() {
            engine.delete_index(name).await?;
        } else {
            let path = format!("{}/_alias/{}", segment(name), segment(&write_alias(name)));
            engine.request(Method::DELETE, &path, None).await?.parse_if_found::<serde_json::Value>()?;
        }
    }
    delete_records(&call.session().await?, index).await
}

pub(crate) async fn delete_records(session: &Session, index: &Index) -> Result<()> {
    let sql = "WITH stamps AS (DELETE FROM freshet.stamps WHERE index_id = $1 RETURNING id),
               features AS (DELETE FROM freshet.text_features WHERE stamp_id IN (SELECT id FROM stamps)),
               refusals AS (DELETE FROM freshet.refusals WHERE index_id = $1),
               skipped AS (DELETE FROM freshet.skipped_changes WHERE index_id = $1),
               parked AS (DELETE FROM freshet.parked_documents WHERE index_id = $1)
               UPDATE freshet.indices SET state = 'gone' WHERE id = $1";
    session.execute(sql, &[&index.id]).await.map(drop)
}
