//! `freshet.related_changes`: writes to included tables, until the keys that they reach are queued.

use std::collections::BTreeSet;

use anyhow::Result;

use super::ChangeQueue;
use crate::postgres::{Row, Session};
use crate::store::missed_writes;

pub(crate) const TABLE: &str = "freshet.related_changes";
const ROWS_PER_BATCH: i64 = 500;
/// The last row of a batch may take it past this.
const VALUES_PER_BATCH: i64 = 1000;

/// The values that the written rows have or had in their join columns.
#[derive(Clone)]
pub enum JoinValues {
    /// Several columns are spelled as a key of several is.
    Only(Vec<String>),
    /// After a `TRUNCATE` whose rows were not read.
    Every,
}

/// One row of the table.
#[non_exhaustive]
pub struct RelatedChange {
    /// It rises with each row.
    pub id: i64,
    /// Stands for the written table and its join columns.
    pub watch: String,
    /// What the trigger queued.
    pub values: JoinValues,
}

/// A change that reaches so many documents by one route that they are queued a page at a time.
#[non_exhaustive]
pub struct PagedChange {
    /// What is being paged.
    pub change: RelatedChange,
    /// The OID of the table that the keys belong to.
    pub table: u32,
    /// The name of the route.
    pub route: String,
    /// The last key that has been queued.
    pub after: Option<String>,
}

impl JoinValues {
    /// Each value of any of `changes`, once.
    pub fn of_all(changes: &[RelatedChange]) -> Self {
        let mut all = BTreeSet::new();
        for change in changes {
            let Self::Only(values) = &change.values else {
                return Self::Every;
            };
            all.extend(values.iter().cloned());
        }
        Self::Only(Vec::from_iter(all))
    }
}

impl RelatedChange {
    fn from_row(row: &Row) -> Self {
        let values: Option<Vec<String>> = row.get("join_values");
        Self {
            id: row.get("id"),
            watch: row.get("watch"),
            values: values.map_or(JoinValues::Every, JoinValues::Only),
        }
    }
}

impl ChangeQueue<'_> {
    /// Whether any write to a related table waits.
    pub async fn has_related(self, session: &Session) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT FROM freshet.related_changes WHERE collection = $1)";
        session.value(sql, &[&self.collection]).await
    }

    /// The oldest of those that are not being paged.
    pub async fn new_related(self, session: &Session) -> Result<Vec<RelatedChange>> {
        self.oldest_related(session, "route IS NULL").await
    }

    /// The next ones after this id, paged or not.
    pub(crate) async fn related_above(
        self,
        session: &Session,
        id: i64,
    ) -> Result<Vec<RelatedChange>> {
        self.oldest_related(session, &format!("id > {id}")).await
    }

    /// The oldest of those that are being paged.
    pub async fn paged_related(self, session: &Session) -> Result<Option<PagedChange>> {
        let sql = "
            SELECT id, watch, join_values, source::oid, route, after FROM freshet.related_changes
            WHERE collection = $1 AND route IS NOT NULL ORDER BY id LIMIT 1";
        let row = session.first(sql, &[&self.collection]).await?;
        Ok(row.map(|row| PagedChange {
            change: RelatedChange::from_row(&row),
            table: row.get("source"),
            route: row.get("route"),
            after: row.get("after"),
        }))
    }

    /// Queues join values, as a trigger of `watch` would.
    pub(crate) async fn add_related(
        self,
        session: &Session,
        watch: &str,
        values: &[String],
    ) -> Result<()> {
        let sql = "
            INSERT INTO freshet.related_changes (collection, watch, join_values) VALUES ($1, $2, $3)";
        for values in values.chunks(super::CHANGES_PER_ROW) {
            session
                .run(sql, &[&self.collection, &watch, &values])
                .await?;
        }
        Ok(())
    }

    /// Queues the join values that the query `values` gives, as a trigger of `watch` would.
    pub(crate) async fn add_selected_related(
        self,
        session: &Session,
        watch: &str,
        values: &str,
    ) -> Result<()> {
        let sql = format!(
            "INSERT INTO freshet.related_changes (collection, watch, join_values)
             SELECT $1, $2, chunk FROM ({}) chunks",
            super::in_chunks_sql(values)
        );
        session.run(&sql, &[&self.collection, &watch]).await
    }

    /// Copies `change` as one to be paged. The copy keeps its age.
    pub async fn add_paged(
        self,
        session: &Session,
        change: &RelatedChange,
        table: u32,
        route: &str,
    ) -> Result<()> {
        let sql = "
            INSERT INTO freshet.related_changes (collection, watch, join_values, source, route, queued_at)
            SELECT collection, watch, join_values, $3::regclass, $4, queued_at
            FROM freshet.related_changes WHERE collection = $1 AND id = $2";
        session
            .run(sql, &[&self.collection, &change.id, &table, &route])
            .await
    }

    /// Call it in the transaction that queues the keys up to `last_key`.
    pub async fn record_page(
        self,
        session: &Session,
        paged: &PagedChange,
        last_key: &str,
    ) -> Result<()> {
        let sql = "UPDATE freshet.related_changes SET after = $3 WHERE collection = $1 AND id = $2";
        session
            .run(sql, &[&self.collection, &paged.change.id, &last_key])
            .await
    }

    /// Call it in the transaction that queues their keys.
    pub async fn delete_related(self, session: &Session, changes: &[RelatedChange]) -> Result<()> {
        let ids = Vec::from_iter(changes.iter().map(|change| change.id));
        let sql = "DELETE FROM freshet.related_changes WHERE collection = $1 AND id = ANY ($2)";
        session.run(sql, &[&self.collection, &ids]).await
    }

    /// For a change whose keys cannot all be found, so that a repair makes up for it.
    pub async fn record_related_as_missed(self, session: &Session, reason: &str) -> Result<()> {
        missed_writes::record(session, self.collection, "a related table", reason).await
    }

    async fn oldest_related(
        self,
        session: &Session,
        condition: &str,
    ) -> Result<Vec<RelatedChange>> {
        let sql = format!(
            "SELECT id, watch, join_values FROM (
                SELECT *, sum(cardinality(join_values)) OVER (
                    ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS values_before
                FROM (
                    SELECT id, watch, join_values FROM freshet.related_changes
                    WHERE collection = $1 AND {condition} ORDER BY id LIMIT $2) oldest
            ) counted WHERE coalesce(values_before, 0) < $3 ORDER BY id"
        );
        let rows = session
            .rows(
                &sql,
                &[&self.collection, &ROWS_PER_BATCH, &VALUES_PER_BATCH],
            )
            .await?;
        Ok(rows.iter().map(RelatedChange::from_row).collect())
    }
}

/// The writes to related tables that wait for some collections, and were queued by some time.
#[non_exhaustive]
pub struct RelatedSoFar {
    /// When the newest of them was queued.
    pub latest: Option<chrono::DateTime<chrono::Utc>>,
    /// Their number.
    pub changes: i64,
}

/// With no `latest`, all that wait now.
pub async fn related_up_to(
    session: &Session,
    collections: &[&str],
    latest: Option<chrono::DateTime<chrono::Utc>>,
) -> Result<RelatedSoFar> {
    let sql = "
        SELECT max(queued_at) AS latest, count(*) AS changes FROM freshet.related_changes
        WHERE collection = ANY ($1) AND coalesce(queued_at <= $2, true)";
    let row = session.row(sql, &[&collections, &latest]).await?;
    Ok(RelatedSoFar {
        latest: row.get("latest"),
        changes: row.get("changes"),
    })
}
