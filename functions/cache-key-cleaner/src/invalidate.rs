//! Sets a marker first and unlinks second, so that a response stored in between is caught by its writer.

use anyhow::Result;
use freshet_shared::cache::{self, Cache, Cmd, MARKER_LIFETIME, cmd};
use freshet_shared::message::ScanCursor;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;

use crate::scan::Scan;

/// The sets stay for the daily clean: removing a member could undo a writer's new registration of the same key.
pub(crate) async fn works(call: &Call, identifiers: &[String]) -> Result<()> {
    let Some(cache) = call.cache()? else { return Ok(()) };
    cache
        .all::<()>(&identifiers.iter().map(|identifier| mark(cache.keys.work_marker(identifier))).collect::<Vec<_>>())
        .await?;

    let mut sets: Vec<(String, u64)> =
        identifiers.iter().map(|identifier| (cache.keys.set_of(identifier), 0)).collect();
    while !sets.is_empty() {
        let commands: Vec<_> = sets
            .iter()
            .map(|(set, position)| cmd("ZSCAN").arg(set).arg(position).arg("COUNT").arg(500).clone())
            .collect();
        let mut responses = Vec::new();
        for ((set, _), page) in std::mem::take(&mut sets).into_iter().zip(cache.try_all(&commands).await?) {
            if cache::is_wrong_type(&page) {
                tracing::warn!(set, "passed over a key that is no sorted set");
                continue;
            }
            let (position, members_and_scores): (u64, Vec<Vec<u8>>) = cache::read(page)?;
            responses.extend(members_and_scores.into_iter().step_by(2));
            sets.extend((position != 0).then_some((set, position)));
        }
        unlink(&cache, responses).await?;
    }
    Ok(())
}

/// Returns where to go on, if time ran out.
pub(crate) async fn collection(
    call: &Call,
    collection: &Collection,
    from: Option<ScanCursor>,
) -> Result<Option<ScanCursor>> {
    let Some(cache) = call.cache()? else { return Ok(None) };
    if from.is_none() {
        cache.all::<()>(&[mark(cache.keys.collection_marker(&collection.name))]).await?;
        unlink(&cache, collection.flush_keys.iter().map(|key| key.clone().into_bytes()).collect()).await?;
    }
    let prefixes = [cache.keys.responses(&collection.name)].into_iter().chain(collection.flush_prefixes.clone());
    let mut scan = Scan::new(&cache, prefixes.collect(), from).await?;
    while let Some(keys) = scan.next().await? {
        unlink(&cache, keys).await?;
        if call.should_wind_down() {
            break;
        }
    }
    Ok(scan.cursor)
}

fn mark(key: String) -> Cmd {
    cmd("SET").arg(key).arg(chrono::Utc::now().timestamp_millis()).arg("EX").arg(MARKER_LIFETIME.as_secs()).clone()
}

async fn unlink(cache: &Cache, keys: Vec<Vec<u8>>) -> Result<()> {
    for chunk in keys.chunks(2000) {
        cache.all::<i64>(&chunk.iter().map(|key| cmd("UNLINK").arg(key).clone()).collect::<Vec<_>>()).await?;
    }
    Ok(())
}
