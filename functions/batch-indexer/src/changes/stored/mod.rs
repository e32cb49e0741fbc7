//! Moderates an index's stored documents, for when no row can be read: its table is gone, is out of
//! reach just now, or was never ours. It touches Postgres and the search engine.

mod find;
mod flags;
mod part;

use anyhow::Result;
use freshet_shared::indices::ownership::Presence;
use freshet_shared::indices::{Index, IndexClients, IndexState};
use freshet_shared::settings::Collection;

use self::flags::Scope;
use self::part::Part;
use crate::aliases;

pub(super) struct StoredModeration<'a> {
    clients: &'a IndexClients<'a>,
    collection: &'a Collection,
}

impl<'a> StoredModeration<'a> {
    pub fn new(clients: &'a IndexClients<'a>, collection: &'a Collection) -> Self {
        Self {
            clients,
            collection,
        }
    }

    /// Carries out every kind of decision, in each of the index's parts.
    pub async fn in_index_without_a_table(
        &self,
        index: &Index,
        identifiers: &[String],
    ) -> Result<Presence> {
        let mut presence = Presence::Exists;
        if identifiers.is_empty() {
            return Ok(presence);
        }
        for name in index.parts() {
            let shown = self
                .part(index, name, Scope::Everything)
                .moderate(identifiers)
                .await?;
            if shown.is_none() && name == index.name {
                presence = Presence::Missing;
            }
        }
        Ok(presence)
    }

    /// For the live index, while its rows cannot be read. Returns the identifiers whose decision
    /// searches now show.
    pub async fn in_live_index(&self, identifiers: &[String]) -> Result<Vec<String>> {
        aliases::read_state(self.clients, self.collection)
            .await?
            .require_ours()?;
        let live = Index::in_state(
            &self.clients.postgres.session().await?,
            &self.collection.name,
            IndexState::Live,
        )
        .await?;
        let Some(index) = live.filter(|index| index.pin.is_some() && !identifiers.is_empty())
        else {
            return Ok(Vec::new());
        };
        // Deindexing goes by itself, because an index can refuse documents and still take deletes.
        let deindexed = self
            .part(&index, &index.name, Scope::OnlyDeindexing)
            .moderate(identifiers)
            .await?;
        let mut shown = deindexed.unwrap_or_default();
        let rest: Vec<String> = identifiers
            .iter()
            .filter(|identifier| !shown.contains(*identifier))
            .cloned()
            .collect();
        if !rest.is_empty() {
            match self
                .part(&index, &index.name, Scope::OnlyFlags)
                .moderate(&rest)
                .await
            {
                Ok(flagged) => shown.extend(flagged.unwrap_or_default()),
                Err(error) => tracing::debug!(
                    error = format!("{error:#}"),
                    "the stored flags could not be changed"
                ),
            }
        }
        Ok(Vec::from_iter(shown))
    }

    fn part<'p>(&'p self, index: &'p Index, name: &'p str, scope: Scope) -> Part<'p> {
        Part {
            clients: self.clients,
            collection: self.collection,
            index,
            name,
            scope,
        }
    }
}

/// Fails unless a decision could find its document in whatever somebody else has put behind the
/// collection's alias.
pub async fn check_adoptable(clients: &IndexClients<'_>, collection: &Collection) -> Result<()> {
    aliases::read_state(clients, collection)
        .await?
        .require_ours()?;
    find::check_findable(&clients.engine, collection, &collection.alias).await
}
