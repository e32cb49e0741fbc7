//! A collection's settings for popularity and for the recommendation pool. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;

use super::within;
use crate::usage;

/// How a collection's scores are computed, and where they go. `docs/popularity.md` explains the
/// formula.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Popularity {
    /// The table that takes the scores, if it is not the collection's own.
    pub table: Option<String>,
    /// That table's key, if it has another than the collection.
    #[serde(deserialize_with = "super::names::optional_key")]
    pub key: Option<String>,
    /// The column that takes the scores.
    pub score_column: String,
    /// Without one, every row belongs to the provider `all`.
    pub provider_column: Option<String>,
    /// A JSON column that holds the metrics. Without one, a metric names a column.
    pub metadata_column: Option<String>,
    /// A column that is set to the time whenever a score is written.
    pub touch_column: Option<String>,
    /// The application's table of each provider's metric, percentile and constant.
    pub metrics_table: String,
    /// The name of the SQL function that `--setup` adds.
    pub function: String,
    /// By provider. A run writes these into the metrics table.
    pub metrics: BTreeMap<String, Metric>,
    /// Providers that are scored only when they are asked for by name.
    pub skip_providers: Vec<String>,
    /// The rows that one statement reads, and the most that one transaction writes.
    pub batch_rows: i64,
    /// A score that moves by less than this is not written.
    pub tolerance: f64,
    /// How long a run keeps trying rows that another transaction holds.
    pub lock_patience_seconds: u64,
}

impl Default for Popularity {
    fn default() -> Self {
        Self {
            table: None,
            key: None,
            score_column: "standardized_popularity".into(),
            provider_column: None,
            metadata_column: None,
            touch_column: None,
            metrics_table: String::new(),
            function: String::new(),
            metrics: BTreeMap::new(),
            skip_providers: Vec::new(),
            batch_rows: 10_000,
            tolerance: 0.0,
            lock_patience_seconds: 15,
        }
    }
}

/// What one provider's popularity is measured by.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Metric {
    /// A key of the metadata column or, without one, a column.
    pub metric: String,
    /// A row at this percentile of the metric gets this score.
    #[serde(default = "Metric::default_percentile")]
    pub percentile: f64,
}

impl Metric {
    fn default_percentile() -> f64 {
        0.85
    }
}

impl Popularity {
    pub(super) fn validate(&mut self) -> Result<()> {
        self.touch_column.take_if(|column| column.is_empty());
        within("popularity.batch_rows", self.batch_rows, 1..=1_000_000)?;
        within("popularity.tolerance", self.tolerance, 0.0..=1.0)?;
        within(
            "popularity.lock_patience_seconds",
            self.lock_patience_seconds,
            0..=600,
        )?;
        self.metrics.iter().try_for_each(|(provider, metric)| {
            within(
                &format!("popularity.metrics.{provider}.percentile"),
                metric.percentile,
                0.001..=1.0,
            )
        })
    }
}

/// A collection's recommendation pool. `docs/pool.md` explains it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Pool {
    /// Whether a deployed stack fills it each hour.
    pub hourly: bool,
    /// Without one, the whole collection is the topic `all`.
    pub topic_field: Option<String>,
    /// The text field that holds a row's tags.
    pub tags_field: String,
    /// The column with the time of a row's last edit.
    pub edited_column: Option<String>,
    /// The number of tasks that each topic is topped up to.
    pub min_per_topic: i64,
    /// The most tasks over all topics.
    pub max_tasks: i64,
    /// A suggestion with a lower score is dropped.
    pub min_score: f64,
    /// A row with fewer suggestions gets no task.
    pub min_suggestions: usize,
    /// The most suggestions in one task.
    pub max_suggestions: usize,
    /// A row that was edited more recently gets no task.
    pub min_hours_since_edit: i64,
    /// How long a picked task is kept from other reviewers.
    pub lease_seconds: i64,
    /// How long a task, or the record that a row had no suggestions, is kept.
    pub keep_days: i64,
    /// The rows that the built-in recommender learns from.
    pub sample_size: usize,
    /// An HTTP service to ask in place of the built-in recommender.
    pub recommender_url: Option<String>,
    /// Change it to have rows that had no suggestions tried again.
    pub recommender_version: String,
    /// For one request to that service.
    pub recommender_timeout_seconds: u64,
    /// The most requests to it at once.
    pub recommender_concurrency: usize,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            hourly: false,
            topic_field: None,
            tags_field: "tags".into(),
            edited_column: None,
            min_per_topic: 500,
            max_tasks: 50_000,
            min_score: 0.6,
            min_suggestions: 1,
            max_suggestions: 10,
            min_hours_since_edit: 24,
            lease_seconds: 600,
            keep_days: 90,
            sample_size: 10_000,
            recommender_url: None,
            recommender_version: "1".into(),
            recommender_timeout_seconds: 10,
            recommender_concurrency: 4,
        }
    }
}

impl Pool {
    pub(super) fn validate(&self) -> Result<()> {
        within("pool.min_per_topic", self.min_per_topic, 1..=1_000_000)?;
        within("pool.max_tasks", self.max_tasks, 1..=10_000_000)?;
        within("pool.min_score", self.min_score, 0.0..=1.0)?;
        within("pool.max_suggestions", self.max_suggestions, 1..=100)?;
        within(
            "pool.min_suggestions",
            self.min_suggestions,
            1..=self.max_suggestions,
        )?;
        within(
            "pool.min_hours_since_edit",
            self.min_hours_since_edit,
            0..=100_000,
        )?;
        within("pool.lease_seconds", self.lease_seconds, 1..=86_400)?;
        within("pool.keep_days", self.keep_days, 1..=3650)?;
        within("pool.sample_size", self.sample_size, 1..=10_000)?;
        within(
            "pool.recommender_timeout_seconds",
            self.recommender_timeout_seconds,
            1..=60,
        )?;
        within(
            "pool.recommender_concurrency",
            self.recommender_concurrency,
            1..=64,
        )?;
        let is_http = |text: &String| {
            url::Url::parse(text).is_ok_and(|url| ["http", "https"].contains(&url.scheme()))
        };
        if !self.recommender_url.as_ref().is_none_or(is_http) {
            return Err(usage!(
                "pool.recommender_url is not a URL; start it with https:// or http://"
            ));
        }
        Ok(())
    }
}
