//! Records a moderation decision, and queues its works in the same transaction.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use freshet_shared::changes::{Change, Lane};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::key::KeyType;
use freshet_shared::message::Action;
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;
use freshet_shared::{refused, usage};
use serde::Serialize;

use super::drain::BATCH_LOCK_PATIENCE;
use super::unsettled::{self, Aspect};

pub const MAX_IDENTIFIERS: usize = 100_000;

/// A longer identifier would not fit in the index of `freshet.decisions`.
const MAX_IDENTIFIER_BYTES: usize = 2000;

/// A decision dated later than this would block every decision until then.
const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::minutes(5);

#[derive(Debug, Serialize)]
pub struct Recorded {
    pub applied: usize,
    /// Works that have this decision already, or a newer one.
    pub superseded: usize,
    /// Works with no row. Their decision is kept, in case they come.
    pub not_in_table: Vec<String>,
    pub malformed: Vec<String>,
    #[serde(skip)]
    expected: &'static str,
    #[serde(skip)]
    queued: Vec<String>,
    /// Why the application's own table could not be written.
    #[serde(skip)]
    host_table_failure: Option<String>,
}

impl Recorded {
    /// Fails if some identifiers were malformed, or the application's table could not be written.
    /// The decision is recorded all the same.
    pub fn check(&self) -> Result<()> {
        if let Some(first) = self.malformed.first() {
            let (count, expected) = (self.malformed.len(), self.expected);
            return Err(usage!(
                "{first:.100?} is not {expected} ({count} such identifiers); correct those and send them again"
            ));
        }
        match &self.host_table_failure {
            Some(cause) => {
                Err(refused!("{cause}; the decision is recorded, and `freshet sync` writes it there once it can"))
            }
            None => Ok(()),
        }
    }

    /// Whether searches may still not show the decision, because one of its works waits in the urgent lane.
    pub async fn is_waiting(&self, session: &Session, collection: &Collection) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT unnest(identifiers) FROM freshet.changes WHERE collection = $1 AND lane = 0
                                  INTERSECT SELECT unnest($2))";
        session.value(sql, &[&collection.name, &self.queued]).await
    }
}

/// One decision on some works, with well-formed identifiers.
struct Decision<'a> {
    collection: &'a Collection,
    aspect: Aspect,
    active: bool,
    works: Vec<String>,
    decided_at: Option<DateTime<Utc>>,
}

/// Without `decided_at`, the decision is made now, and is the newest.
pub async fn moderate(
    call: &Call,
    collection: &Collection,
    action: Action,
    identifiers: &[String],
    decided_at: Option<DateTime<Utc>>,
) -> Result<Recorded> {
    if identifiers.len() > MAX_IDENTIFIERS {
        return Err(usage!("one decision names {} works; send at most {MAX_IDENTIFIERS} at a time", identifiers.len()));
    }
    if let Some(time) = decided_at.filter(|time| *time > Utc::now() + MAX_CLOCK_SKEW) {
        return Err(usage!("decided_at is {time}, which is in the future; check the sender's clock and time zone"));
    }
    let aspect = match action {
        Action::Mark | Action::Unmark => Aspect::Sensitive,
        Action::Deindex | Action::Restore => Aspect::Deindexed,
    };
    let key_type = identifier_type(&call.session().await?, collection, aspect).await?;
    let canonical = |text: &String| key_type.canonical(text).filter(|text| text.len() <= MAX_IDENTIFIER_BYTES);
    let malformed = identifiers.iter().filter(|text| canonical(text).is_none()).cloned().collect();
    let works = Vec::from_iter(identifiers.iter().filter_map(canonical).collect::<BTreeSet<_>>());
    let active = matches!(action, Action::Mark | Action::Deindex);
    let decision = Decision { collection, aspect, active, works, decided_at };

    let call = &call.with_lock_patience(BATCH_LOCK_PATIENCE);
    let (queued, host_table_failure) = match aspect.host_table(collection) {
        None => (decision.record_alone(call, None).await?, None),
        Some(name) => match call.retry_while_locked(|| decision.record_with_host_table(call, name)).await {
            Ok(queued) => (queued, None),
            Err(error) => {
                let cause = format!("{name} cannot be written: {error:#}");
                let queued = decision.record_alone(call, Some(&cause)).await?;
                // A work is hidden at once, and a lock passes by itself. Showing a work has to wait for that table.
                let is_carried_out = active && freshet_shared::postgres::is_locked(&error);
                (queued, Some(cause).filter(|_| !is_carried_out))
            }
        },
    };
    Ok(Recorded {
        applied: queued.len(),
        superseded: decision.works.len() - queued.len(),
        // Only for the caller's information, so a table that cannot be read now is no reason to fail.
        not_in_table: decision.works_without_a_row(call).await.unwrap_or_default(),
        malformed,
        expected: key_type.noun(),
        queued,
        host_table_failure,
    })
}

/// By the collection's table or, where a migration has taken that away and an index is live, by what is left.
async fn identifier_type(session: &Session, collection: &Collection, aspect: Aspect) -> Result<KeyType> {
    let type_in = |table: Table| table.key(&collection.identifier).map(|column| column.key_type);
    let error = match Table::require(session, &collection.table).await.and_then(type_in) {
        Ok(key_type) => return Ok(key_type),
        Err(error) => error,
    };
    let Some(live) = Index::in_state(session, &collection.name, IndexState::Live).await? else { return Err(error) };
    let mut others = Vec::new();
    if let Some(oid) = live.table {
        others.extend(Table::by_oid(session, oid).await?);
    }
    if let Some(name) = aspect.host_table(collection) {
        others.extend(Table::find(session, name).await?);
    }
    Ok(others.into_iter().find_map(|table| type_in(table).ok()).unwrap_or_else(|| {
        tracing::warn!("{error:#}; identifiers are taken exactly as they are spelled");
        KeyType::Text
    }))
}

impl Decision<'_> {
    /// Returns the works for which it is the newest.
    async fn record_with_host_table(&self, call: &Call, name: &str) -> Result<Vec<String>> {
        let transaction = call.begin_on_source(self.collection).await?;
        let applied = self.record(&transaction).await?;
        let table = Table::require(&transaction, name).await?;
        // Asked before the write: one that commits in between is then either seen by it, or named here.
        let writers = unsettled::open_writers(&transaction, &table).await?;
        unsettled::write_host_table(&transaction, self.collection, &table, &applied, self.active).await?;
        if !writers.is_empty() {
            unsettled::add(&transaction, self.collection, self.aspect, &applied, &writers, None).await?;
        }
        transaction.commit().await.map(|()| applied)
    }

    /// With a `failure`, the application's table could not be written, and the decision stays unsettled.
    async fn record_alone(&self, call: &Call, failure: Option<&str>) -> Result<Vec<String>> {
        let transaction = call.begin_short().await?;
        let applied = self.record(&transaction).await?;
        if let Some(name) = self.aspect.host_table(self.collection) {
            let writers = match Table::find(&transaction, name).await? {
                Some(table) => unsettled::open_writers(&transaction, &table).await?,
                None => Vec::new(),
            };
            unsettled::add(&transaction, self.collection, self.aspect, &applied, &writers, failure).await?;
        }
        transaction.commit().await.map(|()| applied)
    }

    /// Records and queues the works for which it is the newest, and returns them.
    async fn record(&self, transaction: &Transaction) -> Result<Vec<String>> {
        let Decision { collection, aspect, active, works, decided_at } = self;
        unsettled::take_turn(transaction, collection).await?;
        let sql = "INSERT INTO freshet.decisions (collection, identifier, aspect, decided_at, active)
                   SELECT $1, work, $3, coalesce($4, greatest(clock_timestamp(), last.decided_at + '1 microsecond')), $5
                   FROM unnest($2) work LEFT JOIN LATERAL (
                       SELECT decided_at, active FROM freshet.decisions WHERE collection = $1 AND identifier = work AND aspect = $3
                       ORDER BY decided_at DESC, active DESC LIMIT 1) last ON true
                   WHERE coalesce(($4, $5) > (last.decided_at, last.active), true) RETURNING identifier";
        let applied: Vec<String> =
            transaction.column(sql, &[&collection.name, works, &aspect.name(), decided_at, active]).await?;
        unsettled::delete(transaction, collection, *aspect, &applied).await?;
        Change { collection: &collection.name, lane: Lane::Urgent, purge: true }
            .queue_identifiers(transaction, &applied)
            .await?;
        Ok(applied)
    }

    async fn works_without_a_row(&self, call: &Call) -> Result<Vec<String>> {
        let session = call.with_lock_patience(Duration::ZERO).source_session(self.collection).await?;
        let table = Table::require(&session, &self.collection.table).await?;
        let column = table.key(&self.collection.identifier)?;
        let sql = format!(
            "SELECT unnest($1) EXCEPT SELECT {} FROM {} t WHERE {}",
            column.text(),
            table.name,
            column.among("$1")
        );
        session.column(&sql, &[&self.works]).await
    }
}
