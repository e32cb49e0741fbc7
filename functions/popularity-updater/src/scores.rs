//! Writes the scores that changed, in short transactions that pass over locked rows and come back
//! to them. Each transaction also queues its rows for the index. It touches only Postgres.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{RangeOutcome, Run};
use freshet_shared::postgres::Transaction;
use freshet_shared::source::plan;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use tokio::try_join;

use crate::catalog::Catalog;
use crate::params::Params;
use crate::report::RowOutcome;
use crate::statements::{ScannedRows, Statements};
use crate::store;
use crate::write_order::{StaleRow, interleave_by_page};

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A scan ends at these, so that its pages are still in memory when their rows are written.
const SCAN_PAGES: usize = 8000;
const SCAN_ROWS: usize = 100_000;
/// A dead version can be cleared only when every older transaction has ended, those of other
/// workers too. So one turn of all pages must take several transactions.
const TRANSACTION_ROWS: usize = 2000;

pub(crate) struct Scorer<'a> {
    pub catalog: &'a Catalog<'a>,
    pub ledger: &'a Transaction,
    pub run: &'a Run,
    pub params: &'a Params,
}

/// The stale rows at the start of a range.
#[derive(Default)]
struct ScoreScan {
    stale: Vec<StaleRow>,
    /// The last key that was read, unless the whole range was.
    stopped_after: Option<String>,
}

impl Scorer<'_> {
    pub async fn score_range(&self, range: &KeyRange) -> Result<RangeOutcome> {
        let mut rest = range.clone();
        let mut counts = Counts::default();
        let mut skipped = Vec::new();
        let stopped_after = loop {
            if !self.run.is_running(self.ledger).await? {
                return Ok(RangeOutcome::Abandoned);
            }
            let scan = self.scan_start_of(&rest, &mut counts).await?;
            if self.params.options.dry_run {
                RowOutcome::Changed.add_rows(&mut counts, &scan.stale);
            } else {
                let Some(unwritten) = self.write_in_turns(scan.stale, &mut counts).await? else {
                    return Ok(RangeOutcome::Abandoned);
                };
                skipped.extend(unwritten);
            }
            if scan.stopped_after.is_none() || self.should_wind_down() {
                break scan.stopped_after;
            }
            rest.after = scan.stopped_after;
        };
        if !skipped.is_empty() {
            self.ledger.start().await?;
            store::add_skips(
                self.ledger,
                self.run.id,
                &range.up_to(stopped_after.as_deref()),
                &keys_of(skipped),
            )
            .await?;
        }
        Ok(RangeOutcome::Done {
            rows: RowOutcome::rows(&counts),
            counts,
            stopped_after,
        })
    }

    /// Their holder may roll back, or may not score them, so skipped rows are tried until the
    /// patience runs out.
    pub async fn retry_skipped(&self, range: &KeyRange) -> Result<RangeOutcome> {
        let mut keys = store::skipped_keys(self.ledger, self.run.id, range).await?;
        let give_up_at = self.run.phase_started_at
            + Duration::from_secs(self.catalog.settings.lock_patience_seconds);
        let mut counts = Counts::default();
        loop {
            let mut still_locked = Vec::new();
            for keys in keys.chunks(self.transaction_rows()?) {
                let mut stale = Vec::new();
                for scanned in self.statements().scan_keys(keys).await? {
                    count_unchanged(&mut counts, &scanned);
                    stale.extend(scanned.stale);
                }
                if !stale.is_empty() {
                    still_locked.extend(self.write(&stale, &mut counts).await?);
                }
            }
            if still_locked.is_empty()
                || chrono::Utc::now() >= give_up_at
                || self.should_wind_down()
            {
                RowOutcome::Skipped.add_rows(&mut counts, &still_locked);
                return Ok(RangeOutcome::Done {
                    rows: RowOutcome::rows(&counts),
                    counts,
                    stopped_after: None,
                });
            }
            keys = keys_of(still_locked);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Reads a batch at a time, and counts the rows that need no write.
    async fn scan_start_of(&self, range: &KeyRange, counts: &mut Counts) -> Result<ScoreScan> {
        let Catalog {
            table,
            key,
            settings,
            sees_places,
            ..
        } = self.catalog;
        let mut rest = range.clone();
        let mut scan = ScoreScan::default();
        let mut pages = HashSet::new();
        loop {
            scan.stopped_after = plan::key_after_rows(
                &self.catalog.session().await?,
                table,
                key,
                &rest,
                settings.batch_rows,
            )
            .await?;
            for scanned in self
                .statements()
                .scan_range(&rest.up_to(scan.stopped_after.as_deref()))
                .await?
            {
                count_unchanged(counts, &scanned);
                RowOutcome::Unreadable.add(counts, &scanned.provider, scanned.unreadable);
                pages.extend(scanned.stale.iter().map(|row| row.page));
                scan.stale.extend(scanned.stale);
            }
            let is_full =
                !sees_places || pages.len() >= SCAN_PAGES || scan.stale.len() >= SCAN_ROWS;
            if scan.stopped_after.is_none() || is_full || self.should_wind_down() {
                return Ok(scan);
            }
            rest.after.clone_from(&scan.stopped_after);
        }
    }

    /// Returns the rows that it did not write, or `None` if the run has ended.
    async fn write_in_turns(
        &self,
        stale: Vec<StaleRow>,
        counts: &mut Counts,
    ) -> Result<Option<Vec<StaleRow>>> {
        let mut unwritten = Vec::new();
        for (position, rows) in interleave_by_page(stale)
            .chunks(self.transaction_rows()?)
            .enumerate()
        {
            if position > 0 && self.should_wind_down() {
                unwritten.extend_from_slice(rows);
                continue;
            }
            let (is_running, left) =
                try_join!(self.run.is_running(self.ledger), self.write(rows, counts))?;
            if !is_running {
                return Ok(None);
            }
            unwritten.extend(left);
        }
        Ok(Some(unwritten))
    }

    /// Returns the rows that it did not write: those held by another, and those that have changed
    /// since the scan.
    async fn write(&self, rows: &[StaleRow], counts: &mut Counts) -> Result<Vec<StaleRow>> {
        let keys: Vec<&str> = rows.iter().map(|row| row.key.as_str()).collect();
        let written_keys = self
            .catalog
            .postgres
            .retry_while_locked(|| self.write_and_queue(&keys))
            .await?;
        let written_keys: HashSet<&str> = written_keys.iter().map(String::as_str).collect();
        let (written, unwritten): (Vec<&StaleRow>, Vec<&StaleRow>) = rows
            .iter()
            .partition(|row| written_keys.contains(row.key.as_str()));
        RowOutcome::Changed.add_rows(counts, written);
        Ok(unwritten.into_iter().cloned().collect())
    }

    /// One transaction. It passes over locked rows and gives way to a locked table, so it can be in
    /// no deadlock.
    async fn write_and_queue(&self, keys: &[&str]) -> Result<Vec<String>> {
        let catalog = self.catalog;
        let transaction = catalog.begin().await?;
        if catalog.indexed_table.is_some() {
            ChangeCapture::of(catalog.collection)
                .silence(&transaction)
                .await?;
        }
        let written = self.statements().write_scores(&transaction, keys).await?;
        let queue = ChangeQueue::of(&catalog.collection.name);
        match catalog.indexed_table {
            Some(_) if catalog.is_keyed_by_identifier => {
                queue
                    .add_identifiers(&transaction, Lane::Bulk, Caches::Keep, &written)
                    .await?
            }
            Some(table) => {
                queue
                    .add_keys(&transaction, Lane::Bulk, Caches::Keep, table, &written)
                    .await?
            }
            None => {}
        }
        transaction.commit().await?;
        Ok(written)
    }

    fn statements(&self) -> Statements<'_> {
        Statements {
            catalog: self.catalog,
            params: self.params,
        }
    }

    fn should_wind_down(&self) -> bool {
        self.catalog.postgres.deadline().should_wind_down()
    }

    fn transaction_rows(&self) -> Result<usize> {
        Ok(TRANSACTION_ROWS.min(self.catalog.settings.batch_rows.try_into()?))
    }
}

fn count_unchanged(counts: &mut Counts, scanned: &ScannedRows) {
    RowOutcome::Unchanged.add(
        counts,
        &scanned.provider,
        scanned.rows - scanned.stale.len() as i64,
    );
}

fn keys_of(rows: Vec<StaleRow>) -> Vec<String> {
    rows.into_iter().map(|row| row.key).collect()
}
