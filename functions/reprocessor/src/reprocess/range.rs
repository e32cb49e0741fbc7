//! Carries out the plan for one range, and stamps it. It touches Postgres, the search engine and
//! the queues.

use std::mem::take;

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::indices::compare::{CHUNK, IndexComparer};
use freshet_shared::indices::stamps::{self, BuildInputs, PendingStamp};
use freshet_shared::indices::{Index, IndexClients};
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{RangeOutcome, Run};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Queues;
use freshet_shared::source::{Checksums, ReadCursor, Reader};

use super::params::Params;
use super::plan::{Planner, RangePlan, Redo};
use super::write::{Digests, OtherStamps, Writer};
use crate::read_back::{Comparison, ReadBack};

pub(super) struct RangeWorker<'a> {
    pub clients: &'a IndexClients<'a>,
    pub queues: &'a Queues,
    /// For freshet's own tables. Each statement commits by itself.
    pub ledger: &'a Session,
    pub run: &'a Run,
    pub params: &'a Params,
    pub index: &'a Index,
    pub keys: &'a KeyRange,
}

/// How much of the range has been brought up to date.
struct Redone {
    checksums: Checksums,
    stopped_after: Option<String>,
}

impl RangeWorker<'_> {
    pub async fn work(&self, reader: &mut Reader) -> Result<RangeOutcome> {
        let inputs = BuildInputs::new(&reader.source, &self.params.pin);
        let stamp = stamps::find(self.ledger, self.index.id, self.keys)
            .await?
            .filter(|stamp| stamp.range == *self.keys);
        let planner = Planner {
            reader,
            params: self.params,
            inputs: &inputs,
            range_rows: self.clients.settings.range_rows,
        };

        let mut outcome = match planner.plan(self.keys, stamp).await? {
            RangePlan::Cut(cuts) => return Ok(RangeOutcome::Cut(cuts)),
            RangePlan::LeaveUnstamped => counted_as("ranges_left_unstamped", 0),
            RangePlan::Current { rows } => counted_as("ranges_current", rows),
            RangePlan::StampAhead { stamp, rows } => {
                if !self.run.dry_run {
                    // Nobody can vouch for features that were never stored.
                    let vouched = BuildInputs {
                        text_features: stamp.recipe.text_features.clone(),
                        ..inputs
                    };
                    stamps::mark_current(self.ledger, &stamp, &vouched).await?;
                }
                counted_as("ranges_stamped_ahead", rows)
            }
            RangePlan::Redo(redo) => self.redo(reader, &inputs, redo).await?,
        };
        if let RangeOutcome::Done { counts, .. } = &mut outcome
            && !reader.source.key.orders_like_the_engine()
            && !self.params.options.stamp_ahead
        {
            counts.merge(&self.delete_orphaned(reader).await?);
        }
        Ok(outcome)
    }

    async fn redo(
        &self,
        reader: &mut Reader,
        inputs: &BuildInputs,
        mut redo: Redo,
    ) -> Result<RangeOutcome> {
        let mut pending = None;
        if self.will_cover_the_whole_range(&redo) {
            let begun = PendingStamp::begin(self.ledger, self.index.id, self.keys, inputs).await?;
            if redo.unchanged.is_some() && begun.replaced != redo.stamp {
                redo.distrust_the_stamp();
            }
            pending = Some(begun);
        }

        let mut writer = self.writer(if pending.is_some() {
            OtherStamps::Keep
        } else {
            OtherStamps::Void
        });
        writer
            .counts
            .add(&format!("ranges_outdated_by_{}", redo.outdated.reason), 1);
        let redone = match (&redo.only_keys, redo.unchanged) {
            (Some(keys), Some(checksums)) => {
                self.redo_some_keys(&mut writer, reader, keys, checksums)
                    .await?
            }
            _ => {
                self.redo_every_row(&mut writer, reader, &redo, pending.as_ref())
                    .await?
            }
        };
        writer.flush_invalidations().await?;

        if let Some(pending) = pending
            && !writer.rows_changed
        {
            let covered = self.keys.up_to(redone.stopped_after.as_deref());
            pending
                .finish_with(self.ledger, &covered, inputs, redone.checksums)
                .await?;
        }
        Ok(RangeOutcome::Done {
            rows: redone.checksums.whole.rows,
            counts: writer.counts,
            stopped_after: redone.stopped_after,
        })
    }

    /// Only then may it be stamped. A range that `--after` or `--through` has cut short is part of
    /// a larger stamp.
    fn will_cover_the_whole_range(&self, redo: &Redo) -> bool {
        let options = &self.params.options;
        let starts_at_the_limit =
            options.keys.after.is_some() && self.keys.after == options.keys.after;
        let ends_at_the_limit =
            options.keys.through.is_some() && self.keys.through == options.keys.through;
        let is_cut_short = redo.stamp.is_none() && (starts_at_the_limit || ends_at_the_limit);
        !self.run.dry_run && !is_cut_short && options.provider.is_none()
    }

    async fn redo_some_keys(
        &self,
        writer: &mut Writer<'_>,
        reader: &mut Reader,
        keys: &[String],
        checksums: Checksums,
    ) -> Result<Redone> {
        writer.counts.add("ranges_by_fast_path", 1);
        writer.counts.add("rows_fetched", keys.len());
        writer.rewrite_differing(reader, keys, None).await?;
        if !keys.is_empty() && reader.checksum(self.keys).await? != checksums.whole {
            writer.rows_changed = true;
        }
        Ok(Redone {
            checksums,
            stopped_after: None,
        })
    }

    /// Reads every row, to compare its document, to store its features, or both.
    async fn redo_every_row(
        &self,
        writer: &mut Writer<'_>,
        reader: &mut Reader,
        redo: &Redo,
        pending: Option<&PendingStamp>,
    ) -> Result<Redone> {
        let IndexClients {
            postgres, engine, ..
        } = self.clients;
        let options = &self.params.options;
        let provider = options.provider.as_deref();
        let comparison = if options.force {
            Comparison::WholeDocument
        } else {
            Comparison::Digest
        };
        let read_back = ReadBack {
            engine,
            index: self.index,
            comparison,
            provider,
        };
        let features_stamp = pending.filter(|_| redo.outdated.text_features());
        if features_stamp.is_some() {
            reader
                .kept_fields
                .clone_from(&reader.source.collection.text_features);
        }
        engine.refresh(&self.index.name).await?;

        let mut cursor = ReadCursor {
            provider,
            ..ReadCursor::range(self.keys)
        };
        let mut checksums = Checksums::default();
        let mut refused_rows = Vec::new();
        // Gathered over pages, since each write costs the engine a sync to disk.
        let mut doubtful = Vec::new();
        let mut digests = Digests::new();
        while let Some(mut page) = reader.next(&mut cursor).await? {
            refused_rows.append(&mut page.refused);
            checksums.add(&page);
            writer.counts.add("rows_fetched", page.entries.len());
            if let Some(stamp) = features_stamp
                && !reader.kept_fields.is_empty()
            {
                writer.counts.add(
                    "simhashes_computed",
                    stamp.add_features(postgres, &page).await?,
                );
            }
            if redo.outdated.documents() {
                let keys = read_back.keys_to_compare(&reader.source, &page).await?;
                let entries = page
                    .entries
                    .iter()
                    .filter(|entry| keys.binary_search(&entry.key).is_ok());
                digests.extend(entries.map(|entry| (entry.key.clone(), entry.digest)));
                doubtful.extend(keys);
            }
            if doubtful.len() >= CHUNK {
                writer
                    .rewrite_differing(reader, &take(&mut doubtful), Some(&take(&mut digests)))
                    .await?;
            }
            if postgres.deadline().should_wind_down() {
                break;
            }
        }
        writer
            .rewrite_differing(reader, &doubtful, Some(&digests))
            .await?;
        writer.record_refused_rows(&refused_rows).await?;
        if let Some(stamp) = features_stamp {
            stamp.delete_older_features(self.ledger).await?;
        }

        // What was left as it is belongs to the rows that the old stamp saw.
        let has_features = !reader.source.collection.text_features.is_empty();
        let left_something =
            !redo.outdated.documents() || (has_features && !redo.outdated.text_features());
        let rows_are_as_stamped = redo
            .unchanged
            .is_some_and(|stamped| stamped.whole == checksums.whole);
        writer.rows_changed |= left_something && !rows_are_as_stamped;
        Ok(Redone {
            checksums,
            stopped_after: cursor.stopped_after(),
        })
    }

    /// Where the engine orders keys differently, the document of a row that another range has lost
    /// may lie in this range's part of the index.
    async fn delete_orphaned(&self, reader: &mut Reader) -> Result<Counts> {
        let orphaned = IndexComparer::new(&self.clients.engine, self.index)
            .orphaned_ids(reader, self.run, self.keys)
            .await?;
        let mut writer = self.writer(OtherStamps::Keep);
        writer
            .rewrite_differing(reader, &orphaned, Some(&Digests::new()))
            .await?;
        writer.flush_invalidations().await?;
        Ok(writer.counts)
    }

    fn writer(&self, other_stamps: OtherStamps) -> Writer<'_> {
        Writer::new(
            self.clients,
            self.queues,
            self.run,
            self.index,
            other_stamps,
            self.params.purges,
        )
    }
}

fn counted_as(name: &str, rows: i64) -> RangeOutcome {
    let mut counts = Counts::default();
    counts.add(name, 1);
    RangeOutcome::Done {
        rows,
        counts,
        stopped_after: None,
    }
}
