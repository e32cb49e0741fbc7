//! One range: pass over it, stamp it ahead, take the fast path, or read it in full.

use std::mem::take;

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::document::version::Feature;
use freshet_shared::indices::stamps::{self, Draft, Recipe, Stamp};
use freshet_shared::indices::{Index, compare};
use freshet_shared::ledger::{Outcome, Range, Run};
use freshet_shared::postgres::Transaction;
use freshet_shared::runtime::Call;
use freshet_shared::source::{Checksums, Reader, Selection, Source, plan};

use super::outdated::Outdated;
use super::write::{Digests, Writer};
use super::{Params, fast_path, refuse_newer};
use crate::suspects::{Depth, suspects};

pub(super) async fn work(call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome> {
    let (index, params) = (Index::of_run(transaction, run).await?, run.params::<Params>()?);
    let mut reader = index.reader(call, call.settings.collection(&run.collection)?, Some(&params.pin)).await?;
    let mut outcome = work_with(call, transaction, run, range, &index, &params, &mut reader).await?;
    // With such keys, the document of a row that another range lost may lie in this range's part of the index.
    if let Outcome::Done { counts, .. } = &mut outcome
        && !reader.source.key.orders_like_the_engine()
        && !params.options.stamp_ahead
    {
        let strays = compare::strays(call, run, &index, &reader, &range.keys).await?;
        let mut writer = Writer::new(call, run, &index, true);
        writer.mend(&mut reader, &strays, Some(&Digests::new())).await?;
        writer.pay_owed().await?;
        counts.merge(&writer.counts);
    }
    reader.close().await?;
    Ok(outcome)
}

async fn work_with(
    call: &Call,
    transaction: &Transaction,
    run: &Run,
    range: &Range,
    index: &Index,
    params: &Params,
    reader: &mut Reader,
) -> Result<Outcome> {
    let (options, keys, recipe) = (&params.options, &range.keys, Recipe::new(&reader.source, &params.pin));
    let stamp = stamps::find(transaction, index.id, keys).await?.filter(|stamp| stamp.range == *keys);
    let (mut outdated, known) = assess(reader, stamp.as_ref(), &recipe, params).await?;
    let done = |name: &str, rows| {
        Ok(Outcome::Done { rows, counts: Counts([(name.to_owned(), 1)].into()), stopped_after: None })
    };
    if outdated.is_nothing() {
        return done("ranges_current", known.map_or(0, |checksums| checksums.whole.rows));
    }
    if options.stamp_ahead {
        let Some((stamp, checksums)) = stamp.zip(known) else { return done("ranges_left_unstamped", 0) };
        if !run.dry_run {
            stamps::move_ahead(
                transaction,
                &stamp,
                &Recipe { text_features: stamp.recipe.text_features.clone(), ..recipe },
            )
            .await?;
        }
        return done("ranges_stamped_ahead", checksums.whole.rows);
    }
    let mut shortcut = match stamp.as_ref().filter(|_| outdated.is_only_rules() && options.provider.is_none()) {
        Some(stamp) => fast_path::affected_keys(reader, stamp, &params.pin.fingerprints).await?,
        None => None,
    };
    if shortcut.is_none() {
        let Source { table, key, .. } = &reader.source;
        let cuts = plan::cuts(&reader.transaction, table, key, keys, call.settings.range_rows).await?;
        if !cuts.is_empty() {
            return Ok(Outcome::Cut(cuts));
        }
    }

    let at_edge = |own: &Option<String>, asked: &Option<String>| asked.is_some() && own == asked;
    let is_clipped =
        stamp.is_none() && (at_edge(&keys.after, &options.keys.after) || at_edge(&keys.through, &options.keys.through));
    let mut draft = None;
    if !run.dry_run && !is_clipped && options.provider.is_none() {
        let begun = Draft::begin(&call.session().await?, index.id, keys, &recipe).await?;
        if known.is_some() && begun.replaced != stamp {
            (outdated, shortcut) = (Outdated::everything("other_writes"), None);
        }
        draft = Some(begun);
    }
    let mut writer = Writer::new(call, run, index, draft.is_some());
    writer.counts.add(&format!("ranges_outdated_by_{}", outdated.reason), 1);

    let (checksums, stopped_after) = match shortcut.zip(known) {
        Some((affected, checksums)) => {
            writer.counts.add("ranges_by_fast_path", 1);
            writer.counts.add("rows_fetched", affected.len());
            writer.mend(reader, &affected, None).await?;
            writer.saw_rows_move |= !affected.is_empty() && reader.checksum(keys).await? != checksums.whole;
            (checksums, None)
        }
        None => {
            let features = draft.as_ref().filter(|_| outdated.text_features());
            let mut selection = Selection { provider: options.provider.as_deref(), ..Selection::range(keys) };
            let depth =
                outdated.documents().then_some(if options.force { Depth::WholeDocument } else { Depth::Digest });
            let checksums = full_pass(&mut writer, transaction, reader, &mut selection, depth, features).await?;
            // What was left as it is belongs to the rows that the old stamp saw.
            let left_something =
                !outdated.documents() || !outdated.text_features() && !recipe.text_features.0.is_empty();
            writer.saw_rows_move |= left_something && known.is_none_or(|known| known.whole != checksums.whole);
            (checksums, selection.stopped_after())
        }
    };
    writer.pay_owed().await?;
    if let Some(draft) = draft.filter(|_| !writer.saw_rows_move) {
        draft.finish_with(transaction, &keys.up_to(stopped_after.as_deref()), &recipe, checksums).await?;
    }
    Ok(Outcome::Done { rows: checksums.whole.rows, counts: writer.counts, stopped_after })
}

/// Also returns the stamp's checksums, if the range was found to have them still.
async fn assess(
    reader: &Reader,
    stamp: Option<&Stamp>,
    recipe: &Recipe,
    params: &Params,
) -> Result<(Outdated, Option<Checksums>)> {
    let stamp = match stamp {
        None => return Ok((Outdated::everything("no_stamp"), None)),
        Some(stamp) => refuse_newer(stamp.code_version).map(|()| stamp)?,
    };
    if params.options.force || stamp.void {
        return Ok((Outdated::everything(if stamp.void { "other_writes" } else { "force" }), None));
    }
    let outdated = Outdated::by_stamp(stamp, recipe, Feature::lowest_compatible_version);
    if outdated.documents() && recipe.text_features.0.is_empty() && !params.options.stamp_ahead {
        // Every row is read whatever the checksum says.
        return Ok((outdated, None));
    }
    Ok(match Checksums::parse(&stamp.checksum) {
        Some(stamped) if reader.is_unchanged(&stamp.range, &stamped).await? => (outdated, Some(stamped)),
        _ => (Outdated::everything("rows"), None),
    })
}

/// With a `depth` it mends the documents, and with `features` it loads that stamp's text features again.
async fn full_pass(
    writer: &mut Writer<'_>,
    transaction: &Transaction,
    reader: &mut Reader,
    selection: &mut Selection<'_>,
    depth: Option<Depth>,
    features: Option<&Draft>,
) -> Result<Checksums> {
    let (call, index, mut checksums) = (writer.call, writer.index, Checksums::default());
    if features.is_some() {
        reader.kept_fields.clone_from(&reader.source.collection.text_features);
    }
    call.engine()?.refresh(&index.name).await?;
    // Gathered over pages, since each mend costs the engine a sync to disk.
    let (mut gathered, mut digests) = (Vec::new(), Digests::new());
    let mut refused_rows = Vec::new();
    while let Some(mut page) = reader.next(selection).await? {
        refused_rows.append(&mut page.refused);
        checksums.add(&page);
        writer.counts.add("rows_fetched", page.entries.len());
        if let Some(draft) = features.filter(|_| !reader.kept_fields.is_empty()) {
            writer.counts.add("simhashes_computed", draft.add_features(call, &page).await?);
        }
        if let Some(depth) = depth {
            let keys = suspects(call, index, &reader.source, &page, selection.provider, depth).await?;
            let suspected = page.entries.iter().filter(|entry| keys.binary_search(&entry.key).is_ok());
            digests.extend(suspected.map(|entry| (entry.key.clone(), entry.digest)));
            gathered.extend(keys);
        }
        if gathered.len() >= compare::CHUNK {
            writer.mend(reader, &take(&mut gathered), Some(&take(&mut digests))).await?;
        }
        if call.should_wind_down() {
            break;
        }
    }
    writer.mend(reader, &gathered, Some(&digests)).await?;
    writer.record_refused_rows(&refused_rows).await?;
    if let Some(draft) = features {
        draft.delete_older_features(transaction).await?;
    }
    Ok(checksums)
}
