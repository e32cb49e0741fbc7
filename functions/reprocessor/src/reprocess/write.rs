//! Writes the documents that differ, and owes the cache chain those whose visibility changed.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::indices::compare::{self, Difference};
use freshet_shared::indices::{Index, ownership, record_refusals, stamps, take_version};
use freshet_shared::ledger::Run;
use freshet_shared::message::{Message, Queue};
use freshet_shared::refusal::Refusal;
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::search::{Batch, Pace};
use freshet_shared::source::Reader;
use freshet_shared::store::refusals;

pub(super) type Digests = HashMap<String, u64>;

pub(super) struct Writer<'a> {
    pub call: &'a Call,
    pub run: &'a Run,
    pub index: &'a Index,
    /// Its rows of `owed_invalidations`.
    owed: Vec<i64>,
    pub counts: Counts,
    is_stamping: bool,
    /// A row changed between two reads, so the checksum no longer stands for what the index holds.
    pub saw_rows_move: bool,
}

impl<'a> Writer<'a> {
    pub fn new(call: &'a Call, run: &'a Run, index: &'a Index, is_stamping: bool) -> Self {
        Self { call, run, index, owed: Vec::new(), counts: Counts::default(), is_stamping, saw_rows_move: false }
    }

    /// Makes the writes searchable, then sends the works whose visibility changed down the cache chain.
    pub async fn pay_owed(&self) -> Result<()> {
        if self.owed.is_empty() {
            return Ok(());
        }
        self.call.engine()?.refresh(&self.index.name).await?;
        let session = self.call.session().await?;
        let sql = "SELECT identifiers FROM freshet.owed_invalidations WHERE id = ANY ($1)";
        let owed: Vec<Vec<String>> = session.column(sql, &[&self.owed]).await?;
        self.call.invalidate(&self.run.collection, &owed.concat(), false).await?;
        session.execute("DELETE FROM freshet.owed_invalidations WHERE id = ANY ($1)", &[&self.owed]).await.map(drop)
    }

    /// Counts and records the rows that the reader refused.
    pub async fn record_refused_rows(&mut self, refused: &[Refusal]) -> Result<()> {
        for refusal in refused {
            self.counts.add(if refusal.is_indexed { "repeated_keys" } else { "refused" }, 1);
        }
        if self.run.dry_run {
            return Ok(());
        }
        refusals::replace(&self.call.session().await?, self.index.id, &[], refused).await
    }

    /// Reads the suspects again under a version of their own. With `first_read`, the digests that the range's own read
    /// gave them, works that it lacks are left to their own range.
    pub async fn mend(&mut self, reader: &mut Reader, suspects: &[String], first_read: Option<&Digests>) -> Result<()> {
        let (call, index) = (self.call, self.index);
        for keys in suspects.chunks(compare::CHUNK) {
            let session = call.session().await?;
            let version = take_version(&session).await?;
            if !self.run.is_running(&session).await? {
                return Err(refused!("the run has ended"));
            }
            let mut differences = compare::differences(call, index, reader, keys).await?;
            if let Some(digests) = first_read {
                differences
                    .retain(|difference| difference.wanted.is_none() || digests.contains_key(difference.key.as_str()));
                let as_first_read = |difference: &Difference| {
                    difference.wanted.as_ref().map(|wanted| &wanted.1) == digests.get(difference.key.as_str())
                };
                self.saw_rows_move |= !differences.iter().all(as_first_read);
            }
            let deletes = differences.iter().filter(|difference| difference.wanted.is_none()).count();
            self.counts.add("documents_deleted", deletes);
            self.counts.add("documents_written", differences.len() - deletes);
            if self.run.dry_run || differences.is_empty() {
                continue;
            }

            ownership::require_writable(call, &reader.source.collection, index).await?;
            // Owed first: after a crash, a document that is already right would no longer show that it changed.
            let visible = differences.iter().filter(|difference| difference.changes_visibility);
            let identifiers: Vec<&str> = visible.filter_map(|difference| difference.identifier.as_deref()).collect();
            let keys: Vec<_> = differences.iter().map(|difference| difference.key.clone()).collect();
            let owe = "INSERT INTO freshet.owed_invalidations (collection, source, keys, identifiers)
                       VALUES ($1, $2::regclass, $3, $4) RETURNING id";
            self.owed.push(
                session.value(owe, &[&self.run.collection, &reader.source.table.oid, &keys, &identifiers]).await?,
            );

            let mut batch = Batch::new(version);
            for Difference { key, wanted, .. } in &differences {
                match wanted {
                    Some((document, _)) => batch.index(key, document),
                    None => batch.delete(key),
                }
            }
            let written = call.engine()?.write(&index.write_alias(), batch, Pace::Load, call.time_left()).await?;
            ensure!(!written.index_is_gone, "{} or its write alias was removed just now", index.name);
            if !written.refused.is_empty() {
                compare::check_mapping(call, index, &reader.source).await?;
            }
            record_refusals(call, &session, index, Some(version), &keys, &written).await?;
            if !written.refused.is_empty() {
                self.counts.add("refused", written.refused.len());
            }
            if !self.is_stamping {
                stamps::void(&session, index.id, &reader.source.key, &keys).await?;
            }
            if !self.run.is_running(&session).await? {
                // A newer run, with newer rules, may have passed these works before this write landed.
                let change = Change { collection: &self.run.collection, lane: Lane::Edits, purge: true };
                change.queue_keys(&session, reader.source.table.oid, &keys).await?;
            }
        }
        Ok(())
    }
}

/// Turns what killed workers left into queued changes. Their writes may or may not have landed, or may land yet.
pub(super) async fn queue_leftovers(call: &Call, collection: &str) -> Result<()> {
    let sql = "WITH left_over AS (DELETE FROM freshet.owed_invalidations WHERE collection = $1 RETURNING *)
               INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
               SELECT collection, $2, identifiers <> '{}', source, keys, identifiers FROM left_over";
    if call.session().await?.execute(sql, &[&collection, &(Lane::Edits as i16)]).await? == 0 {
        return Ok(());
    }
    call.send(Queue::Changes, Message::Drain { urgent: false }).await
}
