//! What a reprocess and a verify both check before their first range. It touches Postgres and the
//! search engine.

use anyhow::Result;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients};
use freshet_shared::refused;
use freshet_shared::settings::Collection;

/// Refuses an index that is gone, is another's, or that nobody searches. Then it makes every write
/// so far searchable, since these runs read the index by searching it.
pub(crate) async fn prepare_for_comparing(
    clients: &IndexClients<'_>,
    collection: &Collection,
    index: &Index,
) -> Result<()> {
    let Collection { name, alias, .. } = collection;
    let engine = &clients.engine;
    engine.check_supported().await?;
    let found = engine.describe(&[&index.name]).await?;
    let info = found
        .get(&index.name)
        .ok_or_else(|| ownership::deleted(collection, index))?;
    let session = clients.postgres.session().await?;
    ownership::check_owner(
        index,
        &index.name,
        info,
        &Owner::of_collection(&session, name).await?,
    )?;

    let searched = engine.describe(&[alias]).await?;
    let known = Index::targets(&session, name).await?;
    if !known.iter().any(|known| searched.contains_key(&known.name)) {
        return Err(refused!(
            "the alias {alias} does not point at {}, the live index of {name}; \
             see `freshet doctor`",
            index.name
        ));
    }
    engine.refresh(&index.name).await
}
