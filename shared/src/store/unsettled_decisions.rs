//! `freshet.unsettled_decisions`: decisions that the application's own table may not show.
//!
//! A decision is unsettled while that table cannot be written, or while a transaction that was
//! already writing it is still open: that one's older decision would land last.

use anyhow::Result;

use super::decisions::{self, Aspect, TABLE as DECISIONS};
use crate::postgres::{Session, quote_text};

pub(crate) const TABLE: &str = "freshet.unsettled_decisions";
const HAS_NO_OPEN_WRITER: &str =
    "(writers = '{}' OR NOT writers && ARRAY(SELECT virtualtransaction FROM pg_locks))";

/// Decisions on one aspect of some rows of a collection.
#[derive(Clone, Copy)]
pub struct Unsettled<'a> {
    /// The collection's name.
    pub collection: &'a str,
    /// What was decided.
    pub aspect: Aspect,
    /// Each only once.
    pub identifiers: &'a [String],
}

/// Identifiers whose decisions no open transaction can undo any more.
#[non_exhaustive]
pub struct Ready {
    /// What was decided.
    pub aspect: Aspect,
    /// Those tried least recently come first.
    pub identifiers: Vec<String>,
}

/// Identifiers that the application's table must now list, or must not.
#[non_exhaustive]
pub struct Due {
    /// Whether it must list them.
    pub active: bool,
    /// In no order.
    pub identifiers: Vec<String>,
}

/// The decisions that should have been settled by now.
#[non_exhaustive]
pub struct Overdue {
    /// How many there are.
    pub decisions: i64,
    /// The identifier of one of them.
    pub example: String,
    /// Why one of them could not be written, if any has been tried.
    pub failure: Option<String>,
}

impl Unsettled<'_> {
    /// Adds the latest decision on each identifier. `writers` are the transactions to outlast, as
    /// `pg_locks.virtualtransaction` names them.
    pub async fn add(
        self,
        session: &Session,
        writers: &[String],
        failure: Option<&str>,
    ) -> Result<()> {
        let latest = decisions::latest_sql("$1", "asked", "$2");
        let sql = format!(
            "INSERT INTO freshet.unsettled_decisions
                (collection, aspect, identifier, decided_at, active, writers, failure)
             SELECT $1, $2, asked, last.decided_at, last.active, $4, $5
             FROM unnest($3) asked, LATERAL ({latest}) last"
        );
        session
            .run(
                &sql,
                &[
                    &self.collection,
                    &self.aspect.name(),
                    &self.identifiers,
                    &writers,
                    &failure,
                ],
            )
            .await
    }

    /// Forgets them, for a newer decision.
    pub async fn delete(self, session: &Session) -> Result<()> {
        let sql = "
            DELETE FROM freshet.unsettled_decisions
            WHERE collection = $1 AND aspect = $2 AND identifier = ANY ($3)";
        session
            .run(
                sql,
                &[&self.collection, &self.aspect.name(), &self.identifiers],
            )
            .await
    }

    /// Keeps the cause, and puts them last among those to try.
    pub async fn record_failure(self, session: &Session, cause: &str) -> Result<()> {
        let sql = "
            UPDATE freshet.unsettled_decisions SET failure = $4, tried_at = clock_timestamp()
            WHERE collection = $1 AND aspect = $2 AND identifier = ANY ($3)";
        session
            .run(
                sql,
                &[
                    &self.collection,
                    &self.aspect.name(),
                    &self.identifiers,
                    &cause,
                ],
            )
            .await
    }

    /// Deletes those that are ready, and returns the ones that no newer decision has replaced.
    pub async fn take_due(self, session: &Session) -> Result<Vec<Due>> {
        let sql = format!(
            "WITH settled AS (
                DELETE FROM freshet.unsettled_decisions
                WHERE collection = $1 AND aspect = $2 AND identifier = ANY ($3)
                    AND {HAS_NO_OPEN_WRITER}
                RETURNING *)
             SELECT active, array_agg(identifier) AS identifiers FROM settled
             WHERE NOT EXISTS (
                SELECT FROM {DECISIONS} newer
                WHERE newer.collection = $1 AND newer.identifier = settled.identifier
                    AND newer.aspect = $2
                    AND (newer.decided_at, newer.active) > (settled.decided_at, settled.active))
             GROUP BY active"
        );
        let rows = session
            .rows(
                &sql,
                &[&self.collection, &self.aspect.name(), &self.identifiers],
            )
            .await?;
        Ok(rows
            .iter()
            .map(|row| Due {
                active: row.get("active"),
                identifiers: row.get("identifiers"),
            })
            .collect())
    }
}

/// One entry for each aspect that has any.
pub async fn ready(session: &Session, collection: &str) -> Result<Vec<Ready>> {
    let sql = format!(
        "SELECT aspect, array_agg(identifier ORDER BY tried_at) AS identifiers
         FROM freshet.unsettled_decisions
         WHERE collection = $1 AND {HAS_NO_OPEN_WRITER} GROUP BY aspect"
    );
    let rows = session.rows(&sql, &[&collection]).await?;
    Ok(rows
        .iter()
        .map(|row| Ready {
            aspect: Aspect::named(row.get("aspect")),
            identifiers: row.get("identifiers"),
        })
        .collect())
}

/// A decision that only waits for an open transaction is not overdue.
pub async fn overdue(session: &Session, collection: &str) -> Result<Option<Overdue>> {
    let sql = format!(
        "SELECT count(*) AS decisions, min(identifier) AS example, min(failure) AS failure
         FROM freshet.unsettled_decisions
         WHERE collection = $1 AND (failure IS NOT NULL OR {HAS_NO_OPEN_WRITER})
         HAVING count(*) > 0"
    );
    let row = session.first(&sql, &[&collection]).await?;
    Ok(row.map(|row| Overdue {
        decisions: row.get("decisions"),
        example: row.get("example"),
        failure: row.get("failure"),
    }))
}

/// The condition for an unsettled decision to give the SQL value `identifier` the aspect.
pub(crate) fn is_active_sql(collection: &str, identifier: &str, aspect: Aspect) -> String {
    let any = format!(
        "SELECT FROM freshet.unsettled_decisions u \
         WHERE u.collection = {} AND u.aspect = '{}' AND u.active",
        quote_text(collection),
        aspect.name()
    );
    let is_latest = decisions::is_active_sql(collection, identifier, aspect);
    // The first test runs once, and spares each row the rest.
    format!(
        "CASE WHEN EXISTS ({any}) \
         THEN EXISTS ({any} AND u.identifier = {identifier}) AND {is_latest} ELSE false END"
    )
}
