//! The providers of a run, with their metrics.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::message::PopularityOptions;
use freshet_shared::postgres::quote_text;
use freshet_shared::usage;
use serde::{Deserialize, Serialize};

use crate::Catalog;

#[derive(Serialize, Deserialize)]
pub(crate) struct Params {
    pub options: PopularityOptions,
    pub providers: BTreeMap<String, Provider>,
    /// Providers whose row of the metrics table cannot be used, each with the reason.
    pub unusable: BTreeMap<String, String>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Provider {
    pub metric: String,
    pub percentile: f64,
    pub old_constant: Option<f64>,
    pub constant: Option<f64>,
}

/// Adds the configured metrics to the table, unless the run is dry, and takes those that the run is for.
pub(crate) async fn choose(catalog: &Catalog<'_>, options: &PopularityOptions) -> Result<Params> {
    let (table, session, settings) = (catalog.metrics_table().await?.name, catalog.session().await?, catalog.settings);
    let mut providers = BTreeMap::new();
    let stored = format!(
        "SELECT provider::text, metric::text, percentile::float8, constant::float8 FROM {table} WHERE provider IS NOT NULL"
    );
    for row in session.rows(&stored, &[]).await? {
        let constant = row.get::<_, Option<f64>>(3).filter(|constant| constant.is_finite());
        let (metric, percentile) =
            (row.get::<_, Option<String>>(1).unwrap_or_default(), row.get::<_, Option<f64>>(2).unwrap_or(f64::NAN));
        providers.insert(row.get::<_, String>(0), Provider { metric, percentile, old_constant: constant, constant });
    }
    if let Some(unknown) =
        options.providers.iter().find(|name| !providers.contains_key(*name) && !settings.metrics.contains_key(*name))
    {
        return Err(usage!("the provider {unknown:?} has no metric; add it to popularity.metrics or to {table}"));
    }
    let upsert = format!(
        "INSERT INTO {table} (provider, metric, percentile) VALUES ($1, $2, $3)
         ON CONFLICT (provider) DO UPDATE SET metric = excluded.metric, percentile = excluded.percentile"
    );
    for (name, configured) in &settings.metrics {
        let provider = providers.entry(name.clone()).or_default();
        if !options.dry_run && (&provider.metric, provider.percentile) != (&configured.metric, configured.percentile) {
            session.execute(&upsert, &[name, &configured.metric, &configured.percentile]).await?;
        }
        (provider.metric, provider.percentile) = (configured.metric.clone(), configured.percentile);
    }

    // A provider that is asked for by name overrides the skip list.
    providers.retain(|name, _| {
        if options.providers.is_empty() {
            !settings.skip_providers.contains(name)
        } else {
            options.providers.contains(name)
        }
    });
    let objection = |provider: &Provider| match provider {
        Provider { percentile, .. } if !(0.001..=1.0).contains(percentile) => {
            Some(format!("its percentile is {percentile}; use 0.001 to 1"))
        }
        Provider { metric, .. } if metric.is_empty() => Some("it names no metric".to_owned()),
        Provider { metric, .. } if settings.metadata_column.is_none() && !catalog.table.has(metric) => {
            Some(format!("there is no column {metric:?}"))
        }
        _ => None,
    };
    let unusable: BTreeMap<_, _> =
        providers.iter().filter_map(|(name, provider)| Some((name.clone(), objection(provider)?))).collect();
    providers.retain(|name, _| !unusable.contains_key(name));
    let params = Params { options: options.clone(), providers, unusable };
    params.rows_sql(catalog, "false")?;
    Ok(params)
}

impl Params {
    /// The run's rows that meet `condition`, as `key`, `provider`, `raw`, `constant`, `old`, `place` and `size`.
    pub fn rows_sql(&self, catalog: &Catalog<'_>, condition: &str) -> Result<String> {
        let (table, provider) = (&catalog.table, catalog.provider_sql()?);
        let by_provider = |sql_type: &str, value: &dyn Fn(&Provider) -> Result<String>| {
            let arms = self
                .providers
                .iter()
                .map(|(name, each)| Ok(format!("WHEN {} THEN {} ", quote_text(name), value(each)?)));
            anyhow::Ok(format!(
                "CASE {provider} {}WHEN NULL THEN NULL::{sql_type} END",
                arms.collect::<Result<String>>()?
            ))
        };
        let raw = match &catalog.settings.metadata_column {
            Some(column) => format!(
                "{}::jsonb ->> {}",
                table.sql(column)?,
                by_provider("text", &|each| Ok(quote_text(&each.metric)))?
            ),
            None => by_provider("text", &|each| Ok(format!("{}::text", table.sql(&each.metric)?)))?,
        };
        let constant = by_provider("float8", &|each| {
            Ok(each.constant.map_or("NULL".into(), |constant| format!("'{constant:e}'::float8")))
        })?;
        let (place, size) =
            if catalog.sees_places { ("t.ctid", catalog.size_sql()) } else { ("NULL::tid", "0".into()) };
        let names: Vec<_> = self.providers.keys().map(|name| quote_text(name)).collect();
        Ok(format!(
            "SELECT {} AS key, {provider} AS provider, ({raw}) COLLATE \"C\" AS raw, {constant} AS constant, {} AS old,
                    {place} AS place, {size} AS size
             FROM {} t WHERE {provider} = ANY (ARRAY[{}]::text[]) AND {condition}",
            catalog.key.sql,
            table.sql(&catalog.settings.score_column)?,
            table.name,
            names.join(", ")
        ))
    }
}
