//! The SQL on the application's table of metrics, which has one row for each provider. It touches
//! only Postgres.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::postgres::Session;
use freshet_shared::settings::Metric;
use freshet_shared::source::Table;
use serde::{Deserialize, Serialize};

/// One provider's row. A run stores it, so the field names must stay.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Provider {
    pub metric: String,
    pub percentile: f64,
    /// As it was when the run began.
    pub old_constant: Option<f64>,
    pub constant: Option<f64>,
}

/// By name. A NULL becomes a value that no run accepts.
pub(crate) async fn providers(
    session: &Session,
    table: &Table,
) -> Result<BTreeMap<String, Provider>> {
    let sql = format!(
        "SELECT provider::text, metric::text, percentile::float8, constant::float8
         FROM {} WHERE provider IS NOT NULL",
        table.name
    );
    let mut providers = BTreeMap::new();
    for row in session.rows(&sql, &[]).await? {
        let constant = row
            .get::<_, Option<f64>>("constant")
            .filter(|constant| constant.is_finite());
        let provider = Provider {
            metric: row.get::<_, Option<String>>("metric").unwrap_or_default(),
            percentile: row.get::<_, Option<f64>>("percentile").unwrap_or(f64::NAN),
            old_constant: constant,
            constant,
        };
        providers.insert(row.get("provider"), provider);
    }
    Ok(providers)
}

pub(crate) async fn set_metric(
    session: &Session,
    table: &Table,
    provider: &str,
    metric: &Metric,
) -> Result<()> {
    let sql = format!(
        "INSERT INTO {} (provider, metric, percentile) VALUES ($1, $2, $3)
         ON CONFLICT (provider)
         DO UPDATE SET metric = excluded.metric, percentile = excluded.percentile",
        table.name
    );
    session
        .execute(&sql, &[&provider, &metric.metric, &metric.percentile])
        .await?;
    Ok(())
}

/// `value` is the metric's value at the provider's percentile.
pub(crate) async fn set_constant(
    session: &Session,
    table: &Table,
    provider: &str,
    value: f64,
    constant: f64,
) -> Result<()> {
    let sql = format!(
        "UPDATE {} SET val = $2, constant = $3
         WHERE provider = $1 AND (val, constant) IS DISTINCT FROM ($2, $3)",
        table.name
    );
    session
        .execute(&sql, &[&provider, &value, &constant])
        .await?;
    Ok(())
}
