//! How many tasks each topic has, and how its suggestions were received. It writes nothing.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::SourceQuery;
use freshet_shared::store::pool::reviews;
use freshet_shared::store::pool::tasks::Tasks;
use serde::Serialize;
use serde_json::json;

use crate::candidates::CandidateSource;

const MAX_TOPICS: usize = 10_000;

/// One topic's figures.
#[derive(Default, Serialize)]
pub struct Topic {
    /// The live ones.
    pub tasks: i64,
    /// What a fill tops it up to.
    pub minimum: i64,
    /// Suggestions that reviewers accepted.
    pub accepted: i64,
    /// Suggestions that they rejected.
    pub rejected: i64,
    /// Suggestions that they skipped.
    pub skipped: i64,
    /// Of those accepted or rejected.
    pub acceptance_rate: Option<f64>,
}

/// By topic: every one that has documents, tasks or reviews.
pub async fn stats(
    delivery: &Delivery,
    collection: &Collection,
) -> Result<BTreeMap<String, Topic>> {
    let minimum = collection.pool.min_per_topic;
    let mut topics = BTreeMap::new();
    for (name, tasks) in task_counts(&CandidateSource::open(delivery, collection).await?).await? {
        topics.insert(
            name,
            Topic {
                tasks,
                minimum,
                ..Topic::default()
            },
        );
    }
    for verdicts in reviews::count_verdicts(&delivery.session().await?, &collection.name).await? {
        let topic = topics.entry(verdicts.topic).or_default();
        topic.accepted = verdicts.accepted;
        topic.rejected = verdicts.rejected;
        topic.skipped = verdicts.skipped;
        let judged = topic.accepted + topic.rejected;
        topic.acceptance_rate = (judged > 0).then(|| topic.accepted as f64 / judged as f64);
    }
    Ok(topics)
}

/// The live tasks of every topic that has documents or tasks.
pub(crate) async fn task_counts(source: &CandidateSource<'_>) -> Result<BTreeMap<String, i64>> {
    let collection = source.collection;
    let mut counts: BTreeMap<String, i64> = indexed_topics(source)
        .await?
        .into_iter()
        .map(|topic| (topic, 0))
        .collect();
    let session = SourceSession::open(&source.clients.postgres, collection).await?;
    let is_live = &SourceQuery::current(&session, collection)
        .await?
        .task_is_live("true");
    counts.extend(
        Tasks {
            collection: &collection.name,
            is_live,
        }
        .count_by_topic(&session)
        .await?,
    );
    Ok(counts)
}

async fn indexed_topics(source: &CandidateSource<'_>) -> Result<Vec<String>> {
    let Some(field) = &source.collection.pool.topic_field else {
        return Ok(vec!["all".into()]);
    };
    let terms = json!({"field": source.collection.exact_field(field), "size": MAX_TOPICS});
    let answer = source
        .search(&json!({"size": 0, "aggs": {"topics": {"terms": terms}}}))
        .await?;
    let mut topics = Vec::new();
    for bucket in answer["aggregations"]["topics"]["buckets"]
        .as_array()
        .into_iter()
        .flatten()
    {
        let key = bucket.get("key_as_string").unwrap_or(&bucket["key"]);
        topics.push(key.as_str().map_or_else(|| key.to_string(), String::from));
    }
    Ok(topics)
}
