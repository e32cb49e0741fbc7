//! Records a moderation decision, and queues its works in the same transaction.

use std::collections::BTreeSet;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use freshet_shared::changes::{Change, Lane};
use freshet_shared::message::Action;
use freshet_shared::postgres::{Session, quote_name};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;
use freshet_shared::usage;
use serde::Serialize;

pub const MAX_IDENTIFIERS: usize = 100_000;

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
}

impl Recorded {
    /// Fails if some identifiers were malformed. The others are recorded all the same.
    pub fn check(&self) -> Result<()> {
        let Some(first) = self.malformed.first() else { return Ok(()) };
        let (count, expected) = (self.malformed.len(), self.expected);
        Err(usage!("{first:?} is not {expected} ({count} such identifiers); correct those and send them again"))
    }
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
    let (aspect, host_table) = match action {
        Action::Mark | Action::Unmark => ("sensitive", &collection.mature_table),
        Action::Deindex | Action::Restore => ("deindexed", &collection.deleted_table),
    };
    let active = matches!(action, Action::Mark | Action::Deindex);

    let transaction = call.begin().await?;
    let table = Table::require(&transaction, &collection.table).await?;
    let column = table.key(&collection.identifier)?;
    let canonical = |text: &String| column.key_type.canonical(text);
    let malformed = identifiers.iter().filter(|text| canonical(text).is_none()).cloned().collect();
    let works = Vec::from_iter(identifiers.iter().filter_map(canonical).collect::<BTreeSet<_>>());

    transaction.silence_triggers(&collection.name).await?;
    transaction.lock(&format!("moderate {}", collection.name)).await?;
    let record = "INSERT INTO freshet.decisions (collection, identifier, aspect, decided_at, active)
                  SELECT $1, work, $3, coalesce($4, greatest(clock_timestamp(), last.decided_at + '1 microsecond')), $5
                  FROM unnest($2) work LEFT JOIN LATERAL (
                      SELECT decided_at, active FROM freshet.decisions WHERE collection = $1 AND identifier = work AND aspect = $3
                      ORDER BY decided_at DESC, active DESC LIMIT 1) last ON true
                  WHERE coalesce(($4, $5) > (last.decided_at, last.active), true) RETURNING identifier";
    let applied: Vec<String> =
        transaction.column(record, &[&collection.name, &works, &aspect, &decided_at, &active]).await?;
    if let Some(name) = host_table {
        write_host_table(&transaction, collection, name, &applied, active).await?;
    }
    Change { collection: &collection.name, lane: Lane::Urgent, purge: true }
        .queue_identifiers(&transaction, &applied)
        .await?;
    let unknown =
        format!("SELECT unnest($1) EXCEPT SELECT {} FROM {} t WHERE {}", column.text(), table.name, column.among("$1"));
    let not_in_table = transaction.column(&unknown, &[&works]).await?;
    transaction.commit().await?;
    Ok(Recorded {
        applied: applied.len(),
        superseded: works.len() - applied.len(),
        not_in_table,
        malformed,
        expected: column.key_type.noun(),
    })
}

async fn write_host_table(
    session: &Session,
    collection: &Collection,
    name: &str,
    works: &[String],
    active: bool,
) -> Result<()> {
    let table = Table::require(session, name).await?;
    let (column, name) = (table.key(&collection.identifier)?, &table.name);
    let sql = if active {
        let times = table
            .columns
            .iter()
            .filter(|column| column.is_required && !column.has_default && column.base_type.starts_with("timestamp"));
        let (names, values): (String, String) =
            times.map(|column| (format!(", {}", quote_name(&column.name)), ", now()")).unzip();
        let (identifier, work, existing) = (quote_name(&collection.identifier), column.cast("work"), &column.sql);
        format!(
            "INSERT INTO {name} ({identifier}{names}) SELECT {work}{values} FROM unnest($1) work
             WHERE NOT EXISTS (SELECT FROM {name} t WHERE {existing} = {work}) ON CONFLICT DO NOTHING"
        )
    } else {
        format!("DELETE FROM {name} t WHERE {}", column.among("$1"))
    };
    session.execute(&sql, &[&works]).await.map(drop)
}
