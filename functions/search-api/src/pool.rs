//! Picks and reviews tasks. The index only proposes; Postgres decides.

use std::collections::BTreeMap;

use anyhow::Result;
use chrono::{DateTime, Utc};
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::document::TASK_TAG;
use freshet_shared::message::{Message, Queue};
use freshet_shared::postgres::Json;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Source, moderation_flag};
use freshet_shared::{not_found, refused, usage};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const HITS_PER_ROUND: usize = 200;
const MAX_ROUNDS: usize = 10;

#[derive(Debug, Serialize, Deserialize)]
pub struct Task {
    pub identifier: String,
    pub revision: String,
    pub topic: String,
    pub suggestions: Vec<Value>,
    pub leased_until: Option<DateTime<Utc>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Review {
    /// With it, a review of an older task of the same work is refused.
    pub revision: Option<String>,
    pub reviewer: Option<String>,
    /// Suggestions in none of the three lists count as skipped.
    pub accept: Vec<String>,
    pub reject: Vec<String>,
    pub skip: Vec<String>,
}

pub async fn pick(call: &Call, collection: &Collection, topic: Option<&str>) -> Result<Task> {
    let mut filter = vec![json!({"term": {"weighted_tags": TASK_TAG}})];
    if let Some((field, topic)) = collection.pool.topic_field.as_ref().zip(topic) {
        filter.push(json!({"term": {collection.exact_field(field): topic}}));
    }
    let session = call.source_session(collection).await?;
    let source = Source::current(&session, collection).await?;
    let marked = moderation_flag(&session, collection, &source.identifier, "sensitive").await?;
    let lease = format!(
        "UPDATE freshet.tasks SET leased_until = now() + make_interval(secs => $3) WHERE collection = $1 AND identifier = (
             SELECT identifier FROM freshet.tasks task WHERE collection = $1 AND identifier = ANY ($2)
             AND (leased_until IS NULL OR leased_until < now()) AND {}
             ORDER BY array_position($2, identifier) LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
         RETURNING to_jsonb(tasks)",
        source.task_is_live(&format!("NOT {marked}"))
    );

    let (field, mut tried) = (collection.identifier_field(), Vec::<String>::new());
    for _ in 0..MAX_ROUNDS {
        let must_not = json!([{"term": {"sensitivity.any": true}}, {"terms": {field: tried}}]);
        let query = json!({"function_score": {"query": {"bool": {"filter": filter, "must_not": must_not}}, "random_score": {}, "boost_mode": "replace"}});
        let body = json!({"size": HITS_PER_ROUND, "query": query, "_source": [field]});
        let answer = crate::works::run(call, collection, &collection.alias, &body).await?;
        let hits = answer["hits"]["hits"].as_array().into_iter().flatten();
        let identifiers: Vec<String> = hits.filter_map(|hit| collection.identifier_of(&hit["_source"])).collect();
        let leased =
            session.column(&lease, &[&collection.name, &identifiers, &(collection.pool.lease_seconds as f64)]).await?;
        if let Some(Json(task)) = leased.into_iter().next() {
            return Ok(task);
        }
        if identifiers.len() < HITS_PER_ROUND {
            break;
        }
        tried.extend(identifiers);
    }
    Err(not_found!("no task is free; try another topic, or run `freshet pool fill {}`", collection.name))
}

/// Logs a verdict for each suggestion and ends the task. Returns how many got each verdict.
pub async fn review(call: &Call, collection: &Collection, identifier: &str, review: &Review) -> Result<Counts> {
    let counts = call.retry_while_locked(|| record_review(call, collection, identifier, review)).await?;
    if let Err(error) = call.send(Queue::Moderation, Message::Drain { urgent: true }).await {
        tracing::warn!(error = format!("{error:#}"), "the review reaches the index with the next scheduled drain");
    }
    Ok(counts)
}

async fn record_review(call: &Call, collection: &Collection, identifier: &str, review: &Review) -> Result<Counts> {
    let transaction = call.begin_on_source(collection).await?;
    let source = Source::current(&transaction, collection).await?;
    let expected = source.identifier.key_type;
    let identifier =
        expected.canonical(identifier).ok_or_else(|| usage!("{identifier:?} is not {}", expected.noun()))?;
    let end = format!(
        "DELETE FROM freshet.tasks task WHERE collection = $1 AND identifier = $2 AND revision = coalesce($3, revision) AND {}
         RETURNING to_jsonb(task)",
        source.task_is_live("true")
    );
    let ended = transaction.column::<Json<Task>>(&end, &[&collection.name, &identifier, &review.revision]).await?.pop();
    let Json(task) =
        ended.ok_or_else(|| refused!("{identifier} has no open task: it has been reviewed or edited; pick another"))?;

    let mut verdicts: BTreeMap<&str, Option<&str>> =
        task.suggestions.iter().filter_map(|each| Some((each["tag"].as_str()?, None))).collect();
    let offered = verdicts.keys().copied().collect::<Vec<_>>().join(", ");
    for (verdict, tags) in [("accept", &review.accept), ("reject", &review.reject), ("skip", &review.skip)] {
        for tag in tags {
            let slot = verdicts
                .get_mut(tag.as_str())
                .ok_or_else(|| usage!("{tag:?} was not suggested; the task has: {offered}"))?;
            if slot.replace(verdict).is_some_and(|earlier| earlier != verdict) {
                return Err(usage!("{tag:?} has two verdicts; give it one"));
            }
        }
    }
    let (tags, verdicts): (Vec<&str>, Vec<&str>) =
        verdicts.into_iter().map(|(tag, verdict)| (tag, verdict.unwrap_or("skip"))).unzip();
    let log = "INSERT INTO freshet.reviews (collection, identifier, revision, topic, reviewer, suggestion, verdict)
               SELECT $1, $2, $3, $4, $5, * FROM unnest($6, $7)";
    transaction
        .execute(log, &[&collection.name, &identifier, &task.revision, &task.topic, &review.reviewer, &tags, &verdicts])
        .await?;
    Change { collection: &collection.name, lane: Lane::Urgent, purge: false }
        .queue_identifiers(&transaction, &[identifier])
        .await?;
    transaction.commit().await?;

    let mut counts = Counts::default();
    verdicts.into_iter().for_each(|verdict| counts.add(verdict, 1));
    Ok(counts)
}
