//! Records a moderation decision, and queues its rows in the same transaction.
//!
//! It touches only Postgres. There it also writes the application's `mature_table` and
//! `deleted_table`, and waits for neither.

mod host_table;
mod record;
mod settle;

use std::collections::BTreeSet;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::store::MAX_IDENTIFIER_BYTES;
use freshet_shared::key::KeySpec;
use freshet_shared::message::Action;
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;
use freshet_shared::store::changes::ChangeQueue;
use freshet_shared::store::decisions::{Aspect, Decision};
use freshet_shared::{refused, usage};
use serde::Serialize;

pub(crate) use self::settle::{describe_unsettled, settle_decisions};
use super::LOCK_PATIENCE;

/// The most rows that one decision may name.
pub const MAX_IDENTIFIERS: usize = 100_000;
/// A decision dated later than this would block every decision until then.
const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::minutes(5);

/// What became of each identifier of a decision.
#[derive(Debug, Serialize)]
pub struct ModerationCounts {
    /// Those for which it is the newest decision.
    pub applied: usize,
    /// Those that have this decision already, or a newer one.
    pub superseded: usize,
    /// Those with no row. Their decision is kept, in case the row comes.
    pub not_in_table: Vec<String>,
    /// Those that no row could have. Nothing is recorded for them.
    pub malformed: Vec<String>,
    #[serde(skip)]
    expected: String,
    #[serde(skip)]
    queued: Vec<String>,
    #[serde(skip)]
    host_table_failure: Option<String>,
}

impl ModerationCounts {
    /// Fails if some identifiers were malformed, or the application's table could not be written.
    /// The decision is recorded all the same.
    pub fn check(&self) -> Result<()> {
        if let Some(first) = self.malformed.first() {
            let count = self.malformed.len();
            let expected = &self.expected;
            return Err(usage!(
                "{first:.100?} is not {expected} ({count} such identifiers); \
                 correct those and send them again"
            ));
        }
        match &self.host_table_failure {
            Some(cause) => Err(refused!(
                "{cause}; the decision is recorded, and `freshet sync` writes it there once it can"
            )),
            None => Ok(()),
        }
    }

    /// Whether searches may still not show the decision, because one of its rows waits in the
    /// urgent lane.
    pub async fn is_waiting(&self, session: &Session, collection: &Collection) -> Result<bool> {
        ChangeQueue::of(&collection.name)
            .has_urgent(session, &self.queued)
            .await
    }
}

/// Records a decision, and drains nothing. Without `decided_at`, it is made now, and is the newest.
pub async fn moderate(
    delivery: &Delivery,
    collection: &Collection,
    action: Action,
    identifiers: &[String],
    decided_at: Option<DateTime<Utc>>,
) -> Result<ModerationCounts> {
    if identifiers.len() > MAX_IDENTIFIERS {
        return Err(usage!(
            "one decision names {} rows; send at most {MAX_IDENTIFIERS} at a time",
            identifiers.len()
        ));
    }
    if let Some(time) = decided_at.filter(|time| *time > Utc::now() + MAX_CLOCK_SKEW) {
        return Err(usage!(
            "decided_at is {time}, which is in the future; check the sender's clock and time zone"
        ));
    }
    let postgres = delivery.postgres()?.with_lock_patience(LOCK_PATIENCE);
    let aspect = match action {
        Action::Mark | Action::Unmark => Aspect::Sensitive,
        Action::Deindex | Action::Restore => Aspect::Deindexed,
    };
    let spec = identifier_spec(&postgres.session().await?, collection, aspect).await?;

    let mut well_formed = BTreeSet::new();
    let mut malformed = Vec::new();
    for text in identifiers {
        match spec.canonical(text) {
            Some(identifier) if identifier.len() <= MAX_IDENTIFIER_BYTES => {
                well_formed.insert(identifier);
            }
            _ => malformed.push(text.clone()),
        }
    }
    let mut identifiers = Vec::from_iter(well_formed);
    if spec.has_several_spellings() {
        // A table that cannot be read now must not hold the decision up.
        match host_table::stored_spellings(&postgres, collection, &identifiers).await {
            Ok(stored) => identifiers = stored,
            Err(error) => {
                tracing::warn!("{error:#}; identifiers are taken exactly as they are spelled")
            }
        }
    }
    let identifiers = &identifiers;
    let active = matches!(action, Action::Mark | Action::Deindex);
    let decision = Decision {
        collection: &collection.name,
        aspect,
        active,
        identifiers,
        decided_at,
    };
    let recorded = record::record(&postgres, collection, &decision).await?;
    // Only for the caller's information, so a table that cannot be read now is no reason to fail.
    let not_in_table = host_table::without_a_row(&postgres, collection, identifiers)
        .await
        .unwrap_or_default();

    Ok(ModerationCounts {
        applied: recorded.applied.len(),
        superseded: identifiers.len() - recorded.applied.len(),
        not_in_table,
        malformed,
        expected: spec.noun(),
        queued: recorded.applied,
        host_table_failure: recorded.host_table_failure,
    })
}

/// By the collection's table or, where a migration has taken that away and an index is live, by
/// what is left.
async fn identifier_spec(
    session: &Session,
    collection: &Collection,
    aspect: Aspect,
) -> Result<KeySpec> {
    let spec_in = |table: Table| table.key(&collection.identifier);
    let error = match Table::require(session, &collection.table)
        .await
        .and_then(spec_in)
    {
        Ok(spec) => return Ok(spec),
        Err(error) => error,
    };
    let Some(live) = Index::in_state(session, &collection.name, IndexState::Live).await? else {
        return Err(error);
    };
    let mut others = Vec::new();
    if let Some(oid) = live.table {
        others.extend(Table::by_oid(session, oid).await?);
    }
    if let Some(name) = aspect.host_table(collection) {
        others.extend(Table::find(session, name).await?);
    }
    if let Some(spec) = others.into_iter().find_map(|table| spec_in(table).ok()) {
        return Ok(spec);
    }
    tracing::warn!("{error:#}; identifiers are taken exactly as they are spelled");
    Ok(KeySpec::of_any_text(&collection.identifier))
}
