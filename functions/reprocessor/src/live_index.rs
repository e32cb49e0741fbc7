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
    let session = clients.postgres.session().await?;
    let owner = Owner::of_collection(&session, name).await?;
    let searched = engine.describe(&[alias]).await?;
    let known = Index::targets(&session, name).await?;
    let is_searched = known.iter().any(|known| searched.contains_key(&known.name));
    let mut others = searched.iter().filter(|_| !is_searched);
    if let Some((other, info)) =
        others.find(|(other, info)| ownership::is_made_by_freshet(other, info))
    {
        return Err(refused!(
            "the alias {alias} does not point at {}, the live index of {name}, but at {other}, \
             which belongs to {}; give a copy its own `alias` or `prefix`, or else run \
             `freshet refresh {name}`",
            index.name,
            ownership::describe_owner(info, &owner)
        ));
    }

    let info = found
        .get(&index.name)
        .ok_or_else(|| ownership::deleted(collection, index))?;
    ownership::check_owner(index, &index.name, info, &owner)?;
    if !is_searched {
        return Err(refused!(
            "the alias {alias} does not point at {}, the live index of {name}; \
             see `freshet doctor`",
            index.name
        ));
    }
    engine.refresh(&index.name).await
}
