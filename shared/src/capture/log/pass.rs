//! One pass over the log: read it, queue the keys, commit, and only then advance the slot. A kill in
//! between queues some keys twice, which is harmless. It touches only Postgres.

use std::collections::HashMap;
use std::pin::pin;

use anyhow::Result;
use futures::TryStreamExt;

use super::effect::Effect;
use super::found::Found;
use super::gaps;
use super::line::{Line, RowWrite};
use super::slot::{Peeked, SlotTurn};
use super::tables::{Families, LoggedTable};
use super::visibility::Snapshot;
use super::watch::{LogWatch, Target};
use crate::postgres::Postgres;
use crate::store::log_captures::{self, LogCapture};

/// Reads towards `end`, which must have been taken before the call. Returns whether it queued
/// anything.
pub(super) async fn run(postgres: &Postgres, turn: &SlotTurn, end: i64) -> Result<bool> {
    // In this order, so that the catalog knows every table that a visible transaction wrote.
    let session = postgres.session().await?;
    let snapshot = Snapshot::take(&session).await?;
    let captures = log_captures::all(&session).await?;
    let watches = Vec::from_iter(captures.iter().flat_map(|capture| capture.watches.clone()));
    let families = Families::read(&session, &watches).await?;
    drop(session);
    for capture in &captures {
        if have_tables_changed(capture, &families) {
            gaps::record_table_changes(postgres, &capture.collection).await?;
        }
    }

    let mut pass = Pass::new(&captures, &families, snapshot);
    let tables = Vec::from_iter(pass.listeners.keys().copied());
    let mut rows = pin!(turn.peek(end, &tables).await?);
    let mut has_queued = false;
    while let Some(row) = rows.try_next().await? {
        pass.take(&row);
        if pass.found.is_full() {
            pass.found.take_ready().queue(postgres).await?;
            has_queued = true;
        }
    }
    let position = pass.position_reached(end);
    if !pass.found.is_empty() {
        pass.found.queue(postgres).await?;
        has_queued = true;
    }
    turn.advance(position).await?;
    Ok(has_queued)
}

fn have_tables_changed(capture: &LogCapture, families: &Families) -> bool {
    capture.watches.iter().any(|stored| {
        let mut now = stored.clone();
        families.update_members(&mut now);
        now != *stored
    })
}

/// One collection's interest in one table.
struct Listener<'a> {
    collection: &'a str,
    watch: &'a LogWatch,
    table: &'a LoggedTable,
}

/// Why a pass ends before the position that it was given.
#[derive(Clone, Copy, PartialEq)]
enum EarlyEnd {
    LineLimit,
    /// This transaction and all after it are left to a later pass.
    InvisibleTransaction,
}

struct Pass<'a> {
    captures: &'a [LogCapture],
    /// By the table's name in the log.
    listeners: HashMap<&'a str, Vec<Listener<'a>>>,
    snapshot: Snapshot,
    found: Found<'a>,
    /// The collections for which the current transaction queues its own changes.
    silenced: Vec<String>,
    /// The end of the last transaction that was read whole.
    read_up_to: i64,
    early_end: Option<EarlyEnd>,
}

impl<'a> Pass<'a> {
    fn new(captures: &'a [LogCapture], families: &'a Families, snapshot: Snapshot) -> Self {
        let mut listeners: HashMap<_, Vec<_>> = HashMap::new();
        for LogCapture {
            collection,
            watches,
            ..
        } in captures
        {
            for watch in watches {
                for table in families.of(watch).filter(|table| table.holds_rows) {
                    let listener = Listener {
                        collection,
                        watch,
                        table,
                    };
                    listeners
                        .entry(table.name.as_str())
                        .or_default()
                        .push(listener);
                }
            }
        }
        Self {
            captures,
            listeners,
            snapshot,
            found: Found::default(),
            silenced: Vec::new(),
            read_up_to: 0,
            early_end: None,
        }
    }

    fn position_reached(&self, end: i64) -> i64 {
        match self.early_end {
            Some(_) => self.read_up_to,
            None => end,
        }
    }

    fn take(&mut self, row: &Peeked) {
        if self.early_end == Some(EarlyEnd::InvisibleTransaction) {
            return;
        }
        let is_in_a_transaction = row.transaction() != 0;
        if is_in_a_transaction && !self.snapshot.sees(row.transaction()) {
            self.early_end = Some(EarlyEnd::InvisibleTransaction);
            return;
        }
        if row.is_past_the_limit() {
            self.early_end = Some(EarlyEnd::LineLimit);
        }
        let Some(bytes) = row.line() else {
            // Another program's message, after which the peek has ended.
            if !is_in_a_transaction {
                self.read_up_to = row.position();
            }
            return;
        };
        match Line::parse(&String::from_utf8_lossy(bytes)) {
            Some(Line::Commit(time)) => {
                self.found.end_transaction(Some(time));
                self.silenced.clear();
                self.read_up_to = row.position();
            }
            Some(Line::Message(collection)) => self.silenced.push(collection.to_owned()),
            Some(Line::Truncate(tables)) => self.take_truncate(&tables),
            Some(Line::Write(write)) => self.take_write(&write),
            None => self.take_unreadable(row.position()),
        }
    }

    fn take_write(&mut self, write: &RowWrite) {
        for listener in self.listeners.get(write.table).into_iter().flatten() {
            let Listener {
                collection,
                watch,
                table,
            } = *listener;
            // freshet's own writes queue their keys, but not the other documents that include them.
            let is_included = matches!(watch.target, Target::JoinValues { .. });
            if !is_included && self.silenced.iter().any(|name| name == collection) {
                continue;
            }
            match Effect::of(write, watch, table) {
                Ok(effect) => self.found.add(collection, watch, write, effect),
                // That is a problem until it is mended, and mending it makes one gap for all.
                Err(_) if table.fault(watch).is_some() => {}
                Err(_) => self.found.add_gap(collection, || {
                    format!(
                        "the log does not say which row of {} was written",
                        table.name
                    )
                }),
            }
        }
    }

    /// For a table that an earlier pass knew, the catalog has shown it already.
    fn take_truncate(&mut self, tables: &[&str]) {
        for name in tables {
            for listener in self.listeners.get(name).into_iter().flatten() {
                let member = listener.watch.members.get(&listener.table.oid);
                if member.is_none() {
                    self.found
                        .add_gap(listener.collection, || format!("{name} was truncated"));
                }
            }
        }
    }

    /// The line itself may hold sensitive text, so only its position is told.
    fn take_unreadable(&mut self, position: i64) {
        for capture in self.captures {
            self.found.add_gap(&capture.collection, || {
                format!("the line at byte {position} of the log cannot be read")
            });
        }
    }
}
