//! Streams one range into the index. A page is one read, one version and one bulk request.

use anyhow::{Context, Result, ensure};
use freshet_shared::counts::Counts;
use freshet_shared::indices::stamps::{Draft, Recipe};
use freshet_shared::indices::{Index, record_refusals_with, take_version};
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Outcome, Run};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::search::{Batch, Pace, Written};
use freshet_shared::source::{Checksums, Reader, Selection};
use tokio::task::JoinSet;

pub(super) async fn load(
    call: &Call,
    session: &Session,
    run: &Run,
    index: &Index,
    reader: &mut Reader,
    range: &KeyRange,
) -> Result<Outcome> {
    let recipe = Recipe::new(&reader.source, index.pin.as_ref().context("an index of ours has a pin")?);
    let draft = Draft::begin(session, index.id, range, &recipe).await?;
    reader.kept_fields.clone_from(&reader.source.collection.text_features);

    // Enough to keep the engine's window full while the next page is read, and no more.
    let most_sending =
        call.settings.bulk.max_in_flight.div_ceil(if call.is_deployed() { 1 } else { call.settings.workers });
    let (mut sending, mut written) = (JoinSet::new(), Written::default());
    let (mut selection, mut checksums, mut counts) = (Selection::range(range), Checksums::default(), Counts::default());
    let mut refused_rows = Vec::new();
    let mut version = take_version(session).await?;
    while let Some(mut page) = reader.next(&mut selection).await? {
        checksums.add(&page);
        counts.add("values_left_out", page.values_left_out);
        counts.add("sensitive", page.entries.iter().filter(|entry| entry.sensitivity.any).count());
        let repeated = page.refused.iter().filter(|refusal| refusal.is_indexed).count();
        if repeated > 0 {
            counts.add("repeated_keys", repeated);
        }
        refused_rows.append(&mut page.refused);
        draft.add_features(call, &page).await?;

        let mut batch = Batch::new(version);
        batch.reserve(page.entries.len(), page.bytes());
        page.entries.iter().for_each(|entry| batch.index(&entry.key, page.document(entry)));
        drop(page);
        if sending.len() >= most_sending
            && let Some(sent) = sending.join_next().await
        {
            written.add(sent??);
        }
        if !run.is_running(session).await? {
            return Ok(Outcome::Abandoned);
        }
        let (engine, alias, time_left) = (call.engine()?, index.write_alias(), call.time_left());
        sending.spawn(async move { engine.write(&alias, batch, Pace::Load, time_left).await });
        if selection.is_exhausted || written.index_is_gone || call.should_wind_down() {
            break;
        }
        version = take_version(session).await?;
    }
    while let Some(sent) = sending.join_next().await {
        written.add(sent??);
    }
    // The next attempt at the range finds out which of the two it was, and puts an alias back.
    ensure!(!written.index_is_gone, "{} or its write alias was removed while it was being built", index.name);
    record_refusals_with(call, session, index, None, &[], &written, refused_rows).await?;
    draft.delete_older_features(session).await?;

    let stopped_after = selection.stopped_after();
    draft.finish_with(session, &range.up_to(stopped_after.as_deref()), &recipe, checksums).await?;
    Ok(Outcome::Done { rows: checksums.whole.rows, counts, stopped_after })
}
