//! `freshet.tasks`: the suggestions that wait for a reviewer, one task for each row.

use std::collections::BTreeMap;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::postgres::{Json, Session, quote_text};

pub(crate) const TABLE: &str = "freshet.tasks";

/// Whether the collection has any, live or not.
pub(crate) async fn has_any(session: &Session, collection: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM freshet.tasks WHERE collection = $1)";
    session.value(sql, &[&collection]).await
}

/// Those of `identifiers` that have a task, for any revision.
pub(crate) async fn existing_among(
    session: &Session,
    collection: &str,
    identifiers: &[&str],
) -> Result<Vec<String>> {
    let sql =
        "SELECT identifier FROM freshet.tasks WHERE collection = $1 AND identifier = ANY ($2)";
    session.column(sql, &[&collection, &identifiers]).await
}

/// The condition for a row to have a task, for any revision.
pub(crate) fn exists_for_any_revision_sql(collection: &str, identifier_sql: &str) -> String {
    format!(
        "EXISTS (SELECT FROM freshet.tasks task WHERE task.collection = {} \
         AND task.identifier = {identifier_sql}::text COLLATE \"C\")",
        quote_text(collection)
    )
}

/// Suggested tags for one revision of one row.
#[derive(Debug, Serialize, Deserialize)]
pub struct Task {
    /// The row's public identifier.
    pub identifier: String,
    /// The hash of its text fields. An edit of those ends the task.
    pub revision: String,
    /// The value of `pool.topic_field`, or `all`.
    pub topic: String,
    /// Objects with `tag` and `score`, the best first.
    pub suggestions: Vec<Value>,
    /// Until then, no other reviewer is given it.
    pub leased_until: Option<DateTime<Utc>>,
}

/// What a recommender said of one revision of one row.
#[derive(Debug, Serialize)]
pub struct Suggested {
    /// The row's public identifier.
    pub identifier: String,
    /// The hash of the text that the recommender was given.
    pub revision: String,
    /// A JSON array of objects with `tag` and `score`.
    pub suggestions: Value,
}

/// One collection's tasks.
#[derive(Clone, Copy)]
pub struct Tasks<'a> {
    /// The collection's name.
    pub collection: &'a str,
    /// The condition for a task, called `task`, to count.
    pub is_live: &'a str,
}

impl Tasks<'_> {
    /// Adds those that are still live and have no task yet. Returns their identifiers.
    pub async fn add(
        self,
        session: &Session,
        topic: &str,
        recommender: &str,
        tasks: &[Suggested],
    ) -> Result<Vec<String>> {
        let sql = format!(
            "INSERT INTO freshet.tasks
                (collection, identifier, revision, suggestions, topic, recommender)
             SELECT $1, task.*, $3, $4
             FROM jsonb_to_recordset($2) task (identifier text, revision text, suggestions jsonb)
             WHERE {} ON CONFLICT DO NOTHING RETURNING identifier",
            self.is_live
        );
        session
            .column(
                &sql,
                &[&self.collection, &Json(tasks), &topic, &recommender],
            )
            .await
    }

    /// The live ones. A topic with none is left out.
    pub async fn count_by_topic(self, session: &Session) -> Result<BTreeMap<String, i64>> {
        let sql = format!(
            "SELECT topic, count(*) AS tasks FROM freshet.tasks task
             WHERE collection = $1 AND {} GROUP BY topic",
            self.is_live
        );
        let rows = session.rows(&sql, &[&self.collection]).await?;
        Ok(rows
            .iter()
            .map(|row| (row.get("topic"), row.get("tasks")))
            .collect())
    }

    /// Leases the first of `identifiers` whose task is live and free.
    pub async fn lease_first(
        self,
        session: &Session,
        identifiers: &[String],
        seconds: i64,
    ) -> Result<Option<Task>> {
        let sql = format!(
            "UPDATE freshet.tasks SET leased_until = now() + make_interval(secs => $3)
             WHERE collection = $1 AND identifier = (
                SELECT identifier FROM freshet.tasks task
                WHERE collection = $1 AND identifier = ANY ($2)
                    AND (leased_until IS NULL OR leased_until < now()) AND {}
                ORDER BY array_position($2, identifier) LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
             RETURNING to_jsonb(tasks)",
            self.is_live
        );
        let mut leased = session
            .column(&sql, &[&self.collection, &identifiers, &(seconds as f64)])
            .await?;
        Ok(leased.pop().map(|Json(task)| task))
    }

    /// Deletes the row's task and returns it, if it is live and, with a `revision`, is for that.
    pub async fn take(
        self,
        session: &Session,
        identifier: &str,
        revision: Option<&str>,
    ) -> Result<Option<Task>> {
        let sql = format!(
            "DELETE FROM freshet.tasks task
             WHERE collection = $1 AND identifier = $2 AND revision = coalesce($3, revision) AND {}
             RETURNING to_jsonb(task)",
            self.is_live
        );
        let mut taken = session
            .column(&sql, &[&self.collection, &identifier, &revision])
            .await?;
        Ok(taken.pop().map(|Json(task)| task))
    }

    /// Deletes those that are not live, are older than `days`, or are among `also`. Returns their
    /// identifiers.
    pub async fn delete_ended(
        self,
        session: &Session,
        days: i64,
        also: &[String],
    ) -> Result<Vec<String>> {
        let sql = format!(
            "DELETE FROM freshet.tasks task
             WHERE collection = $1 AND (created_at < now() - make_interval(days => $2::int4)
                OR identifier = ANY ($3) OR NOT {})
             RETURNING identifier",
            self.is_live
        );
        session
            .column(&sql, &[&self.collection, &days, &also])
            .await
    }
}

/// The condition for the SQL values `identifier` and `revision` to have a task.
pub(crate) fn exists_sql(collection: &str, identifier: &str, revision: &str) -> String {
    let name = quote_text(collection);
    // The first test runs once, and spares each row a lookup where there is no pool.
    // With a plain `=`, the planner could hash the pool and work out the revision of every row.
    format!(
        "EXISTS (SELECT FROM freshet.tasks WHERE collection = {name}) \
         AND EXISTS (SELECT FROM freshet.tasks task \
         WHERE task.collection = {name} AND task.identifier = {identifier} \
         AND task.revision IS NOT DISTINCT FROM {revision} COLLATE \"C\")"
    )
}
