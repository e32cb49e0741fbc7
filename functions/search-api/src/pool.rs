//! Picks and reviews tasks. The index only proposes, and Postgres decides. It touches Postgres, the
//! search engine and the queues.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::document::TASK_TAG;
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::message::Urgency;
use freshet_shared::postgres::Postgres;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::SourceQuery;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::pool::reviews;
pub use freshet_shared::store::pool::tasks::Task;
use freshet_shared::store::pool::tasks::Tasks;
use freshet_shared::{not_found, refused, usage};
use serde::Deserialize;
use serde_json::json;

use crate::access::Grant;
use crate::clauses::Clauses;
use crate::filters::Filters;
use crate::live_index::LiveIndex;
use crate::scope::{Needs, Scope, is_sensitive};

const HITS_PER_ROUND: usize = 200;
const MAX_ROUNDS: usize = 10;

/// A reviewer's verdicts on one task. A suggestion in none of the three lists counts as skipped.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Review {
    /// With it, a review of an older task of the same row is refused.
    pub revision: Option<String>,
    /// Any name, which is stored with the verdicts.
    pub reviewer: Option<String>,
    /// Tags that fit.
    pub accept: Vec<String>,
    /// Tags that do not. One that is rejected twice is not suggested for the row again.
    pub reject: Vec<String>,
    /// Tags with no verdict.
    pub skip: Vec<String>,
}

/// Leases a random task whose row is indexed, unedited and not sensitive.
pub async fn pick(
    delivery: &Delivery,
    collection: &Collection,
    topic: Option<&str>,
) -> Result<Task> {
    let (grant, filters) = (Grant::everything(), Filters::default());
    pick_in(
        delivery,
        &Scope::widest(delivery, collection, &grant, &filters),
        topic,
    )
    .await
}

pub(crate) async fn pick_in(
    delivery: &Delivery,
    scope: &Scope<'_>,
    topic: Option<&str>,
) -> Result<Task> {
    let collection = scope.collection;
    let session = SourceSession::open(&delivery.postgres()?, collection).await?;
    let source = SourceQuery::current(&session, collection).await?;
    let is_live = &source.task_is_live(&format!("NOT {}", source.is_marked_sql()));
    let tasks = Tasks {
        collection: &collection.name,
        is_live,
    };
    let mut tried = Vec::new();
    for _ in 0..MAX_ROUNDS {
        let proposed = propose(scope, topic, &tried).await?;
        if let Some(task) = tasks
            .lease_first(&session, &proposed, collection.pool.lease_seconds)
            .await?
        {
            return Ok(task);
        }
        if proposed.len() < HITS_PER_ROUND {
            break;
        }
        tried.extend(proposed);
    }
    Err(not_found!(
        "no task is free; try another topic, or run `freshet pool fill {}`",
        collection.name
    ))
}

/// Logs a verdict for each suggestion and ends the task. Returns how many got each verdict.
pub async fn review(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    review: &Review,
) -> Result<Counts> {
    let postgres = delivery.postgres()?;
    let counts = postgres
        .retry_while_locked(|| record_review(&postgres, collection, identifier, review))
        .await?;
    if let Err(error) = delivery.queues().request_drain(Urgency::Urgent).await {
        tracing::warn!(
            error = format!("{error:#}"),
            "the review reaches the index with the next scheduled drain"
        );
    }
    Ok(counts)
}

/// The identifiers of random documents that have a task.
async fn propose(scope: &Scope<'_>, topic: Option<&str>, except: &[String]) -> Result<Vec<String>> {
    let collection = scope.collection;
    let identifier_field = collection.identifier_field();
    let request = |index: &LiveIndex<'_>, mut clauses: Clauses| {
        let has_task = json!({"term": {"weighted_tags": TASK_TAG}});
        clauses.filter.push(has_task);
        if let (Some(field), Some(topic)) = (&collection.pool.topic_field, topic) {
            let has_topic = json!({"term": {index.exact_path(field): topic}});
            clauses.filter.push(has_topic);
        }
        // It hides sensitive documents itself, in the one way that every collection has.
        clauses
            .must_not
            .extend([is_sensitive(), json!({"terms": {identifier_field: except}})]);
        let query = json!({"function_score": {
            "query": {"bool": clauses},
            "random_score": {},
            "boost_mode": "replace",
        }});
        Ok(json!({"size": HITS_PER_ROUND, "query": query, "_source": [identifier_field]}))
    };
    let answer = scope.ask(Needs::Settings, request).await?;
    let hits = answer["hits"]["hits"].as_array().into_iter().flatten();
    Ok(hits
        .filter_map(|hit| collection.identifier_of(&hit["_source"]))
        .collect())
}

/// One transaction.
async fn record_review(
    postgres: &Postgres,
    collection: &Collection,
    identifier: &str,
    review: &Review,
) -> Result<Counts> {
    let name = &collection.name;
    let transaction = postgres.begin_on_source(collection).await?;
    let source = SourceQuery::current(&transaction, collection).await?;
    let Some(identifier) = source.identifier.canonical(identifier) else {
        return Err(usage!("{identifier:?} is not {}", source.identifier.noun()));
    };
    let tasks = Tasks {
        collection: name,
        is_live: &source.task_is_live("true"),
    };
    let Some(task) = tasks
        .take(&transaction, &identifier, review.revision.as_deref())
        .await?
    else {
        return Err(refused!(
            "{identifier} has no open task: it has been reviewed or edited; pick another"
        ));
    };
    let verdicts = verdicts_by_tag(&task, review)?;
    reviews::add(
        &transaction,
        name,
        &task,
        review.reviewer.as_deref(),
        &verdicts,
    )
    .await?;
    ChangeQueue::of(name)
        .add_identifiers(&transaction, Lane::Urgent, Caches::Keep, &[identifier])
        .await?;
    transaction.commit().await?;

    let mut counts = Counts::default();
    for verdict in verdicts.values() {
        counts.add(verdict, 1);
    }
    Ok(counts)
}

fn verdicts_by_tag<'a>(task: &'a Task, review: &Review) -> Result<BTreeMap<&'a str, &'static str>> {
    let offered = task
        .suggestions
        .iter()
        .filter_map(|suggestion| suggestion["tag"].as_str());
    let mut given: BTreeMap<&str, Option<&str>> = offered.map(|tag| (tag, None)).collect();
    for (verdict, tags) in [
        ("accept", &review.accept),
        ("reject", &review.reject),
        ("skip", &review.skip),
    ] {
        for tag in tags {
            let Some(slot) = given.get_mut(tag.as_str()) else {
                let offered = Vec::from_iter(given.into_keys()).join(", ");
                return Err(usage!("{tag:?} was not suggested; the task has: {offered}"));
            };
            if slot
                .replace(verdict)
                .is_some_and(|earlier| earlier != verdict)
            {
                return Err(usage!("{tag:?} has two verdicts; give it one"));
            }
        }
    }
    Ok(given
        .into_iter()
        .map(|(tag, verdict)| (tag, verdict.unwrap_or("skip")))
        .collect())
}
