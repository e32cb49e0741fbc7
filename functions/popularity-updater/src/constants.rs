//! The exact percentile of each provider, from one histogram per range.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Outcome, Range, Run};
use freshet_shared::postgres::{Session, Transaction};

use crate::providers::Params;
use crate::report::Tally;
use crate::{Catalog, HISTOGRAM, formula};

/// Marks a range whose scores all fit the old constants, and holds its tallies back from the report.
const CURRENT: &str = "current";

/// The histogram commits with the range's own record, so a repeated range counts once.
pub(crate) async fn count_values(
    catalog: &Catalog<'_>,
    ledger: &Transaction,
    run: &Run,
    params: &Params,
    range: &Range,
) -> Result<Outcome> {
    // Grouping the text first leaves only the distinct values to be parsed and scored.
    let texts = format!(
        "SELECT provider, raw, min(constant) AS constant, count(*) AS frequency, count(old) AS with_score,
                min(old) AS lowest, max(old) AS highest
         FROM ({}) rows GROUP BY provider, raw",
        params.rows_sql(catalog, &catalog.key.within(&range.keys))?
    );
    let sql = format!(
        "SELECT provider, coalesce(array_agg(x) FILTER (WHERE x IS NOT NULL), '{{}}'),
                coalesce(array_agg(frequency) FILTER (WHERE x IS NOT NULL), '{{}}'), sum(frequency)::int8,
                coalesce(sum(frequency) FILTER (WHERE raw IS NOT NULL AND x IS NULL), 0)::int8,
                bool_or(with_score NOT IN (0, frequency) OR {} OR {})
         FROM ({}) scores GROUP BY provider",
        catalog.score_differs_from("lowest")?,
        catalog.score_differs_from("highest")?,
        formula::scored(&texts)
    );
    // The planner cannot know how few the distinct values are, and would sort every row.
    let histograms =
        catalog.read("SET LOCAL enable_sort = off", &sql, &[&range.keys.after, &range.keys.through]).await?;
    ledger.start().await?;
    let (mut rows, mut tallies) = (0, Counts::default());
    for histogram in &histograms {
        let (provider, values, frequencies): (String, Vec<f64>, Vec<i64>) =
            (histogram.get(0), histogram.get(1), histogram.get(2));
        let insert = "INSERT INTO freshet.popularity_histograms VALUES ($1, $2, $3, $4, $5)";
        ledger.execute(insert, &[&run.id, &provider, &range.id, &values, &frequencies]).await?;
        rows += frequencies.iter().sum::<i64>();
        Tally::Unchanged.add(&mut tallies, &provider, histogram.get(3));
        Tally::Unreadable.add(&mut tallies, &provider, histogram.get(4));
    }
    let mut counts = Counts::default();
    if !histograms.iter().any(|histogram| histogram.get(5)) {
        counts.add(CURRENT, 1);
        tallies.0.iter().for_each(|(name, amount)| counts.add(&format!("{CURRENT} {name}"), *amount));
    }
    Ok(Outcome::Done { rows, counts, stopped_after: None })
}

/// The ranges to score. If no constant has moved, those whose scores were current are left out, and their tallies count.
pub(crate) async fn ranges_to_score(ledger: &Session, run: &Run, params: &Params) -> Result<Vec<KeyRange>> {
    if params.providers.values().any(|provider| provider.constant != provider.old_constant) {
        return run.ranges(ledger, HISTOGRAM).await;
    }
    let sql = "WITH passed_over AS (
                   UPDATE freshet.ranges SET counts = (
                       SELECT jsonb_object_agg(regexp_replace(key, '^' || $3 || ' ', ''), value) FROM jsonb_each(counts))
                   WHERE run_id = $1 AND phase = $2 AND counts ? $3)
               SELECT after, through FROM freshet.ranges WHERE run_id = $1 AND phase = $2 AND NOT counts ? $3 ORDER BY id";
    let rows = ledger.rows(sql, &[&run.id, &HISTOGRAM, &CURRENT]).await?;
    Ok(rows.iter().map(|row| KeyRange { after: row.get(0), through: row.get(1) }).collect())
}

/// Merges the histograms, and stores each new constant unless the run is dry.
pub(crate) async fn settle(catalog: &Catalog<'_>, ledger: &Transaction, run: &Run, params: &mut Params) -> Result<()> {
    // The rank is worked out in floats, exactly as `percentile_disc` does.
    let percentile = "SELECT min(value) FROM (
                          SELECT value, sum(sum(frequency)) OVER (ORDER BY value) AS so_far, sum(sum(frequency)) OVER () AS total
                          FROM freshet.popularity_histograms, unnest(metric_values, frequencies) bins (value, frequency)
                          WHERE run_id = $1 AND provider = $2 GROUP BY value) merged
                      WHERE so_far::float8 >= ceil($3 * total::float8)";
    let store = format!(
        "UPDATE {} SET val = $2, constant = $3 WHERE provider = $1 AND (val, constant) IS DISTINCT FROM ($2, $3)",
        catalog.metrics_table().await?.name
    );
    for (name, provider) in &mut params.providers {
        let Some(value) = ledger.value::<Option<f64>>(percentile, &[&run.id, name, &provider.percentile]).await? else {
            continue;
        };
        let value = if value == 0.0 { 1.0 } else { value };
        let constant = ((1.0 - provider.percentile) / provider.percentile * value).min(1e308);
        provider.constant = Some(constant);
        if !run.dry_run {
            catalog.session().await?.execute(&store, &[name, &value, &constant]).await?;
        }
    }
    ledger.start().await?;
    ledger.execute("DELETE FROM freshet.popularity_histograms WHERE run_id = $1", &[&run.id]).await.map(drop)
}
