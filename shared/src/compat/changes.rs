//! The released `changes`, which `store::changes` has replaced.

#![allow(deprecated, reason = "it implements them")]

use std::collections::HashSet;

use anyhow::Result;

use crate::postgres::Session;
pub use crate::store::changes::{Backlog, Lane};
use crate::store::changes::{Caches, ChangeQueue, ChangedRows};

#[deprecated(note = "use `store::changes::ChangeQueue`")]
pub struct Change<'a> {
    pub collection: &'a str,
    pub lane: Lane,
    pub purge: bool,
}

impl Change<'_> {
    pub async fn queue_identifiers(&self, session: &Session, identifiers: &[String]) -> Result<()> {
        ChangeQueue::of(self.collection)
            .add_identifiers(session, self.lane, self.caches(), identifiers)
            .await
    }

    pub async fn queue_keys(&self, session: &Session, table: u32, keys: &[String]) -> Result<()> {
        ChangeQueue::of(self.collection)
            .add_keys(session, self.lane, self.caches(), table, keys)
            .await
    }

    pub async fn queue_works(
        &self,
        session: &Session,
        table: u32,
        keys: &[String],
        identifiers: &[String],
    ) -> Result<()> {
        let rows = ChangedRows {
            table: Some(table),
            keys,
            identifiers,
        };
        ChangeQueue::of(self.collection)
            .add(session, self.lane, self.caches(), rows)
            .await
    }

    fn caches(&self) -> Caches {
        if self.purge {
            Caches::Purge
        } else {
            Caches::Keep
        }
    }
}

#[deprecated(note = "use `ChangeQueue::waiting_keys`")]
pub async fn waiting(
    session: &Session,
    collection: &str,
    table: u32,
    keys: &[String],
    identifiers: &[Option<String>],
) -> Result<HashSet<String>> {
    ChangeQueue::of(collection)
        .waiting_keys(session, table, keys, identifiers)
        .await
}

#[deprecated(note = "use `ChangeQueue::backlog`")]
pub async fn backlog(session: &Session, collection: &str) -> Result<Backlog> {
    ChangeQueue::of(collection).backlog(session).await
}
