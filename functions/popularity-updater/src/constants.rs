//! The exact percentile of each provider, from one histogram per range.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::ledger::{Outcome, Range, Run};
use freshet_shared::postgres::Session;

use crate::providers::Params;
use crate::{Catalog, formula};

/// The histogram commits with the range's own record, so a repeated range counts once.
pub(crate) async fn count_values(
    catalog: &Catalog<'_>,
    ledger: &Session,
    run: &Run,
    params: &Params,
    range: &Range,
) -> Result<Outcome> {
    // Grouping the text first leaves only the distinct values to be parsed.
    let sql = format!(
        "SELECT provider, array_agg(x), array_agg(frequency) FROM (
             SELECT provider, frequency, {} AS x FROM (
                 SELECT provider, raw, count(*) AS frequency FROM ({}) rows GROUP BY provider, raw OFFSET 0) texts
         ) numbers WHERE x IS NOT NULL GROUP BY provider",
        formula::VALUE,
        params.rows_sql(catalog, &catalog.key.within(&range.keys))?
    );
    let transaction = catalog.begin().await?;
    let histograms = transaction.rows(&sql, &[&range.keys.after, &range.keys.through]).await?;
    transaction.commit().await?;
    let mut rows = 0;
    for histogram in histograms {
        let (provider, values, frequencies): (String, Vec<f64>, Vec<i64>) =
            (histogram.get(0), histogram.get(1), histogram.get(2));
        let insert = "INSERT INTO freshet.popularity_histograms VALUES ($1, $2, $3, $4, $5)";
        ledger.execute(insert, &[&run.id, &provider, &range.id, &values, &frequencies]).await?;
        rows += frequencies.iter().sum::<i64>();
    }
    Ok(Outcome::Done { rows, counts: Counts::default(), stopped_after: None })
}

/// Merges the histograms, and stores each new constant unless the run is dry.
pub(crate) async fn settle(catalog: &Catalog<'_>, ledger: &Session, run: &Run, params: &mut Params) -> Result<()> {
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
    ledger.execute("DELETE FROM freshet.popularity_histograms WHERE run_id = $1", &[&run.id]).await.map(drop)
}
