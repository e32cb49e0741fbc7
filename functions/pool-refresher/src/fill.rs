//! Tops each topic up to its minimum. Tasks are counted in Postgres, because the index lags. It
//! touches Postgres, the search engine, the recommender and the changes queue.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::document::TASK_TAG;
use freshet_shared::internal::capture::{ChangeCapture, Upkeep};
use freshet_shared::message::Urgency;
use freshet_shared::postgres::Postgres;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::SourceQuery;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::leases::Lease;
use freshet_shared::store::pool::tasks::{Suggested, Tasks};
use freshet_shared::store::pool::{barren_works, reviews};
use futures::{StreamExt, stream};
use serde_json::json;

use crate::candidates::{Candidate, CandidateSource};
use crate::eligible::eligible_rows;
use crate::recommender::{Recommender, Suggestion};
use crate::suggestions::best_suggestions;
use crate::{expire, stats};

const KEYS_PER_SEARCH: usize = 500;
/// A topic that has not reached its minimum after this many candidates waits for the next fill.
const MAX_CANDIDATES: usize = 10_000;
/// A recommender counts as down once it has failed this many more times than it has answered.
const SPARE_ERRORS: i64 = 50;

/// Clears away ended tasks, and adds new ones until every topic has its minimum or time is short.
pub async fn fill(delivery: &Delivery, collection: &Collection) -> Result<Counts> {
    let lease = Lease::take(&delivery.postgres()?, &format!("fill {}", collection.name)).await?;
    let counts = lease.hold_during(fill_topics(delivery, collection)).await?;
    // Triggers look for an edited row's task only while the collection has any. If this fails, the
    // next `sync` or tick does it.
    let capture = ChangeCapture::of(collection);
    if let Err(error) = capture
        .keep_up(&delivery.postgres()?, Upkeep::MakeCheaper)
        .await
    {
        tracing::debug!(
            error = format!("{error:#}"),
            "the triggers could not be renewed"
        );
    }
    delivery.queues().request_drain(Urgency::Ordinary).await?;
    Ok(counts)
}

async fn fill_topics(delivery: &Delivery, collection: &Collection) -> Result<Counts> {
    let pool = &collection.pool;
    let source = CandidateSource::open(delivery, collection).await?;
    let mut counts = Counts::default();
    counts.add("tasks_cleared", expire::delete_expired(&source).await?);
    counts.add("tasks_added", 0);

    let mut task_counts = stats::task_counts(&source).await?;
    let has_room = task_counts.values().sum::<i64>() < pool.max_tasks;
    if has_room
        && task_counts
            .values()
            .any(|tasks| *tasks < pool.min_per_topic)
    {
        let recommender = Recommender::new(delivery, &source).await?;
        let criteria =
            json!([recommender.version(), pool.min_score, pool.min_suggestions]).to_string();
        let mut filler = Filler {
            source,
            recommender,
            criteria,
            counts,
            is_recommender_down: false,
        };
        filler.top_up_all(&mut task_counts).await?;
        counts = filler.counts;
    }
    tracing::info!(collection = collection.name, %counts, "filled the pool");
    delivery.publish(
        &collection.name,
        &[
            ("PoolTasks", task_counts.values().sum()),
            ("RecommenderErrors", counts.get("recommender_errors")),
        ],
    );
    Ok(counts)
}

struct Filler<'a> {
    source: CandidateSource<'a>,
    recommender: Recommender,
    /// "Nothing found" holds only under the same recommender and settings.
    criteria: String,
    counts: Counts,
    is_recommender_down: bool,
}

/// What the recommender said of some candidates.
#[derive(Default)]
struct Answers {
    tasks: Vec<Suggested>,
    /// Those with too few suggestions.
    barren: Vec<Suggested>,
}

impl Filler<'_> {
    /// A fair share first, so that `max_tasks` does not all go to whichever topic comes first.
    async fn top_up_all(&mut self, task_counts: &mut BTreeMap<String, i64>) -> Result<()> {
        let pool = &self.source.collection.pool;
        let mut room = pool.max_tasks - task_counts.values().sum::<i64>();
        let fair_share = (pool.max_tasks / task_counts.len() as i64).clamp(1, pool.min_per_topic);
        let mut tried: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for target in [fair_share, pool.min_per_topic] {
            for (topic, tasks) in task_counts.iter_mut() {
                let wanted = (target - *tasks).min(room);
                let added = self
                    .top_up(topic, wanted, tried.entry(topic.clone()).or_default())
                    .await?;
                *tasks += added;
                room -= added;
            }
        }
        Ok(())
    }

    /// Returns the number of tasks added. `tried` are the keys that this fill is done with.
    async fn top_up(&mut self, topic: &str, wanted: i64, tried: &mut Vec<String>) -> Result<i64> {
        let collection = self.source.collection;
        let in_topic = Vec::from_iter(
            collection
                .pool
                .topic_field
                .iter()
                .map(|field| json!({"term": {collection.exact_field(field): topic}})),
        );
        let mut added = 0;
        while added < wanted && tried.len() < MAX_CANDIDATES && self.may_go_on() {
            let must_not = [
                json!({"term": {"weighted_tags": TASK_TAG}}),
                json!({"ids": {"values": tried}}),
            ];
            let keys = self
                .source
                .random_keys(KEYS_PER_SEARCH, &in_topic, &must_not)
                .await?;
            if keys.is_empty() {
                break;
            }
            let mut candidates = self.eligible(&keys).await?;
            while added < wanted && !candidates.is_empty() && self.may_go_on() {
                // Never more than are wanted, so that no answer of the recommender is thrown away.
                let most = usize::try_from(wanted - added)?.min(self.recommender.batch_size());
                let batch = candidates.split_off(candidates.len().saturating_sub(most));
                added += self.add_tasks(topic, &batch).await?;
            }
            if candidates.is_empty() {
                tried.extend(keys);
            }
        }
        Ok(added)
    }

    fn postgres(&self) -> &Postgres {
        &self.source.clients.postgres
    }

    fn may_go_on(&self) -> bool {
        !self.is_recommender_down && !self.postgres().deadline().should_wind_down()
    }

    /// The revision is read before the text, and checked again when the task is stored.
    async fn eligible(&mut self, keys: &[String]) -> Result<Vec<Candidate>> {
        let reader = self.source.reader().await?;
        let keys = reader.source.key.well_formed(keys);
        let rows = eligible_rows(&reader, &keys, &self.criteria).await?;
        drop(reader);

        let eligible_keys: Vec<String> = rows.iter().map(|row| row.key.clone()).collect();
        let mut revisions: HashMap<String, String> = rows
            .into_iter()
            .map(|row| (row.identifier, row.revision))
            .collect();
        let candidates = self.source.read(&eligible_keys).await?;
        self.counts.add("ineligible", keys.len() - candidates.len());
        let with_revision = |candidate: Candidate| {
            Some(Candidate {
                revision: revisions.remove(&candidate.identifier)?,
                ..candidate
            })
        };
        Ok(candidates.into_iter().filter_map(with_revision).collect())
    }

    /// Returns how many of the candidates now have a task.
    async fn add_tasks(&mut self, topic: &str, candidates: &[Candidate]) -> Result<i64> {
        let concurrency = self.source.collection.pool.recommender_concurrency;
        let asked: Vec<_> = candidates
            .iter()
            .map(|candidate| self.recommender.suggest(candidate))
            .collect();
        let replies: Vec<_> = stream::iter(asked).buffered(concurrency).collect().await;
        self.count_errors(&replies);

        let answers = self.sort_replies(candidates, replies).await?;
        let added = self
            .postgres()
            .retry_while_locked(|| self.store(topic, &answers))
            .await?;
        self.counts.add("nothing_found", answers.barren.len());
        self.counts.add("ineligible", answers.tasks.len() - added);
        self.counts.add("tasks_added", added);
        Ok(added.try_into()?)
    }

    fn count_errors(&mut self, replies: &[Result<Vec<Suggestion>>]) {
        let errors: Vec<_> = replies
            .iter()
            .filter_map(|reply| reply.as_ref().err())
            .collect();
        let Some(first) = errors.first() else { return };
        tracing::warn!(
            errors = errors.len(),
            error = format!("{first:#}"),
            "the recommender failed"
        );
        self.counts.add("recommender_errors", errors.len());
        let answered = self.counts.get("tasks_added") + self.counts.get("nothing_found");
        self.is_recommender_down = errors.len() == replies.len()
            && self.counts.get("recommender_errors") >= answered + SPARE_ERRORS;
    }

    /// Leaves out the tags that a row has, and those that reviewers have rejected for it twice.
    async fn sort_replies(
        &self,
        candidates: &[Candidate],
        replies: Vec<Result<Vec<Suggestion>>>,
    ) -> Result<Answers> {
        let Collection { name, pool, .. } = self.source.collection;
        let identifiers: Vec<&str> = candidates
            .iter()
            .map(|candidate| candidate.identifier.as_str())
            .collect();
        let rejected =
            reviews::rejected_twice(&self.postgres().session().await?, name, &identifiers).await?;
        let mut answers = Answers::default();
        for (candidate, reply) in candidates.iter().zip(replies) {
            let Ok(suggestions) = reply else { continue };
            let unwanted = candidate
                .tags
                .iter()
                .chain(rejected.get(&candidate.identifier).into_iter().flatten());
            let best = best_suggestions(pool, suggestions, unwanted.map(String::as_str));
            let suggested = Suggested {
                identifier: candidate.identifier.clone(),
                revision: candidate.revision.clone(),
                suggestions: json!(best),
            };
            if best.len() >= pool.min_suggestions {
                answers.tasks.push(suggested);
            } else {
                answers.barren.push(suggested);
            }
        }
        Ok(answers)
    }

    /// One transaction. Returns how many of the tasks were still live, and are stored.
    async fn store(&self, topic: &str, answers: &Answers) -> Result<usize> {
        let collection = self.source.collection;
        let transaction = self.postgres().begin_on_source(collection).await?;
        barren_works::remember(
            &transaction,
            &collection.name,
            &self.criteria,
            &answers.barren,
        )
        .await?;
        let is_live = &SourceQuery::current(&transaction, collection)
            .await?
            .task_is_live("true");
        let tasks = Tasks {
            collection: &collection.name,
            is_live,
        };
        let added = tasks
            .add(
                &transaction,
                topic,
                self.recommender.version(),
                &answers.tasks,
            )
            .await?;
        ChangeQueue::of(&collection.name)
            .add_identifiers(&transaction, Lane::Bulk, Caches::Keep, &added)
            .await?;
        transaction.commit().await?;
        Ok(added.len())
    }
}
