//! Holds one range's count in the new index against Postgres, and does the range again if they
//! differ. It touches Postgres and the search engine.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::indices::compare::{CHUNK, IndexComparer};
use freshet_shared::indices::{IndexWriter, stamps, take_version};
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::RangeOutcome;
use freshet_shared::refused;
use freshet_shared::search::{WriteMode, key_range_query};
use freshet_shared::source::Reader;
use freshet_shared::store::refusals;

use super::load::Loader;

const MAX_REDOS: usize = 3;
const KEYS_PER_LOOKUP: usize = 5000;

pub(super) async fn check(
    loader: &Loader<'_>,
    reader: &mut Reader,
    range: &KeyRange,
) -> Result<RangeOutcome> {
    let Loader {
        clients,
        run,
        index,
        ..
    } = *loader;
    let rows = reader.count(range).await?;
    let query = key_range_query(reader.source.collection.key_field(), range);
    let Some(documents) = clients.engine.count(&index.name, query).await? else {
        return Err(refused!(
            "the index {} has been deleted; start the refresh again",
            index.name
        ));
    };
    let mut counts = Counts::default();
    if rows == documents && reader.source.key.orders_like_the_engine() {
        return Ok(RangeOutcome::Done {
            rows,
            counts,
            stopped_after: None,
        });
    }

    let comparer = IndexComparer::new(&clients.engine, index);
    let mut doubtful = comparer.orphaned_ids(reader, run, range).await?;
    for keys in reader.keys(range).await?.chunks(KEYS_PER_LOOKUP) {
        doubtful.extend(comparer.missing_ids(keys).await?);
    }
    for redos in 0.. {
        doubtful = still_wrong(loader, reader, &doubtful).await?;
        let Some(example) = doubtful.first() else {
            break;
        };
        if redos == MAX_REDOS {
            let count = doubtful.len();
            return Err(refused!(
                "{count} documents, such as {example:?}, still differ from Postgres; \
                 is something else writing them?"
            ));
        }
        counts.add("ranges_done_again", 1);
        // Loading alone would leave orphaned documents in place.
        rewrite(loader, reader, &doubtful).await?;
        if let RangeOutcome::Abandoned = loader.load(reader, range).await? {
            return Ok(RangeOutcome::Abandoned);
        }
    }
    Ok(RangeOutcome::Done {
        rows,
        counts,
        stopped_after: None,
    })
}

/// Those of `keys` that differ, other than by a queued change or a recorded refusal.
async fn still_wrong(
    loader: &Loader<'_>,
    reader: &mut Reader,
    keys: &[String],
) -> Result<Vec<String>> {
    let comparer = IndexComparer::new(&loader.clients.engine, loader.index);
    let mut wrong = Vec::new();
    for keys in refusals::other_keys(reader.session(), loader.index.id, keys)
        .await?
        .chunks(CHUNK)
    {
        let differences = comparer.unexplained(reader, keys).await?;
        wrong.extend(differences.into_iter().map(|difference| difference.key));
    }
    Ok(wrong)
}

async fn rewrite(loader: &Loader<'_>, reader: &mut Reader, keys: &[String]) -> Result<()> {
    let Loader {
        clients,
        ledger,
        index,
        ..
    } = *loader;
    for keys in keys.chunks(CHUNK) {
        let version = take_version(ledger).await?;
        IndexWriter::new(clients, index)
            .rewrite_keys(reader, version, keys, WriteMode::Change)
            .await?;
        stamps::void(ledger, index.id, &reader.source.key, keys).await?;
    }
    Ok(())
}
