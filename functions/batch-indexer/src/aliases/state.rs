//! Where a collection's alias points, held against Postgres. It changes neither.
//!
//! Others can move an alias, and a crash can leave it ahead of the record.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients, IndexState};
use freshet_shared::refused;
use freshet_shared::search::{AliasLink, IndexInfo};
use freshet_shared::settings::Collection;

/// Where the alias points.
pub(crate) enum AliasState {
    /// At the live index, and maybe at others too.
    InOrder,
    /// Nowhere, or at nothing that could be called live.
    Unset,
    /// At the held or the former index alone.
    MovedTo(Box<Index>),
    /// At an index that freshet did not make, which Postgres lacks or knows with other links.
    Foreign { name: String, links: Vec<AliasLink> },
    /// At an index of another installation or collection.
    TakenOver { cause: String },
}

impl AliasState {
    /// Fails where this installation's writes would reach an index that nobody searches.
    pub fn require_ours(&self) -> Result<()> {
        match self {
            Self::TakenOver { cause } => Err(refused!("{cause}")),
            _ => Ok(()),
        }
    }
}

pub(crate) async fn read_state(
    clients: &IndexClients<'_>,
    collection: &Collection,
) -> Result<AliasState> {
    let Collection { name, alias, .. } = collection;
    let aliases = [alias.as_str(), &collection.filtered_alias()];
    let mut found = clients.engine.describe(&aliases).await?;
    if let Some(taken) = aliases.iter().find(|alias| found.contains_key(**alias)) {
        return Err(refused!(
            "{taken} is an index, so it cannot be an alias; \
             remove it, set another `alias`, or put an alias in its place as docs/pgsync.md shows"
        ));
    }
    let links = links_of(&aliases, &found);
    found.retain(|_, info| info.aliases.contains_key(alias));
    let searched = found;

    let session = clients.postgres.session().await?;
    for index in Index::targets(&session, name).await? {
        let Some(info) = searched.get(&index.name) else {
            continue;
        };
        // An older release adopted another installation's index like any other.
        let is_anothers =
            index.foreign_aliases.is_some() && ownership::is_made_by_freshet(&index.name, info);
        if !is_anothers {
            return Ok(state_at_known_index(index, links, searched.len()));
        }
    }

    if let Some((index, info)) = searched
        .iter()
        .find(|(index, info)| ownership::is_made_by_freshet(index, info))
    {
        let owner = ownership::describe_owner(info, &Owner::of_collection(&session, name).await?);
        let cause = format!(
            "the alias {alias} has been taken over: it points at {index}, which belongs to {owner}; \
             give each its own `alias` or `prefix`, or take it back with `freshet refresh {name}`"
        );
        return Ok(AliasState::TakenOver { cause });
    }
    Ok(match searched.into_keys().next() {
        Some(name) => AliasState::Foreign { name, links },
        None => AliasState::Unset,
    })
}

fn state_at_known_index(
    index: Index,
    links: Vec<AliasLink>,
    searched_indices: usize,
) -> AliasState {
    // A foreign index's owner may move the filtered alias later than the other.
    let has_other_links = index
        .foreign_aliases
        .as_ref()
        .is_some_and(|stored| *stored != links);
    match index.state {
        IndexState::Live if has_other_links => AliasState::Foreign {
            name: index.name,
            links,
        },
        IndexState::Live => AliasState::InOrder,
        IndexState::Held | IndexState::Former if searched_indices == 1 => {
            AliasState::MovedTo(Box::new(index))
        }
        _ => AliasState::Unset,
    }
}

fn links_of(aliases: &[&str], indices: &BTreeMap<String, IndexInfo>) -> Vec<AliasLink> {
    let mut links = Vec::new();
    for alias in aliases {
        for (index, info) in indices {
            if let Some(options) = info.aliases.get(*alias) {
                links.push(AliasLink {
                    alias: alias.to_string(),
                    index: index.clone(),
                    options: options.clone(),
                });
            }
        }
    }
    links
}
