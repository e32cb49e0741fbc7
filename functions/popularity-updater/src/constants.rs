//! Works out the exact percentile of each provider, from one histogram for each range. It touches
//! only Postgres.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Range, RangeOutcome, Run};
use freshet_shared::postgres::{Session, Transaction};

use crate::catalog::Catalog;
use crate::params::Params;
use crate::report::RowOutcome;
use crate::statements::Statements;
use crate::{metrics_table, store};

/// Marks a range whose scores all fit the old constants. Before the names of its other counts, it
/// keeps them out of the report until it is known that the range need not be scored.
const CURRENT: &str = "current";

/// The histograms commit with the range's own record, so a repeated range counts once.
pub(crate) async fn count_values(
    catalog: &Catalog<'_>,
    ledger: &Transaction,
    run: &Run,
    params: &Params,
    range: &Range,
) -> Result<RangeOutcome> {
    let providers = Statements { catalog, params }
        .count_values(&range.keys)
        .await?;
    ledger.start().await?;
    let mut rows = 0;
    let mut outcomes = Counts::default();
    for counted in &providers {
        let histogram = &counted.histogram;
        store::add_histogram(ledger, run.id, range.id, histogram).await?;
        rows += histogram.frequencies.iter().sum::<i64>();
        RowOutcome::Unchanged.add(&mut outcomes, &histogram.provider, counted.rows);
        RowOutcome::Unreadable.add(&mut outcomes, &histogram.provider, counted.unreadable);
    }

    let mut counts = Counts::default();
    if !providers.iter().any(|counted| counted.has_stale_score) {
        counts.add(CURRENT, 1);
        for (name, amount) in &outcomes.0 {
            counts.add(&format!("{CURRENT} {name}"), *amount);
        }
    }
    Ok(RangeOutcome::Done {
        rows,
        counts,
        stopped_after: None,
    })
}

/// Puts each new constant into `params` and, unless the run is dry, into the metrics table.
pub(crate) async fn store_constants(
    catalog: &Catalog<'_>,
    ledger: &Session,
    run: &Run,
    params: &mut Params,
) -> Result<()> {
    let table = catalog.metrics_table().await?;
    for (name, provider) in &mut params.providers {
        let percentile = provider.percentile;
        let Some(value) = store::value_at_percentile(ledger, run.id, name, percentile).await?
        else {
            continue;
        };
        // A constant of zero would give every other value the full score.
        let value = if value == 0.0 { 1.0 } else { value };
        let constant = ((1.0 - percentile) / percentile * value).min(1e308);
        provider.constant = Some(constant);
        if !run.dry_run {
            metrics_table::set_constant(&catalog.session().await?, &table, name, value, constant)
                .await?;
        }
    }
    Ok(())
}

/// The ranges of the `counted` phase. If no constant has moved, those whose scores were current are
/// left out, and their counts go into the report.
pub(crate) async fn ranges_to_score(
    ledger: &Session,
    run: &Run,
    counted: &str,
    params: &Params,
) -> Result<Vec<KeyRange>> {
    if params
        .providers
        .values()
        .any(|provider| provider.constant != provider.old_constant)
    {
        return run.ranges(ledger, counted).await;
    }
    run.strip_count_prefix(ledger, counted, CURRENT).await?;
    run.ranges_without_count(ledger, counted, CURRENT).await
}
