//! Streams one range from Postgres into the index. A page is one version, one read and one bulk
//! request. It touches Postgres and the search engine.

use anyhow::{Context, Result, ensure};
use freshet_shared::counts::Counts;
use freshet_shared::document::version::Version;
use freshet_shared::indices::stamps::{BuildInputs, PendingStamp};
use freshet_shared::indices::{Index, IndexClients, IndexWriter, take_version};
use freshet_shared::internal::stored_vectors::VectorUses;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{RangeOutcome, Run};
use freshet_shared::postgres::Session;
use freshet_shared::search::{Batch, WriteMode, Written};
use freshet_shared::source::{Checksums, Page, ReadCursor, Reader};
use tokio::task::JoinSet;

pub(super) struct Loader<'a> {
    pub clients: &'a IndexClients<'a>,
    /// For freshet's own tables. Each statement commits by itself.
    pub ledger: &'a Session,
    pub run: &'a Run,
    pub index: &'a Index,
    /// How many bulk requests may be on their way while the next page is read.
    pub most_in_flight: usize,
}

impl Loader<'_> {
    pub async fn load(&self, reader: &mut Reader, range: &KeyRange) -> Result<RangeOutcome> {
        let Self {
            clients,
            ledger,
            run,
            index,
            ..
        } = *self;
        let deadline = clients.postgres.deadline();
        let inputs = BuildInputs::new(
            &reader.source,
            index.pin.as_ref().context("an index of ours has a pin")?,
        );
        let stamp = PendingStamp::begin(ledger, index.id, range, &inputs).await?;
        reader
            .kept_fields
            .clone_from(&reader.source.collection.text_features);

        let mut cursor = ReadCursor::range(range);
        let mut requests = Requests::default();
        let mut checksums = Checksums::default();
        let mut counts = Counts::default();
        let mut refused_rows = Vec::new();
        loop {
            let version = take_version(ledger).await?;
            let Some(mut page) = reader.next(&mut cursor).await? else {
                break;
            };
            checksums.add(&page);
            count_page(&mut counts, &page);
            refused_rows.append(&mut page.refused);
            stamp.add_features(&clients.postgres, &page).await?;
            let mut uses = VectorUses::of(reader);
            uses.add_page(&page);

            let batch = batch_of(page, version);

            requests.wait_until_fewer_than(self.most_in_flight).await?;
            if !run.is_running(ledger).await? {
                return Ok(RangeOutcome::Abandoned);
            }
            let engine = clients.engine.clone();
            let alias = index.write_alias();
            let (postgres, index_id) = (clients.postgres.clone(), index.id);
            requests.in_flight.spawn(async move {
                let written = engine
                    .write(&alias, batch, WriteMode::Load, deadline.time_left())
                    .await?;
                if !uses.is_empty() {
                    uses.record(&postgres.session().await?, index_id, version)
                        .await?;
                }
                Ok(written)
            });
            if cursor.is_exhausted || requests.written.index_is_gone || deadline.should_wind_down()
            {
                break;
            }
        }
        requests.wait_until_fewer_than(1).await?;
        // The next attempt at the range finds out which of the two it was, and puts an alias back.
        ensure!(
            !requests.written.index_is_gone,
            "{} or its write alias was removed while it was being built",
            index.name
        );

        IndexWriter::new(clients, index)
            .record_refusals(ledger, &[], &requests.written, refused_rows)
            .await?;
        stamp.delete_older_features(ledger).await?;
        let stopped_after = cursor.stopped_after();
        stamp
            .finish_with(
                ledger,
                &range.up_to(stopped_after.as_deref()),
                &inputs,
                checksums,
            )
            .await?;
        Ok(RangeOutcome::Done {
            rows: checksums.whole.rows,
            counts,
            stopped_after,
        })
    }
}

/// The bulk requests of one range. Dropping it abandons those that are in flight.
#[derive(Default)]
struct Requests {
    in_flight: JoinSet<Result<Written>>,
    /// The sum of those that have been answered.
    written: Written,
}

impl Requests {
    async fn wait_until_fewer_than(&mut self, limit: usize) -> Result<()> {
        while self.in_flight.len() >= limit
            && let Some(joined) = self.in_flight.join_next().await
        {
            self.written.add(joined??);
        }
        Ok(())
    }
}

fn count_page(counts: &mut Counts, page: &Page) {
    counts.add("values_left_out", page.values_left_out);
    counts.add(
        "sensitive",
        page.entries
            .iter()
            .filter(|entry| entry.sensitivity.any)
            .count(),
    );
    let repeated = page
        .refused
        .iter()
        .filter(|refusal| refusal.is_indexed)
        .count();
    if repeated > 0 {
        counts.add("repeated_keys", repeated);
    }
}

/// It takes the page, so that its memory is free before the request waits for its turn.
fn batch_of(page: Page, version: Version) -> Batch {
    let mut batch = Batch::new(version);
    batch.reserve(page.entries.len(), page.bytes());
    for entry in &page.entries {
        batch.index(&entry.key, page.document(entry));
    }
    batch
}
