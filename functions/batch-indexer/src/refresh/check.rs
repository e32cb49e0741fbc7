//! Holds one range's count in the index against Postgres, and does the range again if they differ.

use std::collections::HashSet;

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::indices::{Index, compare, stamps, take_version, write_keys};
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Outcome, Run};
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::search::{ids_query, key_range_query};
use freshet_shared::source::Reader;
use freshet_shared::store::refusals;
use serde_json::json;

const MAX_REDOS: usize = 3;

pub(super) async fn check(
    call: &Call,
    session: &Session,
    run: &Run,
    index: &Index,
    reader: &mut Reader,
    range: &KeyRange,
) -> Result<Outcome> {
    let (engine, key) = (call.engine()?, reader.source.key.clone());
    let query = key_range_query(reader.source.collection.key_field(), range);
    let gone = || refused!("the index {} has been deleted; start the refresh again", index.name);
    let (rows, documents) = (reader.count(range).await?, engine.count(&index.name, query).await?.ok_or_else(gone)?);
    let mut counts = Counts::default();
    if rows == documents && key.orders_like_the_engine() {
        return Ok(Outcome::Done { rows, counts, stopped_after: None });
    }

    let mut suspects = compare::strays(call, run, index, reader, range).await?;
    for keys in reader.keys(range).await?.chunks(5000) {
        let hits = engine.scroll(&index.name, json!({"query": ids_query(keys), "_source": false})).collect().await?;
        let stored: HashSet<String> = hits.into_iter().map(|hit| hit.id).collect();
        suspects.extend(keys.iter().filter(|key| !stored.contains(*key)).cloned());
    }
    for redo in 0.. {
        suspects = still_wrong(call, index, reader, &suspects).await?;
        let Some(example) = suspects.first() else { break };
        if redo == MAX_REDOS {
            let count = suspects.len();
            return Err(refused!(
                "{count} documents, such as {example:?}, still differ from Postgres; is something else writing them?"
            ));
        }
        counts.add("ranges_done_again", 1);
        // Loading alone would leave strays in place.
        for keys in suspects.chunks(compare::CHUNK) {
            write_keys(call, index, reader, take_version(session).await?, keys).await?;
            stamps::void(session, index.id, &key, keys).await?;
        }
        if let Outcome::Abandoned = super::load::load(call, session, run, index, reader, range).await? {
            return Ok(Outcome::Abandoned);
        }
    }
    Ok(Outcome::Done { rows, counts, stopped_after: None })
}

/// Those of `keys` that differ, other than by a queued change or a recorded refusal.
async fn still_wrong(call: &Call, index: &Index, reader: &mut Reader, keys: &[String]) -> Result<Vec<String>> {
    let keys = refusals::other_keys(&reader.transaction, index.id, keys).await?;
    let mut wrong = Vec::new();
    for keys in keys.chunks(compare::CHUNK) {
        wrong.extend(
            compare::unexplained(call, index, reader, keys).await?.into_iter().map(|difference| difference.key),
        );
    }
    Ok(wrong)
}
