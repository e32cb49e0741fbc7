//! Lets go of the indices that are no longer needed. This is the only module that deletes an index,
//! and it checks the owner first. It touches Postgres and the search engine.

use anyhow::Result;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients, IndexState, stamps, write_alias};
use freshet_shared::postgres::{Postgres, Session};
use freshet_shared::search::{Engine, Method, segment};
use freshet_shared::settings::Collection;
use freshet_shared::store::{refusals, skipped_changes, source_states, text_features};

use crate::store;

/// Deletes every collection's retired indices that freshet made, and lets go of the others. One
/// that cannot be deleted holds up no other.
pub(crate) async fn delete_retired_indices(clients: &IndexClients<'_>) -> Result<()> {
    let mut outcome = Ok(());
    for collection in clients.settings.collections.values() {
        let indices = Index::all(&clients.postgres.session().await?, &collection.name).await?;
        for index in indices
            .iter()
            .filter(|index| index.state == IndexState::Retired)
        {
            let deleted = if index.is_for_alias_of(collection) {
                delete_index(clients, &collection.name, index).await
            } else {
                delete_records(&clients.postgres, index).await
            };
            outcome = outcome.and(deleted);
        }
    }
    outcome
}

/// Retires the indices of an alias that the settings no longer name. This database may be a copy,
/// and they the original's, so they are never deleted.
pub(crate) async fn retire_other_aliases(session: &Session, collection: &Collection) -> Result<()> {
    for index in Index::targets(session, &collection.name).await? {
        if !index.is_for_alias_of(collection) {
            tracing::warn!(
                "{} belongs to another alias than {}, and gets no more changes from this database; \
                 if no other database uses it, delete it yourself",
                index.name,
                collection.alias
            );
            index.retire(session).await?;
        }
    }
    Ok(())
}

/// Deletes the index and its records. One that freshet did not make loses only its write alias, and
/// one that turns out to have another owner is left as it is.
pub(crate) async fn delete_index(
    clients: &IndexClients<'_>,
    collection: &str,
    index: &Index,
) -> Result<()> {
    let owner = Owner::of_collection(&clients.postgres.session().await?, collection).await?;
    let parts = index.parts();
    for (name, info) in clients.engine.describe(&parts).await? {
        if !parts.contains(&name.as_str()) {
            continue;
        }
        match ownership::check_owner(index, &name, &info, &owner) {
            Err(error) => tracing::warn!("{error:#}"),
            Ok(()) if index.foreign_aliases.is_some() => {
                remove_write_alias(&clients.engine, &name).await?
            }
            Ok(()) => clients.engine.delete_index(&name).await?,
        }
    }
    delete_records(&clients.postgres, index).await
}

/// Deletes all that Postgres holds for the index, and marks it as gone.
pub(crate) async fn delete_records(postgres: &Postgres, index: &Index) -> Result<()> {
    let transaction = postgres.begin_short().await?;
    index.mark_gone(&transaction).await?;
    let stamp_ids = stamps::delete_of_index(&transaction, index.id).await?;
    text_features::delete_of_stamps(&transaction, &stamp_ids).await?;
    refusals::delete_of_index(&transaction, index.id).await?;
    skipped_changes::delete_of_index(&transaction, index.id).await?;
    source_states::delete_of_index(&transaction, index.id).await?;
    store::delete_parked(&transaction, index.id).await?;
    transaction.commit().await
}

async fn remove_write_alias(engine: &Engine, index: &str) -> Result<()> {
    let path = format!("{}/_alias/{}", segment(index), segment(&write_alias(index)));
    engine
        .request(Method::DELETE, &path, None)
        .await?
        .parse_if_found::<serde_json::Value>()?;
    Ok(())
}
