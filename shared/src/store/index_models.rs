//! `freshet.index_models`: how each index's documents get their vectors, whatever the settings say by
//! now, and how its model last failed.

use anyhow::Result;
use chrono::{DateTime, Utc};

use super::indices::TABLE as INDICES;
use super::model_turns::pause_sql;
use super::vector_uses::owed_since_sql;
use super::vectors;
use crate::document::embedding::Recipe;
use crate::postgres::{Json, Session};
use crate::settings::Collection;

/// A shorter failure is no problem yet.
const BRIEF_FAILURE_SECONDS: i64 = 5;

/// One index's row.
#[derive(Clone, Debug)]
pub struct StoredModel {
    /// The index's id.
    pub index: i64,
    /// Whether it is behind the aliases.
    pub is_live: bool,
    /// It has `fields` and a model.
    pub recipe: Recipe,
    /// The length of a vector.
    pub dimensions: usize,
    /// When the first of its owed vectors became so.
    pub owed_since: Option<DateTime<Utc>>,
    /// Set only while vectors are owed.
    pub failure: Option<ModelFailure>,
    /// The server has asked for a long pause.
    pub is_paused: bool,
    /// Vectors are owed, and neither a failure nor the rate limit calls for a long pause.
    pub is_due: bool,
    /// By Postgres's clock.
    pub read_at: DateTime<Utc>,
}

impl StoredModel {
    /// Whether the index lacks a vector that it was owed by `time`.
    pub fn is_owed_by(&self, time: DateTime<Utc>) -> bool {
        self.owed_since.is_some_and(|since| since <= time)
    }
}

/// Why an index's vectors do not come.
#[derive(Clone, Debug)]
pub struct ModelFailure {
    /// With its remedy.
    pub cause: String,
    /// Trying again would not help.
    pub is_lasting: bool,
    /// Since the first of the failures in a row.
    pub seconds: i64,
}

impl ModelFailure {
    /// Whether it is more than a moment's.
    pub fn is_a_problem(&self) -> bool {
        self.is_lasting || self.seconds >= BRIEF_FAILURE_SECONDS
    }
}

/// Call it just before the index is created.
pub async fn set(session: &Session, index: i64, recipe: &Recipe, dimensions: usize) -> Result<()> {
    let sql = "
        INSERT INTO freshet.index_models (index_id, recipe, dimensions) VALUES ($1, $2, $3)
        ON CONFLICT (index_id) DO UPDATE SET recipe = excluded.recipe, dimensions = excluded.dimensions";
    let dimensions = i32::try_from(dimensions)?;
    session
        .run(sql, &[&index, &Json(recipe), &dimensions])
        .await
}

/// Those of the indices that take changes, the live one first. A recipe with a field that is hidden by
/// now is left out, so that the field is not sent. Without an `embedding` table, it asks nothing.
pub async fn of_targets(session: &Session, collection: &Collection) -> Result<Vec<StoredModel>> {
    select(session, collection, "'live', 'building', 'held', 'former'").await
}

/// As `of_targets`, without the former index. Nothing is paid for that, until a rollback.
pub async fn in_use(session: &Session, collection: &Collection) -> Result<Vec<StoredModel>> {
    select(session, collection, "'live', 'building', 'held'").await
}

async fn select(
    session: &Session,
    collection: &Collection,
    states: &str,
) -> Result<Vec<StoredModel>> {
    if collection.embedding.is_none() || !vectors::has_tables(session).await? {
        return Ok(Vec::new());
    }
    let sql = format!(
        "SELECT index_id, recipe, dimensions, failure, is_lasting, owed.since, now() AS read_at,
            i.state = 'live' AS is_live,
            extract(epoch FROM now() - failing_since)::int8 AS failing_seconds,
            coalesce(retry_at <= now(), true) AS may_retry, ({}) AS is_paused
         FROM freshet.index_models model JOIN {INDICES} i ON i.id = index_id, LATERAL ({}) owed (since)
         WHERE i.collection = $1 AND i.state IN ({states}) ORDER BY i.state <> 'live', i.id",
        pause_sql("$1"),
        owed_since_sql("model.index_id")
    );
    let mut models = Vec::new();
    for row in session.rows(&sql, &[&collection.name]).await? {
        let Json::<Recipe>(recipe) = row.try_get("recipe")?;
        if recipe.hidden_field(collection).is_some() {
            continue;
        }
        let owed_since: Option<DateTime<Utc>> = row.get("since");
        let is_paused: bool = row.get("is_paused");
        let cause: Option<String> = row.get("failure");
        let failure = cause
            .filter(|_| owed_since.is_some())
            .map(|cause| ModelFailure {
                cause,
                is_lasting: row.get("is_lasting"),
                seconds: row.get("failing_seconds"),
            });
        models.push(StoredModel {
            index: row.get("index_id"),
            is_live: row.get("is_live"),
            recipe,
            dimensions: row.get::<_, i32>("dimensions").try_into()?,
            owed_since,
            failure,
            is_paused,
            is_due: owed_since.is_some() && row.get("may_retry") && !is_paused,
            read_at: row.get("read_at"),
        });
    }
    Ok(models)
}

/// The pause before the next attempt grows with the failure's age, from one second to ten.
pub async fn record_failure(
    session: &Session,
    index: i64,
    cause: &str,
    is_lasting: bool,
) -> Result<()> {
    let sql = "
        UPDATE freshet.index_models
        SET failure = $2, is_lasting = $3, failing_since = coalesce(failing_since, now()),
            retry_at = now() + least(greatest((now() - failing_since) / 4, '1 s'), '10 s')
        WHERE index_id = $1";
    session.run(sql, &[&index, &cause, &is_lasting]).await
}

/// For when the model has answered, or a person wants it tried at once.
pub async fn clear_failure(session: &Session, index: i64) -> Result<()> {
    let sql = "
        UPDATE freshet.index_models
        SET failure = NULL, is_lasting = false, failing_since = NULL, retry_at = NULL
        WHERE index_id = $1 AND failure IS NOT NULL";
    session.run(sql, &[&index]).await
}

/// An index that has a row here.
pub struct KnownIndex {
    /// Its id.
    pub id: i64,
    /// It takes no more changes.
    pub is_gone: bool,
}

/// Those of every collection.
pub async fn indices(session: &Session) -> Result<Vec<KnownIndex>> {
    let sql = format!(
        "SELECT index_id, coalesce(state = 'gone', true) AS is_gone
         FROM freshet.index_models LEFT JOIN {INDICES} i ON i.id = index_id"
    );
    let rows = session.rows(&sql, &[]).await?;
    let known = rows.iter().map(|row| KnownIndex {
        id: row.get("index_id"),
        is_gone: row.get("is_gone"),
    });
    Ok(known.collect())
}

/// Call it once the index's uses are deleted.
pub async fn delete(session: &Session, index: i64) -> Result<()> {
    let sql = "DELETE FROM freshet.index_models WHERE index_id = $1";
    session.run(sql, &[&index]).await
}
