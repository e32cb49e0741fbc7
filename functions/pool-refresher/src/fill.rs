//! Tops each topic up to its minimum. Levels are counted in Postgres, because the index lags.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::document::TASK_TAG;
use freshet_shared::message::{Message, Queue};
use freshet_shared::postgres::Json;
use freshet_shared::runtime::Call;
use freshet_shared::settings::{Collection, Pool};
use freshet_shared::source::Source;
use freshet_shared::store::leases::Lease;
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::candidates::{Shelf, Work};
use crate::recommender::{Recommender, Suggestion, normalise};
use crate::{stats, tidy};

const DRAW: usize = 500;

/// A topic that has not reached its minimum after this many candidates waits for the next fill.
const MAX_CANDIDATES: usize = 10_000;

struct Filler<'a> {
    shelf: Shelf<'a>,
    recommender: Recommender,
    /// "Nothing found" holds only under the same recommender and settings.
    criteria: String,
    counts: Counts,
    is_recommender_down: bool,
}

pub async fn fill(call: &Call, collection: &Collection) -> Result<Counts> {
    let lease = Lease::take(call, &format!("fill {}", collection.name)).await?;
    let counts = lease.hold_during(fill_topics(call, collection)).await?;
    call.send(Queue::Changes, Message::Drain { urgent: false }).await?;
    Ok(counts)
}

async fn fill_topics(call: &Call, collection: &Collection) -> Result<Counts> {
    let shelf = Shelf::open(call, collection).await?;
    let mut counts = tidy::tidy(&shelf).await?;
    counts.add("tasks_added", 0);
    let (pool, mut levels) = (&collection.pool, stats::levels(&shelf).await?);
    let mut room = pool.max_tasks - levels.values().sum::<i64>();

    if room > 0 && levels.values().any(|level| *level < pool.min_per_topic) {
        let recommender = Recommender::new(&shelf).await?;
        let criteria = json!([recommender.version(), pool.min_score, pool.min_suggestions]).to_string();
        let mut filler = Filler { shelf, recommender, criteria, counts, is_recommender_down: false };
        let mut drawn: BTreeMap<String, Vec<String>> = BTreeMap::new();
        // A fair share first, so that the cap does not go to whichever topic comes first.
        let fair_share = (pool.max_tasks / levels.len() as i64).clamp(1, pool.min_per_topic);
        for target in [fair_share, pool.min_per_topic] {
            for (topic, level) in &mut levels {
                let added =
                    filler.top_up(topic, (target - *level).min(room), drawn.entry(topic.clone()).or_default()).await?;
                (*level, room) = (*level + added, room - added);
            }
        }
        counts = filler.counts;
    }
    tracing::info!(collection = collection.name, %counts, "filled the pool");
    call.publish(
        &collection.name,
        &[("PoolTasks", levels.values().sum()), ("RecommenderErrors", counts.get("recommender_errors"))],
    );
    Ok(counts)
}

impl Filler<'_> {
    /// Returns the number of tasks added. `drawn` are the keys that this fill is done with.
    async fn top_up(&mut self, topic: &str, wanted: i64, drawn: &mut Vec<String>) -> Result<i64> {
        let (call, collection) = (self.shelf.call, self.shelf.collection);
        let filter: Vec<Value> = collection
            .pool
            .topic_field
            .iter()
            .map(|field| json!({"term": {collection.exact_field(field): topic}}))
            .collect();
        let mut added = 0;
        while added < wanted && drawn.len() < MAX_CANDIDATES && !self.is_recommender_down && !call.should_wind_down() {
            let must_not = [json!({"term": {"weighted_tags": TASK_TAG}}), json!({"ids": {"values": drawn}})];
            let keys = self.shelf.draw(DRAW, &filter, &must_not, false).await?;
            if keys.is_empty() {
                break;
            }
            let mut works = self.eligible(&keys).await?;
            while added < wanted && !works.is_empty() && !self.is_recommender_down && !call.should_wind_down() {
                // Never more than are wanted, so that no answer of the recommender is thrown away.
                let most = usize::try_from(wanted - added)?.min(self.recommender.batch_size());
                added += self.consider(topic, works.split_off(works.len().saturating_sub(most))).await?;
            }
            drawn.extend(keys.into_iter().filter(|_| works.is_empty()));
        }
        Ok(added)
    }

    /// The revision is read before the text, and checked again when the task is stored.
    async fn eligible(&mut self, keys: &[String]) -> Result<Vec<Work>> {
        let reader = self.shelf.reader().await?;
        let Source { collection, table, key, identifier, revision, .. } = &reader.source;
        let edited = collection
            .pool
            .edited_column
            .as_ref()
            .map_or(Ok("NULL::timestamptz".into()), |column| table.sql(column))?;
        let sql = format!(
            "SELECT key, identifier, revision FROM (
                 SELECT {} AS key, {} AS identifier, {revision} COLLATE \"C\" AS revision FROM {} t
                 WHERE {} AND ($3 = 0 OR coalesce({edited} <= now() - make_interval(hours => $3::int4), true))) work
             WHERE NOT EXISTS (SELECT FROM freshet.tasks WHERE collection = $2 AND identifier = work.identifier)
             AND NOT EXISTS (SELECT FROM freshet.reviews WHERE (collection, identifier, revision) = ($2, work.identifier, work.revision))
             AND NOT EXISTS (SELECT FROM freshet.barren_works
                             WHERE (collection, identifier, revision, criteria) = ($2, work.identifier, work.revision, $4))",
            key.text(),
            identifier.text(),
            table.name,
            key.among("$1"),
        );
        let (keys, hours) = (key.key_type.well_formed(keys), collection.pool.min_hours_since_edit);
        let rows = reader.transaction.rows(&sql, &[&keys, &collection.name, &hours, &self.criteria]).await?;
        reader.close().await?;
        let mut revisions: HashMap<String, String> = rows.iter().map(|row| (row.get(1), row.get(2))).collect();
        let works = self.shelf.read(&rows.iter().map(|row| row.get(0)).collect::<Vec<_>>()).await?;
        self.counts.add("ineligible", keys.len() - works.len());
        Ok(works
            .into_iter()
            .filter_map(|work| Some(Work { revision: revisions.remove(&work.identifier)?, ..work }))
            .collect())
    }

    async fn consider(&mut self, topic: &str, works: Vec<Work>) -> Result<i64> {
        let (call, collection, recommender) = (self.shelf.call, self.shelf.collection, &self.recommender);
        let asked: Vec<_> = works.iter().map(|work| recommender.suggest(call, work)).collect();
        let answers: Vec<_> = stream::iter(asked).buffered(collection.pool.recommender_concurrency).collect().await;
        let errors = answers.iter().filter(|answer| answer.is_err()).count();
        if let Some(Err(error)) = answers.iter().find(|answer| answer.is_err()) {
            tracing::warn!(errors, error = format!("{error:#}"), "the recommender failed");
            self.counts.add("recommender_errors", errors);
            let answered = self.counts.get("tasks_added") + self.counts.get("nothing_found");
            self.is_recommender_down =
                errors == answers.len() && self.counts.get("recommender_errors") >= 50 + answered;
        }

        let session = call.session().await?;
        let twice = "SELECT identifier, suggestion FROM freshet.reviews WHERE collection = $1 AND identifier = ANY ($2)
                     AND verdict = 'reject' GROUP BY identifier, suggestion HAVING count(*) >= 2";
        let identifiers: Vec<&str> = works.iter().map(|work| work.identifier.as_str()).collect();
        let rejected = session.rows(twice, &[&collection.name, &identifiers]).await?;
        let (mut tasks, mut barren) = (Vec::new(), Vec::new());
        for (work, suggestions) in works.iter().zip(answers).filter_map(|(work, answer)| Some((work, answer.ok()?))) {
            let banned = rejected.iter().filter(|row| row.get::<_, &str>(0) == work.identifier).map(|row| row.get(1));
            let suggestions = sift(&collection.pool, suggestions, work.tags.iter().map(String::as_str).chain(banned));
            let list = if suggestions.len() >= collection.pool.min_suggestions { &mut tasks } else { &mut barren };
            list.push(json!({"identifier": work.identifier, "revision": work.revision, "suggestions": suggestions}));
        }

        let added = call.retry_while_locked(|| self.store(topic, &tasks, &barren)).await?;
        self.counts.add("nothing_found", barren.len());
        self.counts.add("ineligible", tasks.len() - added);
        self.counts.add("tasks_added", added);
        Ok(added.try_into()?)
    }

    /// Returns how many of `tasks` were still live, and are stored.
    async fn store(&self, topic: &str, tasks: &[Value], barren: &[Value]) -> Result<usize> {
        let (call, collection) = (self.shelf.call, self.shelf.collection);
        let transaction = call.begin_on_source(collection).await?;
        let records = "jsonb_to_recordset($2) task (identifier text, revision text, suggestions jsonb)";
        let remember = format!(
            "INSERT INTO freshet.barren_works SELECT $1, identifier, revision, $3 FROM {records}
             ON CONFLICT (collection, identifier) DO UPDATE SET revision = excluded.revision, criteria = $3, created_at = now()"
        );
        transaction.execute(&remember, &[&collection.name, &Json(barren), &self.criteria]).await?;
        let insert = format!(
            "INSERT INTO freshet.tasks (collection, identifier, revision, suggestions, topic, recommender)
             SELECT $1, task.*, $3, $4 FROM {records} WHERE {} ON CONFLICT DO NOTHING RETURNING identifier",
            Source::current(&transaction, collection).await?.task_is_live("true")
        );
        let version = self.recommender.version();
        let added: Vec<String> =
            transaction.column(&insert, &[&collection.name, &Json(tasks), &topic, &version]).await?;
        Change { collection: &collection.name, lane: Lane::Bulk, purge: false }
            .queue_identifiers(&transaction, &added)
            .await?;
        transaction.commit().await.map(|()| added.len())
    }
}

/// The best suggestions that reach the lowest score, each once, and none of `unwanted`.
pub(crate) fn sift<'a>(
    pool: &Pool,
    mut suggestions: Vec<Suggestion>,
    unwanted: impl Iterator<Item = &'a str>,
) -> Vec<Suggestion> {
    let mut seen: HashSet<String> = unwanted.map(normalise).chain([String::new()]).collect();
    suggestions.sort_by(|one, other| other.score.total_cmp(&one.score).then_with(|| one.tag.cmp(&other.tag)));
    suggestions.retain(|suggestion| suggestion.score >= pool.min_score && seen.insert(normalise(&suggestion.tag)));
    suggestions.truncate(pool.max_suggestions);
    suggestions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fractional_threshold_is_kept_and_known_tags_are_dropped() {
        let offered = [("Fog", 0.9), ("lake", 0.59), ("hill", 0.6), ("HILL", 0.6), ("!", 1.0)];
        let offered = offered.map(|(tag, score)| Suggestion { tag: tag.into(), score }).into();
        let kept = sift(&Pool::default(), offered, ["fog"].into_iter());
        assert_eq!(kept.iter().map(|suggestion| suggestion.tag.as_str()).collect::<Vec<_>>(), ["HILL"]);
    }
}
