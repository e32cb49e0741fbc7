//! Whether a new index is large and whole enough to be promoted. It only reads.

use anyhow::{Context, Result};
use freshet_shared::indices::Index;
use freshet_shared::message::RefreshOptions;
use freshet_shared::postgres::Session;
use freshet_shared::search::Engine;
use freshet_shared::settings::Collection;
use freshet_shared::store::refusals;
use serde_json::json;

/// Set in the details of a run's report.
pub(super) const FAILED_SIZE_CHECK: &str = "failed_size_check";

pub(super) struct Sizes {
    pub documents: i64,
    pub refused: i64,
    live_documents: i64,
}

impl Sizes {
    /// By a real search, which also proves that the index answers one.
    pub async fn measure(
        engine: &Engine,
        session: &Session,
        collection: &Collection,
        index: &Index,
    ) -> Result<Self> {
        engine.refresh(&index.name).await?;
        let search = json!({"size": 1, "track_total_hits": true, "query": {"match_all": {}}});
        let answer = engine
            .search(&index.name, &search)
            .await?
            .context("the new index does not answer a search")?;
        Ok(Self {
            documents: answer["hits"]["total"]["value"].as_i64().unwrap_or(0),
            refused: refusals::count(session, index.id).await?,
            live_documents: engine
                .count(&collection.alias, json!({"match_all": {}}))
                .await?
                .unwrap_or(0),
        })
    }

    /// Why the index must not be promoted.
    pub fn failed_check(
        &self,
        collection: &Collection,
        options: &RefreshOptions,
    ) -> Option<String> {
        let Self {
            documents,
            refused,
            live_documents,
        } = *self;
        let share = collection.index.max_refused_share;
        if refused as f64 > share * (documents + refused) as f64 {
            return Some(format!(
                "it refused {refused} documents, over index.max_refused_share ({share}); \
                 `freshet status` says why"
            ));
        }
        if options.allow_smaller_index {
            return None;
        }
        let remedy = format!(
            "if that is meant, run `freshet promote {} --allow-smaller-index`",
            collection.name
        );
        if documents == 0 && live_documents > 0 {
            return Some(format!("it is empty; {remedy}"));
        }
        if (documents as f64) < collection.index.min_size_ratio * live_documents as f64 {
            return Some(format!(
                "it is much smaller than the live index ({documents} documents against \
                 {live_documents}); {remedy}"
            ));
        }
        None
    }
}
