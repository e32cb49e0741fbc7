//! Chooses the providers of a run. It reads the metrics table, and adds the settings' metrics to
//! it. It touches only Postgres.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::message::PopularityOptions;
use freshet_shared::usage;
use serde::{Deserialize, Serialize};

use crate::catalog::Catalog;
use crate::metrics_table::{self, Provider};

/// Those whose values, as text, can be numbers.
const READABLE_TYPES: [&str; 14] = [
    "int2", "int4", "int8", "float4", "float8", "numeric", "oid", "text", "varchar", "bpchar",
    "citext", "enum", "json", "jsonb",
];

/// Stored with the run.
#[derive(Serialize, Deserialize)]
pub(crate) struct Params {
    pub options: PopularityOptions,
    pub providers: BTreeMap<String, Provider>,
    /// Providers whose row of the metrics table cannot be used, each with the reason.
    pub unusable: BTreeMap<String, String>,
}

impl Params {
    /// A dry run leaves the metrics table as it is.
    pub async fn choose(catalog: &Catalog<'_>, options: &PopularityOptions) -> Result<Params> {
        let settings = catalog.settings;
        let table = catalog.metrics_table().await?;
        let session = catalog.session().await?;
        let mut providers = metrics_table::providers(&session, &table).await?;
        for name in &options.providers {
            if !providers.contains_key(name) && !settings.metrics.contains_key(name) {
                return Err(usage!(
                    "the provider {name:?} has no metric; add it to popularity.metrics or to {}",
                    table.name
                ));
            }
        }
        for (name, configured) in &settings.metrics {
            if let Some(reason) = why_no_number(catalog, &configured.metric) {
                return Err(usage!("the metric of {name:?} cannot be used: {reason}"));
            }
            let provider = providers.entry(name.clone()).or_default();
            let differs = provider.metric != configured.metric
                || provider.percentile != configured.percentile;
            if differs && !options.dry_run {
                metrics_table::set_metric(&session, &table, name, configured).await?;
            }
            provider.metric.clone_from(&configured.metric);
            provider.percentile = configured.percentile;
        }

        let mut params = Params {
            options: options.clone(),
            providers: BTreeMap::new(),
            unusable: BTreeMap::new(),
        };
        for (name, provider) in providers {
            // A provider that is asked for by name overrides the skip list.
            let is_wanted = if options.providers.is_empty() {
                !settings.skip_providers.contains(&name)
            } else {
                options.providers.contains(&name)
            };
            if !is_wanted {
                continue;
            }
            match why_unusable(catalog, &provider) {
                Some(reason) => drop(params.unusable.insert(name, reason)),
                None => drop(params.providers.insert(name, provider)),
            }
        }
        // A column that the table lacks would fail every range.
        for column in [&settings.provider_column, &settings.metadata_column]
            .into_iter()
            .flatten()
        {
            catalog.table.column(column)?;
        }
        Ok(params)
    }
}

fn why_unusable(catalog: &Catalog<'_>, provider: &Provider) -> Option<String> {
    let Provider {
        metric, percentile, ..
    } = provider;
    if !(0.001..=1.0).contains(percentile) {
        return Some(format!("its percentile is {percentile}; use 0.001 to 1"));
    }
    if metric.is_empty() {
        return Some("it names no metric".to_owned());
    }
    if catalog.settings.metadata_column.is_none() && !catalog.table.has(metric) {
        return Some(format!("there is no column {metric:?}"));
    }
    why_no_number(catalog, metric)
}

/// Every row of such a column would be counted as unreadable.
fn why_no_number(catalog: &Catalog<'_>, metric: &str) -> Option<String> {
    let column = catalog.table.column(metric).ok()?;
    let holds_numbers = !column.is_array && READABLE_TYPES.contains(&column.base_type.as_str());
    if holds_numbers || catalog.settings.metadata_column.is_some() {
        return None;
    }
    Some(format!(
        "the column {metric:?} has the type {}, and a metric is a number; name a column that holds \
         one, or add a generated column that makes one of it",
        column.declared_type
    ))
}
