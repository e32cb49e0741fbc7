//! `freshet.popularity_histograms` and `freshet.popularity_skips`: what a run carries from one
//! phase to the next.

use anyhow::Result;
use freshet_shared::key::KeyRange;
use freshet_shared::postgres::Session;

/// How often each value of one provider's metric occurs in one range.
pub(crate) struct Histogram {
    pub provider: String,
    pub values: Vec<f64>,
    /// One for each value.
    pub frequencies: Vec<i64>,
}

pub(crate) async fn add_histogram(
    session: &Session,
    run: i64,
    range: i64,
    histogram: &Histogram,
) -> Result<()> {
    let sql = "
        INSERT INTO freshet.popularity_histograms
            (run_id, provider, range_id, metric_values, frequencies)
        VALUES ($1, $2, $3, $4, $5)";
    let Histogram {
        provider,
        values,
        frequencies,
    } = histogram;
    session
        .execute(sql, &[&run, provider, &range, values, frequencies])
        .await?;
    Ok(())
}

/// The provider's value at `percentile`, over all ranges. `None` if it has no value.
pub(crate) async fn value_at_percentile(
    session: &Session,
    run: i64,
    provider: &str,
    percentile: f64,
) -> Result<Option<f64>> {
    // The rank is worked out in floats, exactly as `percentile_disc` does.
    let sql = "
        SELECT min(value) FROM (
            SELECT value, sum(sum(frequency)) OVER (ORDER BY value) AS so_far,
                sum(sum(frequency)) OVER () AS total
            FROM freshet.popularity_histograms,
                unnest(metric_values, frequencies) bins (value, frequency)
            WHERE run_id = $1 AND provider = $2 GROUP BY value) merged
        WHERE so_far::float8 >= ceil($3 * total::float8)";
    session.value(sql, &[&run, &provider, &percentile]).await
}

pub(crate) async fn delete_histograms(session: &Session, runs: &[i64]) -> Result<()> {
    session
        .execute(
            "DELETE FROM freshet.popularity_histograms WHERE run_id = ANY ($1)",
            &[&runs],
        )
        .await?;
    Ok(())
}

/// Records the rows of a range that another transaction held when their turn came.
pub(crate) async fn add_skips(
    session: &Session,
    run: i64,
    range: &KeyRange,
    keys: &[String],
) -> Result<()> {
    let sql = "
        INSERT INTO freshet.popularity_skips (run_id, after, through, keys)
        VALUES ($1, $2, $3, $4)";
    session
        .execute(sql, &[&run, &range.after, &range.through, &keys])
        .await?;
    Ok(())
}

pub(crate) async fn ranges_with_skips(session: &Session, run: i64) -> Result<Vec<KeyRange>> {
    let rows = session
        .rows(
            "SELECT after, through FROM freshet.popularity_skips WHERE run_id = $1",
            &[&run],
        )
        .await?;
    Ok(rows
        .iter()
        .map(|row| KeyRange {
            after: row.get("after"),
            through: row.get("through"),
        })
        .collect())
}

pub(crate) async fn skipped_keys(
    session: &Session,
    run: i64,
    range: &KeyRange,
) -> Result<Vec<String>> {
    let sql = "
        SELECT unnest(keys) FROM freshet.popularity_skips
        WHERE run_id = $1 AND after IS NOT DISTINCT FROM $2";
    session.column(sql, &[&run, &range.after]).await
}

pub(crate) async fn delete_skips(session: &Session, runs: &[i64]) -> Result<()> {
    session
        .execute(
            "DELETE FROM freshet.popularity_skips WHERE run_id = ANY ($1)",
            &[&runs],
        )
        .await?;
    Ok(())
}
