//! Whose an index is. Every write and every delete asks here first.
//!
//! An index belongs to one installation and one collection, which its `_meta` names, and to the alias that its name
//! starts with. A copy of the database shares the installation's id, so only the alias tells it from the original.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Index, IndexState, write_alias};
use crate::postgres::{Session, migrate};
use crate::refused;
use crate::runtime::Call;
use crate::search::{AliasLink, IndexInfo, Method, segment};
use crate::settings::Collection;

/// As it is stored under `_meta.freshet`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub installation: String,
    pub collection: String,
}

impl Owner {
    pub async fn of_collection(session: &Session, collection: &str) -> Result<Self> {
        Ok(Self { installation: migrate::installation(session).await?, collection: collection.to_owned() })
    }

    /// `None` for an index that freshet did not make, or that it made before indices named their owners.
    pub fn of_index(info: &IndexInfo) -> Option<Self> {
        Self::deserialize(&info.meta["freshet"]).ok()
    }

    /// `meta` with this owner in it.
    pub fn added_to(&self, meta: &Value) -> Value {
        let mut meta = meta.as_object().cloned().unwrap_or_default();
        meta.insert("freshet".into(), json!(self));
        meta.into()
    }

    /// Writes itself into an index's `_meta`.
    pub async fn mark(&self, call: &Call, index: &str, info: &IndexInfo) -> Result<()> {
        let mapping = json!({"_meta": self.added_to(&info.meta)});
        call.engine()?.json(Method::PUT, &format!("{}/_mapping", segment(index)), Some(&mapping)).await.map(drop)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    Exists,
    Missing,
}

impl Index {
    /// Whether it was built, or found, behind the alias that the settings give the collection now.
    pub fn is_for_alias_of(&self, collection: &Collection) -> bool {
        match &self.foreign_aliases {
            Some(links) => links.iter().any(|link| link.alias == collection.alias),
            None => self.name.rsplit_once('-').is_some_and(|(alias, _)| alias == collection.alias),
        }
    }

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

/// Refuses unless the collection owns the index that `info` describes. An older release's index names no owner, and passes.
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
    info.has_freshet_mapping && ending.len() == 32 && ending.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// Who has an index that `owner` does not, for a message.
pub fn describe_owner(info: &IndexInfo, owner: &Owner) -> String {
    match Owner::of_index(info) {
        Some(found) if found.installation != owner.installation => {
            format!("another installation of freshet ({})", found.installation)
        }
        Some(found) if found.collection != owner.collection => format!("the collection {}", found.collection),
        Some(_) => "another installation of freshet, which is a copy of this one".into(),
        None if info.has_freshet_mapping => "another installation or collection of freshet".into(),
        None => "somebody other than freshet".into(),
    }
}

/// Checks the owner, and puts right what a write depends on: the owner's mark, the write alias, and that searches do not
/// see an index that is still being built.
pub async fn prepare_for_writes(call: &Call, collection: &Collection, index: &Index) -> Result<Presence> {
    index.require_alias_of(collection)?;
    prepare_part(call, collection, index, &index.name).await
}

/// The same for one of the engine's indices. One that freshet did not make may be made of several.
pub async fn prepare_part(call: &Call, collection: &Collection, index: &Index, name: &str) -> Result<Presence> {
    let engine = call.engine()?;
    let write_alias = write_alias(name);
    let (session, names) = (call.session().await?, [name, &write_alias]);
    let (owner, found) = futures::try_join!(Owner::of_collection(&session, &collection.name), engine.describe(&names))?;
    let Some(info) = found.get(name) else { return Ok(Presence::Missing) };
    check_owner(index, name, info, &owner)?;
    if index.foreign_aliases.is_none() && Owner::of_index(info).is_none() {
        owner.mark(call, name, info).await?;
    }

    let link = |alias: &str, index: &str| AliasLink { alias: alias.into(), index: index.into(), options: json!({}) };
    let others = found.iter().filter(|(other, info)| *other != name && info.aliases.contains_key(&write_alias));
    let mut wrong: Vec<_> = others.map(|(other, _)| link(&write_alias, other)).collect();
    let searched: Vec<_> = info.aliases.keys().filter(|alias| is_searched(call, alias)).collect();
    // An index template can give these to every new index. The state is read again, in case it was promoted just now.
    if index.state == IndexState::Building && !searched.is_empty() && is_still_building(&session, index).await? {
        wrong.extend(searched.into_iter().map(|alias| link(alias, name)));
    }
    if !wrong.is_empty() || !info.aliases.contains_key(&write_alias) {
        engine.relink(&wrong, &[link(&write_alias, name)]).await?;
    }
    Ok(Presence::Exists)
}

/// As `prepare_for_writes`, for a job that cannot go on without the index.
pub async fn require_writable(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    match prepare_for_writes(call, collection, index).await? {
        Presence::Exists => Ok(()),
        Presence::Missing => Err(deleted(collection, index)),
    }
}

pub fn deleted(collection: &Collection, index: &Index) -> anyhow::Error {
    refused!("the index {} has been deleted; build another with `freshet refresh {}`", index.name, collection.name)
}

fn is_searched(call: &Call, alias: &str) -> bool {
    call.settings
        .collections
        .values()
        .any(|collection| alias == collection.alias || alias == collection.filtered_alias())
}

async fn is_still_building(session: &Session, index: &Index) -> Result<bool> {
    Ok(!Index::select(session, "id = $1 AND state = 'building'", &[&index.id]).await?.is_empty())
}
