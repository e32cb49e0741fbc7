//! What the search engine, Redis and the settings file say just now. It never touches Postgres.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use freshet_shared::runtime::Delivery;
use freshet_shared::search::{Engine, Method, segment};
use freshet_shared::settings::Collection;
use futures::future::join_all;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::app::App;
use crate::commands::serve::health::{ask_engine, ask_redis};

const PATIENCE: Duration = Duration::from_secs(2);

pub struct ServiceReport {
    pub engine_failure: Option<String>,
    pub redis_failure: Option<String>,
    pub settings_failure: Option<String>,
    /// By collection. It is empty while the engine fails.
    pub searched: HashMap<String, Result<Searched, String>>,
}

/// What a collection's alias leads to.
pub struct Searched {
    pub indices: Vec<String>,
    documents: Option<i64>,
}

impl ServiceReport {
    pub async fn read(app: &App, delivery: &Delivery) -> Self {
        let collections = Vec::from_iter(delivery.settings.collections.values());
        let asking = Vec::from_iter(
            collections
                .iter()
                .map(|each| in_time(ask_alias(delivery, each))),
        );
        let (engine_failure, redis, answers) = tokio::join!(
            engine_failure(delivery),
            in_time(ask_redis(delivery)),
            join_all(asking)
        );
        let names = collections.iter().map(|each| each.name.clone());
        let searched = names
            .zip(answers)
            .filter(|_| engine_failure.is_none())
            .collect();
        let settings = app.read_settings_again().transpose();
        Self {
            engine_failure,
            redis_failure: redis.err(),
            settings_failure: settings.err().map(|error| format!("{error:#}")),
            searched,
        }
    }

    pub fn documents(&self, collection: &str) -> Option<i64> {
        self.searched.get(collection)?.as_ref().ok()?.documents
    }
}

/// The cause and the remedy, if the search engine does not answer.
pub async fn engine_failure(delivery: &Delivery) -> Option<String> {
    let cause = in_time(ask_engine(delivery)).await.err()?;
    Some(format!(
        "the search engine does not answer ({cause}); start it, or correct ELASTICSEARCH_URL"
    ))
}

async fn in_time<T>(asking: impl Future<Output = Result<T>>) -> Result<T, String> {
    let answer = timeout(PATIENCE, asking).await;
    match answer {
        Ok(answer) => answer.map_err(|error| format!("{error:#}")),
        Err(_) => Err(format!("nothing came within {} s", PATIENCE.as_secs())),
    }
}

async fn ask_alias(delivery: &Delivery, collection: &Collection) -> Result<Searched> {
    let engine = delivery.engine()?;
    let alias = &collection.alias;
    let (indices, documents) = tokio::try_join!(
        indices_behind(&engine, alias),
        engine.count(alias, json!({"match_all": {}}))
    )?;
    Ok(Searched { indices, documents })
}

async fn indices_behind(engine: &Engine, alias: &str) -> Result<Vec<String>> {
    let path = format!("{}/_alias", segment(alias));
    let reply = engine.request(Method::GET, &path, None).await?;
    let Some(found) = reply.parse_if_found::<Value>()? else {
        return Ok(Vec::new());
    };
    let by_name = found.as_object().context("its aliases cannot be read")?;
    Ok(Vec::from_iter(by_name.keys().cloned()))
}
