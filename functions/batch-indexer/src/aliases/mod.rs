//! Which index a collection's aliases point at.
//!
//! It changes the engine first and Postgres second, and both steps can be repeated. After a move it
//! asks for the collection's caches to be emptied.

mod retired;
mod state;

use anyhow::Result;
use freshet_shared::indices::{Index, IndexClients, ownership};
use freshet_shared::ledger::{Run, State};
use freshet_shared::message::{Message, Queue, ReprocessOptions, Request};
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::runtime::{Delivery, Queues};
use freshet_shared::search::AliasLink;
use freshet_shared::settings::Collection;
use freshet_shared::store::leases::Lease;
use freshet_shared::store::problems::{self, Subject};
use serde_json::json;

pub(crate) use self::retired::{
    delete_index, delete_records, delete_retired_indices, retire_other_aliases,
};
pub(crate) use self::state::{AliasState, read_state};
#[doc(hidden)]
pub use crate::compat::aliases::*;

/// Moves one collection's aliases, and records where others have moved them.
pub(crate) struct Aliases<'a> {
    clients: IndexClients<'a>,
    queues: Queues,
    collection: &'a Collection,
}

impl<'a> Aliases<'a> {
    pub fn of(delivery: &'a Delivery, collection: &'a Collection) -> Result<Self> {
        Ok(Self {
            clients: IndexClients::of(delivery)?,
            queues: delivery.queues(),
            collection,
        })
    }

    /// Points both aliases at the index in one request.
    pub async fn switch_to(&self, index: &Index) -> Result<()> {
        self.lease()
            .await?
            .hold_during(self.switch_under_lease(index))
            .await
    }

    /// Records where the alias points, and returns how that differed from Postgres.
    pub async fn follow(&self) -> Result<AliasState> {
        match read_state(&self.clients, self.collection).await? {
            AliasState::MovedTo(_) | AliasState::Foreign { .. } => {
                self.lease().await?.hold_during(self.record_state()).await
            }
            state => Ok(state),
        }
    }

    /// Records where the alias points, for a drain. One that a promotion or a rollback is moving is left to
    /// that.
    pub async fn follow_without_waiting(&self) -> Result<AliasState> {
        let state = read_state(&self.clients, self.collection).await?;
        let lease = match state {
            AliasState::MovedTo(_) => {
                Lease::try_take(&self.clients.postgres, &self.lease_name()).await?
            }
            AliasState::Foreign { .. } => Some(self.lease().await?),
            _ => None,
        };
        match lease {
            Some(lease) => lease.hold_during(self.record_state()).await,
            None => Ok(state),
        }
    }

    /// An index that has just gone live may have been built with older terms or rules.
    pub async fn request_reprocess(&self, index: &Index) -> Result<()> {
        if index.pin.is_none() {
            return Ok(());
        }
        let options = ReprocessOptions {
            only_if_outdated: true,
            ..ReprocessOptions::default()
        };
        let request = Request {
            collection: Some(self.collection.name.clone()),
            request: None,
            options,
        };
        self.queues
            .send(Queue::Terms, Message::Reprocess(request))
            .await
    }

    fn lease_name(&self) -> String {
        format!("aliases {}", self.collection.name)
    }

    async fn lease(&self) -> Result<Lease> {
        Lease::take(&self.clients.postgres, &self.lease_name()).await
    }

    async fn switch_under_lease(&self, wanted: &Index) -> Result<()> {
        let Self {
            clients,
            collection,
            ..
        } = self;
        let targets = Index::targets(&clients.postgres.session().await?, &collection.name).await?;
        let Some(index) = targets.iter().find(|target| target.id == wanted.id) else {
            return Err(refused!(
                "{} was retired just now; see `freshet status`",
                wanted.name
            ));
        };
        ownership::require_writable(clients, collection, index).await?;
        clients.engine.refresh(&index.name).await?;
        let current = clients
            .engine
            .links(&[collection.alias.clone(), collection.filtered_alias()])
            .await?;
        clients
            .engine
            .relink(&current, &links_to(collection, wanted))
            .await?;
        self.flush_and_record_live(index.id).await
    }

    /// The caller holds the lease, so what it sees now is not half of a promotion.
    async fn record_state(&self) -> Result<AliasState> {
        let state = read_state(&self.clients, self.collection).await?;
        match &state {
            AliasState::MovedTo(index) => self.flush_and_record_live(index.id).await?,
            AliasState::Foreign { name, links } => self.adopt(name, links).await?,
            _ => {}
        }
        Ok(state)
    }

    /// The flush goes first, so that a crash in between repeats it and cannot lose it.
    async fn flush_and_record_live(&self, index: i64) -> Result<()> {
        let name = &self.collection.name;
        self.queues
            .send(
                Queue::Cache,
                Message::Flush {
                    collection: name.clone(),
                    cursor: None,
                },
            )
            .await?;
        let transaction = self.clients.postgres.begin_short().await?;
        record_live(&transaction, name, index).await?;
        problems::clear(&transaction, name, Subject::Alias).await?;
        transaction.commit().await
    }

    /// Records an index that somebody else put behind the alias, so that moderation and `rollback`
    /// reach it.
    async fn adopt(&self, index_name: &str, links: &[AliasLink]) -> Result<()> {
        let name = &self.collection.name;
        let transaction = self.clients.postgres.begin_short().await?;
        let is_known = Index::set_links_of_live(&transaction, name, index_name, links).await?;
        if !is_known {
            let id = Index::add_foreign(&transaction, name, index_name, links).await?;
            record_live(&transaction, name, id).await?;
        }
        transaction.commit().await
    }
}

async fn record_live(transaction: &Session, collection: &str, index: i64) -> Result<()> {
    Index::make_live(transaction, collection, index).await?;
    Run::end_held(transaction, &[index], State::Done).await
}

/// An index that freshet did not make gets back the links that it was found with.
fn links_to(collection: &Collection, index: &Index) -> Vec<AliasLink> {
    if let Some(links) = &index.foreign_aliases {
        return links.clone();
    }
    let link = |alias, options| AliasLink {
        alias,
        index: index.name.clone(),
        options,
    };
    let mut links = vec![link(collection.alias.clone(), json!({}))];
    if collection.legacy_fields {
        let sensitive = json!({"term": {"sensitivity.sensitive_text": true}});
        links.push(link(
            collection.filtered_alias(),
            json!({"filter": {"bool": {"must_not": sensitive}}}),
        ));
    }
    links
}
