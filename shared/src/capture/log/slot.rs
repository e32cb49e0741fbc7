//! Every statement on the replication slot. It touches only Postgres, and needs no replication
//! connection, so it works in a Lambda function and through a pooler.
//!
//! A position in the log is its number of bytes from the start.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::{Stream, TryStreamExt};
use serde::Serialize;

use super::line::{COMMIT_START, MESSAGE_PREFIX, MESSAGE_START};
use crate::postgres::{self, Postgres, Row, Session, Transaction, quote_text};

/// Names are unique in the whole server, and a copy of the database must not share the slot.
pub(super) const NAME_SQL: &str =
    "(SELECT ('freshet_' || oid)::name FROM pg_database WHERE datname = current_database())";

const LOCK_NAME: &str = "slot";
/// A pass ends with the transaction that takes it past this many lines, of any table.
pub(super) const LINES_PER_PASS: i64 = 100_000;

/// A new slot waits for every transaction that is writing, in any database.
const CREATION_PATIENCE_SECONDS: u32 = 60;

/// The slot, and where the log ends.
#[derive(Clone, Debug, Serialize)]
pub struct SlotState {
    /// As `pg_replication_slots` has it.
    pub name: String,
    /// The log that Postgres keeps on disk for it.
    pub held_bytes: i64,
    /// The part of that which no pass has read.
    pub unread_bytes: i64,
    /// It is missing, or cannot be read again.
    pub is_lost: bool,
    /// Postgres's word for why it cannot be read again.
    #[serde(skip)]
    invalidation: Option<String>,
    #[serde(skip)]
    pub(super) read_up_to: i64,
    /// Only what is on disk can be read.
    #[serde(skip)]
    pub(super) flushed_up_to: i64,
    #[serde(skip)]
    pub(super) has_unflushed: bool,
    /// Then the last record may be only partly on disk, and a peek would wait for the rest.
    #[serde(skip)]
    pub(super) ends_with_a_page: bool,
}

impl SlotState {
    pub(super) async fn read(session: &Session) -> Result<Self> {
        let sql = format!(
            "SELECT name::text, slot_name IS NOT NULL AS exists,
                coalesce(to_jsonb(slot) ->> 'invalidation_reason',
                    CASE wal_status WHEN 'lost' THEN 'wal_removed' END) AS invalidation,
                greatest(flushed - restart_lsn, 0)::int8 AS held_bytes,
                (coalesce(confirmed_flush_lsn, restart_lsn, flushed) - '0/0')::int8 AS read_up_to,
                (flushed - '0/0')::int8 AS flushed_up_to,
                pg_current_wal_insert_lsn() > flushed AS has_unflushed,
                (flushed - '0/0') % current_setting('wal_block_size')::int4 = 0 AS ends_with_a_page
             FROM (SELECT {NAME_SQL}, pg_current_wal_flush_lsn()) log (name, flushed)
             LEFT JOIN pg_replication_slots slot ON slot_name = name"
        );
        let row = session.row(&sql, &[]).await?;
        let invalidation: Option<String> = row.get("invalidation");
        let read_up_to: i64 = row.get("read_up_to");
        let flushed_up_to: i64 = row.get("flushed_up_to");
        Ok(Self {
            name: row.get("name"),
            held_bytes: row.get("held_bytes"),
            unread_bytes: (flushed_up_to - read_up_to).max(0),
            is_lost: !row.get::<_, bool>("exists") || invalidation.is_some(),
            invalidation,
            read_up_to,
            flushed_up_to,
            has_unflushed: row.get("has_unflushed"),
            ends_with_a_page: row.get("ends_with_a_page"),
        })
    }

    /// Whether a pass has anything to do.
    pub fn needs_reading(&self) -> bool {
        self.is_lost || self.unread_bytes > 0
    }

    /// How it was lost, for people.
    pub fn loss(&self) -> Option<String> {
        let what = match self.invalidation.as_deref() {
            _ if !self.is_lost => return None,
            None => "is gone, as after a drop, a failover or a restore".to_owned(),
            Some("wal_removed") => "was lost, since its log outgrew max_slot_wal_keep_size".into(),
            Some(reason) => format!("was invalidated ({reason})"),
        };
        Some(format!("the replication slot {} {what}", self.name))
    }
}

/// The slot's name, if it exists. It needs no schema, and no privilege.
pub(super) async fn existing_name(session: &Session) -> Result<Option<String>> {
    let sql =
        format!("SELECT slot_name::text FROM pg_replication_slots WHERE slot_name = {NAME_SQL}");
    Ok(session.column(&sql, &[]).await?.pop())
}

/// Puts all of the log on disk, by a commit that writes no row.
pub(super) async fn flush_log(session: &Session) -> Result<()> {
    let sql = "
        SELECT set_config('synchronous_commit', 'local', true), pg_logical_emit_message(true, $1, ''::text)";
    session.run(sql, &[&MESSAGE_PREFIX]).await
}

/// Tells the reader that the rest of this transaction queues its own changes.
pub(crate) async fn silence(transaction: &Transaction, collection: &str) -> Result<()> {
    let sql = "SELECT pg_logical_emit_message(true, $1, $2)";
    transaction.run(sql, &[&MESSAGE_PREFIX, &collection]).await
}

/// Waits for the pass that is under way. No other begins until the transaction ends.
pub(crate) async fn keep_passes_out(transaction: &Transaction) -> Result<()> {
    transaction.lock(LOCK_NAME).await
}

/// One row of a peek.
pub(super) struct Peeked(Row);

impl Peeked {
    /// For a commit, where it ends.
    pub fn position(&self) -> i64 {
        self.0.get("position")
    }

    pub fn transaction(&self) -> u32 {
        self.0.get("transaction")
    }

    /// Whether the peek may end before the position that it was given.
    pub fn is_past_the_limit(&self) -> bool {
        self.0.get::<_, i64>("number") >= LINES_PER_PASS
    }

    /// In UTF-8, unless the database is `SQL_ASCII`. `None` for a line that only marks the limit.
    pub fn line(&self) -> Option<&[u8]> {
        self.0.get("line")
    }
}

/// The sole right to use the slot. It is a transaction that writes nothing, so it has no id.
pub(super) struct SlotTurn(Transaction);

impl SlotTurn {
    /// Waits for whoever has it.
    pub async fn take(postgres: &Postgres) -> Result<Self> {
        let turn = Self::begin(postgres, postgres.deadline().time_left()).await?;
        turn.0.lock(LOCK_NAME).await?;
        Ok(turn)
    }

    /// `None` if another has it. No statement of it takes more than `longest`.
    pub async fn try_take(postgres: &Postgres, longest: Duration) -> Result<Option<Self>> {
        let turn = Self::begin(postgres, longest).await?;
        if turn.0.try_lock(LOCK_NAME).await? {
            return Ok(Some(turn));
        }
        turn.end().await?;
        Ok(None)
    }

    /// It is idle while another connection queues what it has read.
    async fn begin(postgres: &Postgres, longest: Duration) -> Result<Self> {
        let transaction = postgres.begin_short().await?;
        let settings = format!(
            "SET LOCAL idle_in_transaction_session_timeout = '60s'; SET LOCAL statement_timeout = {}",
            longest.as_millis().max(1000)
        );
        transaction.script(&settings).await?;
        Ok(Self(transaction))
    }

    pub async fn end(self) -> Result<()> {
        self.0.commit().await
    }

    /// `other` is for finding out what it waited for.
    pub async fn create_slot(&self, other: &Session) -> Result<()> {
        let has_failover = postgres::migrate::check_server(&self.0).await? >= 17;
        let failover = if has_failover {
            ", failover => true"
        } else {
            ""
        };
        let sql = format!(
            "SET LOCAL lock_timeout = '{CREATION_PATIENCE_SECONDS}s';
             SELECT pg_create_logical_replication_slot({NAME_SQL}, 'test_decoding'{failover})"
        );
        let what = "the transactions that are writing, which a new replication slot must outlast";
        match crate::waiting::reported(what, self.0.script(&sql)).await {
            Err(error) if postgres::is_locked(&error) => {
                let writer = oldest_writer(other).await?;
                Err(crate::refused!(
                    "a new replication slot must outlast every transaction that is writing, and {writer} \
                     is still open after {CREATION_PATIENCE_SECONDS} s; end it, and try again"
                ))
            }
            created => created.context("cannot create the replication slot"),
        }
    }

    /// It does nothing if there is none.
    pub async fn drop_slot(&self) -> Result<()> {
        let sql = format!(
            "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = {NAME_SQL}"
        );
        let dropped = self.0.run(&sql, &[]).await;
        dropped.context("cannot drop the replication slot")
    }

    /// Every commit up to `position`, with freshet's messages and the writes to `tables`. Postgres
    /// leaves out the lines of other tables, but for a few with odd names.
    ///
    /// The lines are bytes, since another program's message may hold any.
    pub async fn peek(
        &self,
        position: i64,
        tables: &[&str],
    ) -> Result<impl Stream<Item = Result<Peeked>> + use<>> {
        let starts_with = |start: &str| {
            format!(
                "substring(data FOR {}) = {}",
                start.len(),
                quote_text(start)
            )
        };
        let sql = format!(
            "SELECT (lsn - '0/0')::int8 AS position, xid::text::oid AS transaction, number, CASE
                WHEN NOT is_wanted THEN NULL
                WHEN getdatabaseencoding() IN ('UTF8', 'SQL_ASCII') THEN data
                ELSE convert(data, getdatabaseencoding(), 'UTF8') END AS line
             FROM pg_logical_slot_peek_binary_changes(
                    {NAME_SQL}, '0/0'::pg_lsn + $1::numeric, {LINES_PER_PASS},
                    'include-timestamp', 'on', 'skip-empty-xacts', 'off'
                ) WITH ORDINALITY lines (lsn, xid, data, number),
                LATERAL (SELECT substring(data FOR position(': ' IN data))) heads (head),
                LATERAL (
                    SELECT {} OR {} OR position(', ' IN head) > 0 OR head IN (
                        SELECT convert_to('table ' || split_part(name, ': ', 1) || ':', getdatabaseencoding())
                        FROM unnest($2) name)
                ) wanted (is_wanted)
             WHERE is_wanted OR number = {LINES_PER_PASS}",
            starts_with(COMMIT_START),
            starts_with(MESSAGE_START),
        );
        let rows = self.0.stream(&sql, &[&position, &tables]).await?;
        Ok(rows.map_ok(Peeked))
    }

    /// No commit before `position` is read again, unless Postgres crashes.
    pub async fn advance(&self, position: i64) -> Result<()> {
        let sql = format!(
            "SELECT pg_replication_slot_advance(slot_name, position)
             FROM pg_replication_slots, (SELECT '0/0'::pg_lsn + $1::numeric) wanted (position)
             WHERE slot_name = {NAME_SQL} AND confirmed_flush_lsn < position"
        );
        self.0.run(&sql, &[&position]).await
    }
}

async fn oldest_writer(session: &Session) -> Result<String> {
    let sql = "
        SELECT 'that of process ' || pid FROM pg_stat_activity
        WHERE backend_xid IS NOT NULL ORDER BY age(backend_xid) DESC LIMIT 1";
    let found = session.column(sql, &[]).await?.pop();
    Ok(found.unwrap_or_else(|| "a prepared one".into()))
}
