//! Each topic's level, and how its suggestions were received.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::Source;
use serde::Serialize;
use serde_json::json;

use crate::candidates::Shelf;

const MAX_TOPICS: usize = 10_000;

#[derive(Default, Serialize)]
pub struct Topic {
    pub tasks: i64,
    pub minimum: i64,
    pub accepted: i64,
    pub rejected: i64,
    pub skipped: i64,
    /// Of those accepted or rejected.
    pub acceptance_rate: Option<f64>,
}

/// The live tasks of every topic that the index has works for, or that the pool has tasks for.
pub(crate) async fn levels(shelf: &Shelf<'_>) -> Result<BTreeMap<String, i64>> {
    let (collection, mut levels) = (shelf.collection, BTreeMap::new());
    match &collection.pool.topic_field {
        None => drop(levels.insert("all".to_owned(), 0)),
        Some(field) => {
            let terms = json!({"field": collection.exact_field(field), "size": MAX_TOPICS});
            let answer = shelf.search(&json!({"size": 0, "aggs": {"topics": {"terms": terms}}})).await?;
            for bucket in answer["aggregations"]["topics"]["buckets"].as_array().into_iter().flatten() {
                let key = bucket.get("key_as_string").unwrap_or(&bucket["key"]);
                levels.insert(key.as_str().map_or_else(|| key.to_string(), String::from), 0);
            }
        }
    }
    let session = shelf.call.source_session(collection).await?;
    let is_live = Source::current(&session, collection).await?.task_is_live("true");
    let sql =
        format!("SELECT topic, count(*) FROM freshet.tasks task WHERE collection = $1 AND {is_live} GROUP BY topic");
    levels.extend(session.rows(&sql, &[&collection.name]).await?.iter().map(|row| (row.get(0), row.get(1))));
    Ok(levels)
}

pub async fn stats(call: &Call, collection: &Collection) -> Result<BTreeMap<String, Topic>> {
    let (levels, minimum) = (levels(&Shelf::open(call, collection).await?).await?, collection.pool.min_per_topic);
    let mut topics: BTreeMap<_, _> =
        levels.into_iter().map(|(name, tasks)| (name, Topic { tasks, minimum, ..Topic::default() })).collect();
    let sql = "SELECT topic, count(*) FILTER (WHERE verdict = 'accept'), count(*) FILTER (WHERE verdict = 'reject'),
                      count(*) FILTER (WHERE verdict = 'skip') FROM freshet.reviews WHERE collection = $1 GROUP BY topic";
    for row in call.session().await?.rows(sql, &[&collection.name]).await? {
        let topic = topics.entry(row.get(0)).or_default();
        (topic.accepted, topic.rejected, topic.skipped) = (row.get(1), row.get(2), row.get(3));
        let judged = topic.accepted + topic.rejected;
        topic.acceptance_rate = (judged > 0).then(|| topic.accepted as f64 / judged as f64);
    }
    Ok(topics)
}
