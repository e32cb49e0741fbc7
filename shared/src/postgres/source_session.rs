//! A session that may read a collection's tables. It touches only Postgres.

use std::ops::Deref;

use anyhow::Result;

use super::{Postgres, Session};
use crate::settings::Collection;

/// It keeps to the collection's `row_security`, and gives up on a lock after the client's patience.
///
/// New code that reads the application's rows should ask for this type, so that it cannot be given
/// a session without those rules. It also serves wherever a `Session` does.
pub struct SourceSession(Session);

impl SourceSession {
    /// Takes a connection from the pool.
    pub async fn open(postgres: &Postgres, collection: &Collection) -> Result<Self> {
        Ok(Self(postgres.source_session(collection).await?))
    }
}

impl Deref for SourceSession {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.0
    }
}
