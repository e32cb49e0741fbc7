//! Compares one range, and records what differs. It reads the engine, and writes only to Postgres.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::indices::compare::{CHUNK, Difference, IndexComparer};
use freshet_shared::indices::{Index, IndexClients};
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{RangeOutcome, Run};
use freshet_shared::message::VerifyOptions;
use freshet_shared::refusal::Refusal;
use freshet_shared::source::{ReadCursor, Reader};
use freshet_shared::store::changes::{Caches, ChangeQueue, ChangedRows, Lane};
use freshet_shared::store::refusals;

use crate::read_back::{Comparison, ReadBack};
use crate::store::{self, Finding};

pub(super) const MISSING: &str = "missing";
pub(super) const STALE: &str = "stale";
pub(super) const ORPHANED: &str = "orphaned";

pub(super) struct RangeVerifier<'a> {
    pub clients: &'a IndexClients<'a>,
    pub run: &'a Run,
    pub index: &'a Index,
    /// The OID of the index's table.
    pub table: u32,
}

impl RangeVerifier<'_> {
    pub async fn verify(&self, reader: &mut Reader, range: &KeyRange) -> Result<RangeOutcome> {
        let engine = &self.clients.engine;
        let comparer = IndexComparer::new(engine, self.index);
        let read_back = ReadBack {
            engine,
            index: self.index,
            comparison: Comparison::WholeDocument,
            provider: None,
        };
        let mut orphaned = Vec::new();
        if !reader.source.key.orders_like_the_engine() {
            orphaned = comparer.orphaned_ids(reader, self.run, range).await?;
        }

        let mut cursor = ReadCursor::range(range);
        let mut rows = 0;
        while let Some(page) = reader.next(&mut cursor).await? {
            rows += page.checksum.rows;
            let mut keys = read_back.keys_to_compare(&reader.source, &page).await?;
            keys.append(&mut orphaned);
            self.record_refused_rows(&page.refused).await?;
            for keys in keys.chunks(CHUNK) {
                self.record(comparer.unexplained(reader, keys).await?)
                    .await?;
            }
            if self.clients.postgres.deadline().should_wind_down() {
                break;
            }
        }
        let mut counts = Counts::default();
        counts.add("rows", rows);
        Ok(RangeOutcome::Done {
            rows,
            counts,
            stopped_after: cursor.stopped_after(),
        })
    }

    /// A row that Postgres cannot read is missing from the index, like one that the engine refuses.
    async fn record_refused_rows(&self, refused: &[Refusal]) -> Result<()> {
        if refused.is_empty() {
            return Ok(());
        }
        let session = self.clients.postgres.session().await?;
        refusals::replace(&session, self.index.id, &[], refused).await?;
        let unreadable = refused.iter().filter(|refusal| !refusal.is_indexed);
        let mut keys: Vec<String> = unreadable.map(|refusal| refusal.key.clone()).collect();
        let waiting = ChangeQueue::of(&self.run.collection)
            .waiting_keys(&session, self.table, &keys, &[])
            .await?;
        keys.retain(|key| !waiting.contains(key));
        let findings: Vec<Finding> = keys
            .into_iter()
            .map(|key| Finding {
                problem: MISSING.into(),
                key,
                identifier: None,
            })
            .collect();
        store::add_findings(&session, self.run.id, &findings).await
    }

    /// A repair is a queued change like any other, so it voids its stamp and empties the caches.
    async fn record(&self, differences: Vec<Difference>) -> Result<()> {
        let findings: Vec<Finding> = differences.into_iter().map(finding_of).collect();
        let transaction = self.clients.postgres.begin_short().await?;
        store::add_findings(&transaction, self.run.id, &findings).await?;
        if self.run.params::<VerifyOptions>()?.repair && !findings.is_empty() {
            let keys: Vec<_> = findings.iter().map(|finding| finding.key.clone()).collect();
            let identifiers: Vec<_> = findings
                .into_iter()
                .filter_map(|finding| finding.identifier)
                .collect();
            let rows = ChangedRows {
                table: Some(self.table),
                keys: &keys,
                identifiers: &identifiers,
            };
            ChangeQueue::of(&self.run.collection)
                .add(&transaction, Lane::Edits, Caches::Purge, rows)
                .await?;
        }
        transaction.commit().await
    }
}

fn finding_of(difference: Difference) -> Finding {
    let problem = match difference.wanted {
        None => ORPHANED,
        Some(_) if difference.is_stored => STALE,
        Some(_) => MISSING,
    };
    Finding {
        problem: problem.into(),
        key: difference.key,
        identifier: difference.identifier,
    }
}
