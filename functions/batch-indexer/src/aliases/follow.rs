//! Makes the ledger follow the alias, which others can move, and which a crash can leave ahead of it.

use anyhow::Result;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::postgres::Json;
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::search::AliasLink;
use freshet_shared::settings::Collection;
use freshet_shared::store::leases::Lease;

use super::{flush_and_record_live, lease_name, record_live};

/// Where the collection's alias points, set against the ledger.
pub(crate) enum Standing {
    /// At the live index, and maybe at others too.
    InOrder,
    /// Nowhere, or at nothing that could be called live.
    Unset,
    /// At the held or the former index alone.
    MovedTo(Box<Index>),
    /// At an index that freshet did not make, which the ledger lacks or knows with other links.
    Foreign { name: String, links: Vec<AliasLink> },
    /// At an index of another installation or collection.
    TakenOver { cause: String },
}

impl Standing {
    /// Fails where this installation's writes would reach an index that nobody searches.
    pub fn require_ours(&self) -> Result<()> {
        match self {
            Self::TakenOver { cause } => Err(refused!("{cause}")),
            _ => Ok(()),
        }
    }

    fn needs_recording(&self) -> bool {
        matches!(self, Self::MovedTo(_) | Self::Foreign { .. })
    }
}

/// Changes nothing.
pub(crate) async fn look(call: &Call, collection: &Collection) -> Result<Standing> {
    let Collection { name: collection_name, alias, .. } = collection;
    let aliases = [alias.as_str(), &collection.filtered_alias()];
    let found = call.engine()?.describe(&aliases).await?;
    if let Some(taken) = aliases.iter().find(|alias| found.contains_key(**alias)) {
        return Err(refused!("{taken} is an index, so it cannot be an alias; remove it, or set another `alias`"));
    }
    let mut links = Vec::new();
    for alias in aliases {
        let linked = found.iter().filter_map(|(index, info)| Some((index, info.aliases.get(alias)?)));
        links.extend(linked.map(|(index, options)| AliasLink {
            alias: alias.into(),
            index: index.clone(),
            options: options.clone(),
        }));
    }
    let searched: Vec<&String> =
        found.iter().filter(|(_, info)| info.aliases.contains_key(alias)).map(|(name, _)| name).collect();

    let session = call.session().await?;
    let mut known = Index::targets(&session, collection_name).await?;
    // An older release adopted another installation's index like any other.
    let is_anothers = |index: &Index| {
        index.foreign_aliases.is_some() && ownership::is_made_by_freshet(&index.name, &found[&index.name])
    };
    known.retain(|index| searched.contains(&&index.name) && !is_anothers(index));

    if let Some(index) = known.into_iter().next() {
        return Ok(match index.state {
            // Its owner may move the filtered alias later than the other.
            IndexState::Live if index.foreign_aliases.as_ref().is_some_and(|stored| *stored != links) => {
                Standing::Foreign { name: index.name, links }
            }
            IndexState::Live => Standing::InOrder,
            IndexState::Held | IndexState::Former if searched.len() == 1 => Standing::MovedTo(Box::new(index)),
            _ => Standing::Unset,
        });
    }
    if let Some(name) = searched.iter().find(|name| ownership::is_made_by_freshet(name, &found[**name])) {
        let owner = ownership::describe_owner(&found[*name], &Owner::of_collection(&session, collection_name).await?);
        let cause = format!(
            "the alias {alias} has been taken over: it points at {name}, which belongs to {owner}; give each its own \
             `alias` or `prefix`, or take it back with `freshet refresh {collection_name}`"
        );
        return Ok(Standing::TakenOver { cause });
    }
    Ok(searched.first().map_or(Standing::Unset, |name| Standing::Foreign { name: (*name).clone(), links }))
}

/// Records where the alias points, and returns how it stood before that.
pub(crate) async fn follow(call: &Call, collection: &Collection) -> Result<Standing> {
    let standing = look(call, collection).await?;
    if !standing.needs_recording() {
        return Ok(standing);
    }
    Lease::take(call, &lease_name(collection)).await?.hold_during(record(call, collection)).await
}

/// The same for a drain. An alias that a promotion or a rollback is moving just now is left to that.
pub(crate) async fn follow_without_waiting(call: &Call, collection: &Collection) -> Result<Standing> {
    let standing = look(call, collection).await?;
    let lease = match standing {
        Standing::MovedTo(_) => Lease::try_take(call, &lease_name(collection)).await?,
        Standing::Foreign { .. } => Some(Lease::take(call, &lease_name(collection)).await?),
        _ => None,
    };
    match lease {
        Some(lease) => lease.hold_during(record(call, collection)).await,
        None => Ok(standing),
    }
}

/// The caller holds the aliases' lease, so what it sees now is not half of a promotion.
async fn record(call: &Call, collection: &Collection) -> Result<Standing> {
    let standing = look(call, collection).await?;
    match &standing {
        Standing::MovedTo(index) => flush_and_record_live(call, collection, index.id).await?,
        Standing::Foreign { name, links } => adopt(call, collection, name, links).await?,
        _ => {}
    }
    Ok(standing)
}

/// Records an index that somebody else put behind the alias, so that moderation and `rollback` reach it.
async fn adopt(call: &Call, collection: &Collection, name: &str, links: &[AliasLink]) -> Result<()> {
    let transaction = call.begin_short().await?;
    let update =
        "UPDATE freshet.indices SET foreign_aliases = $3 WHERE collection = $1 AND name = $2 AND state = 'live'";
    if transaction.execute(update, &[&collection.name, &name, &Json(links)]).await? == 0 {
        let insert = "INSERT INTO freshet.indices (collection, name, state, foreign_aliases) VALUES ($1, $2, 'held', $3) RETURNING id";
        let id = transaction.value(insert, &[&collection.name, &name, &Json(links)]).await?;
        record_live(&transaction, collection, id).await?;
    }
    transaction.commit().await
}
