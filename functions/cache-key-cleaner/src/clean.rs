//! Removes expired members from every document's set of response keys. It touches only Redis.

use anyhow::Result;
use freshet_shared::cache::{self, cmd};
use freshet_shared::counts::Counts;
use freshet_shared::message::ScanCursor;
use freshet_shared::runtime::Delivery;

use crate::scan::Scan;

/// Returns what it did and, if time ran out, where to go on.
pub async fn clean(
    delivery: &Delivery,
    from: Option<ScanCursor>,
) -> Result<(Counts, Option<ScanCursor>)> {
    let mut counts = Counts::default();
    let Some(cache) = delivery.cache()? else {
        return Ok((counts, None));
    };
    let mut scan = Scan::new(&cache, vec![cache.keys.sets()], from).await?;
    while let Some(sets) = scan.next().await? {
        let now = chrono::Utc::now().timestamp();
        let commands: Vec<_> = sets
            .iter()
            .map(|set| {
                cmd("ZREMRANGEBYSCORE")
                    .arg(set)
                    .arg("-inf")
                    .arg(now)
                    .clone()
            })
            .collect();
        let (wrong, removed): (Vec<_>, Vec<_>) = cache
            .try_all(&commands)
            .await?
            .into_iter()
            .partition(cache::is_wrong_type);
        counts.add("sets", removed.len());
        counts.add("wrong_type", wrong.len());
        counts.add(
            "members_removed",
            removed
                .into_iter()
                .map(cache::read::<i64>)
                .sum::<Result<i64>>()?,
        );
        if delivery.should_wind_down() {
            break;
        }
    }
    tracing::info!(%counts, "cleaned response sets");
    Ok((counts, scan.cursor))
}
