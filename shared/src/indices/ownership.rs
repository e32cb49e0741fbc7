//! Whose an index is. Every write and every delete asks here first. It touches Postgres and the
//! search engine.
//!
//! An index belongs to one installation and one collection, which its `_meta` names, and to the
//! alias that its name starts with. A copy of the database shares the installation's id, so only
//! the alias tells it from the original.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Index, IndexClients, IndexState, write_alias};
use crate::postgres::{Session, migrate};
use crate::refused;
use crate::search::{AliasLink, Engine, IndexInfo, Method, segment};
use crate::settings::{Collection, Settings};

/// As it is stored under `_meta.freshet`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    /// The id that `migrate` gave the database.
    pub installation: String,
    /// The collection's name.
    pub collection: String,
}

impl Owner {
    /// The owner that this database gives the collection's indices.
    pub async fn of_collection(session: &Session, collection: &str) -> Result<Self> {
        Ok(Self {
            installation: migrate::installation(session).await?,
            collection: collection.to_owned(),
        })
    }

    /// `None` for an index that freshet did not make, or that it made before indices named their
    /// owners.
    fn of_index(info: &IndexInfo) -> Option<Self> {
        Self::deserialize(&info.meta["freshet"]).ok()
    }

    /// `meta` with this owner in it.
    pub fn added_to(&self, meta: &Value) -> Value {
        let mut meta = meta.as_object().cloned().unwrap_or_default();
        meta.insert("freshet".into(), json!(self));
        meta.into()
    }

    /// Writes itself into an index's `_meta`.
    pub async fn mark(&self, engine: &Engine, index: &str, info: &IndexInfo) -> Result<()> {
        let mapping = json!({"_meta": self.added_to(&info.meta)});
        engine
            .json(
                Method::PUT,
                &format!("{}/_mapping", segment(index)),
                Some(&mapping),
            )
            .await
            .map(drop)
    }
}

/// Whether the search engine has an index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// It has, and the collection may write it.
    Exists,
    /// It has been deleted, or not yet created.
    Missing,
}

impl Index {
    /// Whether it was built, or found, behind the alias that the settings give the collection now.
    pub fn is_for_alias_of(&self, collection: &Collection) -> bool {
        match &self.foreign_aliases {
            Some(links) => links.iter().any(|link| link.alias == collection.alias),
            None => self
                .name
                .rsplit_once('-')
                .is_some_and(|(alias, _)| alias == collection.alias),
        }
    }

    /// Refuses an index of another alias, which may belong to the database that this one was copied
    /// from.
    pub fn require_alias_of(&self, collection: &Collection) -> Result<()> {
        if self.is_for_alias_of(collection) {
            return Ok(());
        }
        let Collection { name, alias, .. } = collection;
        Err(refused!(
            "{} belongs to another alias than {alias}, so this database is a copy or the alias was changed, and that index \
             is left alone; run `freshet refresh {name}` to build one for {alias}",
            self.name
        ))
    }
}

/// Refuses unless the collection owns the index that `info` describes. An older release's index
/// names no owner, and passes.
pub fn check_owner(index: &Index, name: &str, info: &IndexInfo, owner: &Owner) -> Result<()> {
    let is_ours = match Owner::of_index(info) {
        _ if index.foreign_aliases.is_some() => !is_made_by_freshet(name, info),
        Some(found) => found == *owner,
        None => info.has_freshet_mapping,
    };
    if is_ours {
        return Ok(());
    }
    Err(refused!(
        "{name} belongs to {}, so it is left alone; run `freshet refresh {}` to build another",
        describe_owner(info, owner),
        owner.collection
    ))
}

/// A copy that somebody made under another name does not count.
pub fn is_made_by_freshet(name: &str, info: &IndexInfo) -> bool {
    let ending = name.rsplit('-').next().unwrap_or_default();
    info.has_freshet_mapping
        && ending.len() == 32
        && ending.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// Who has an index that `owner` does not, for a message.
pub fn describe_owner(info: &IndexInfo, owner: &Owner) -> String {
    match Owner::of_index(info) {
        Some(found) if found.installation != owner.installation => {
            format!("another installation of freshet ({})", found.installation)
        }
        Some(found) if found.collection != owner.collection => {
            format!("the collection {}", found.collection)
        }
        Some(_) => {
            "this installation, though this database has no record of it: either a restore or a \
                    failover lost the refresh that built it, or a copy of this database built it"
                .into()
        }
        None if info.has_freshet_mapping => "another installation or collection of freshet".into(),
        None => "somebody other than freshet".into(),
    }
}

/// Checks the owner, and puts right what a write depends on: the owner's mark, the write alias, and
/// that searches do not see an index that is still being built.
pub async fn prepare_for_writes(
    clients: &IndexClients<'_>,
    collection: &Collection,
    index: &Index,
) -> Result<Presence> {
    prepare_part(clients, collection, index, &index.name).await
}

/// Prepares one of the engine's indices for writes. An `Index` that freshet did not make may have several.
pub async fn prepare_part(
    clients: &IndexClients<'_>,
    collection: &Collection,
    index: &Index,
    name: &str,
) -> Result<Presence> {
    index.require_alias_of(collection)?;
    let engine = &clients.engine;
    let session = clients.postgres.session().await?;
    let write_alias = write_alias(name);
    let names = [name, &write_alias];
    let (owner, found) = futures::try_join!(
        Owner::of_collection(&session, &collection.name),
        engine.describe(&names)
    )?;
    let Some(info) = found.get(name) else {
        return Ok(Presence::Missing);
    };

    check_owner(index, name, info, &owner)?;
    if index.foreign_aliases.is_none() && Owner::of_index(info).is_none() {
        owner.mark(engine, name, info).await?;
    }

    let mut wrong_links = Vec::new();
    for (other, its_info) in &found {
        if other != name && its_info.aliases.contains_key(&write_alias) {
            wrong_links.push(plain_link(&write_alias, other));
        }
    }
    // An index template can give these to every new index.
    let searched: Vec<_> = info
        .aliases
        .keys()
        .filter(|alias| is_searched(clients.settings, alias))
        .collect();
    // The state is read again, in case the index was promoted just now.
    if index.state == IndexState::Building
        && !searched.is_empty()
        && index.is_still_building(&session).await?
    {
        wrong_links.extend(searched.into_iter().map(|alias| plain_link(alias, name)));
    }
    if !wrong_links.is_empty() || !info.aliases.contains_key(&write_alias) {
        engine
            .relink(&wrong_links, &[plain_link(&write_alias, name)])
            .await?;
    }
    Ok(Presence::Exists)
}

/// As `prepare_for_writes`, for a job that cannot go on without the index.
pub async fn require_writable(
    clients: &IndexClients<'_>,
    collection: &Collection,
    index: &Index,
) -> Result<()> {
    match prepare_for_writes(clients, collection, index).await? {
        Presence::Exists => Ok(()),
        Presence::Missing => Err(deleted(collection, index)),
    }
}

/// The error for an index that the ledger has and the engine does not.
pub fn deleted(collection: &Collection, index: &Index) -> anyhow::Error {
    refused!(
        "the index {} has been deleted; build another with `freshet refresh {}`",
        index.name,
        collection.name
    )
}

fn plain_link(alias: &str, index: &str) -> AliasLink {
    AliasLink {
        alias: alias.into(),
        index: index.into(),
        options: json!({}),
    }
}

fn is_searched(settings: &Settings, alias: &str) -> bool {
    let mut collections = settings.collections.values();
    collections.any(|collection| alias == collection.alias || alias == collection.filtered_alias())
}
