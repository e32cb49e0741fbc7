//! Keeps a refresh that no person asked for from making the operator's choices. It reads Postgres
//! and the search engine.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexClients, IndexState};
use freshet_shared::internal::SCHEDULED_PREFIX;
use freshet_shared::ledger::Run;
use freshet_shared::postgres::Session;
use freshet_shared::settings::Collection;

use crate::aliases::{self, AliasState};
use crate::schema_changes;

/// Who asked for a refresh.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Person,
    Schedule,
    SchemaChange,
}

impl Origin {
    pub fn of_request(name: &str) -> Self {
        if name.starts_with(SCHEDULED_PREFIX) {
            Self::Schedule
        } else if name.starts_with(schema_changes::REQUEST_PREFIX) {
            Self::SchemaChange
        } else {
            Self::Person
        }
    }
}

/// Whether a schedule or a change of the source started or joined the run.
pub(super) async fn is_unrequested(session: &Session, run: &Run) -> Result<bool> {
    for prefix in [SCHEDULED_PREFIX, schema_changes::REQUEST_PREFIX] {
        if run.was_requested_as(session, prefix).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A new refresh would discard a held index.
pub(super) async fn reason_to_keep_held_index(
    session: &Session,
    collection: &Collection,
) -> Result<Option<String>> {
    let name = &collection.name;
    let held = Index::in_state(session, name, IndexState::Held).await?;
    Ok(held.map(|index| format!("{} waits for `freshet promote {name}`", index.name)))
}

/// A promotion would take the alias from an index that is not this collection's own.
pub(super) async fn reason_to_leave_alias(
    clients: &IndexClients<'_>,
    collection: &Collection,
) -> Result<Option<String>> {
    let name = &collection.name;
    let is_foreign = |index: &Index| index.foreign_aliases.is_some();
    let foreign = match aliases::read_state(clients, collection).await? {
        AliasState::TakenOver { cause } => return Ok(Some(cause)),
        AliasState::Foreign { name, .. } => Some(name),
        AliasState::MovedTo(index) => Some(*index).filter(is_foreign).map(|index| index.name),
        AliasState::InOrder => {
            let session = clients.postgres.session().await?;
            let live = Index::in_state(&session, name, IndexState::Live).await?;
            live.filter(is_foreign).map(|index| index.name)
        }
        AliasState::Unset => None,
    };
    Ok(foreign.map(|index| {
        format!(
            "freshet did not make the live index, {index}; `freshet refresh {name}` replaces it"
        )
    }))
}
