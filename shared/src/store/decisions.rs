//! `freshet.decisions`: every moderation decision, with its time.
//!
//! Rows are only added, so that the application's transactions never wait for ours. The latest
//! decision counts and, of two made at the same instant, the one that hides the row.

use anyhow::Result;
use chrono::{DateTime, Utc};

use crate::postgres::{Session, quote_text};
use crate::settings::Collection;

pub(super) const TABLE: &str = "freshet.decisions";

/// One of the two things that a decision is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aspect {
    /// The row is marked, so that searches leave it out unless they ask for it.
    Sensitive,
    /// The row has no document.
    Deindexed,
}

impl Aspect {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sensitive => "sensitive",
            Self::Deindexed => "deindexed",
        }
    }

    pub(crate) fn named(name: &str) -> Self {
        if name == Self::Sensitive.name() {
            Self::Sensitive
        } else {
            Self::Deindexed
        }
    }

    /// The application's table that lists the rows with this aspect, if the settings name one.
    pub fn host_table(self, collection: &Collection) -> Option<&str> {
        match self {
            Self::Sensitive => collection.mature_table.as_deref(),
            Self::Deindexed => collection.deleted_table.as_deref(),
        }
    }
}

/// One decision on some rows.
pub struct Decision<'a> {
    /// The collection's name.
    pub collection: &'a str,
    /// What is decided.
    pub aspect: Aspect,
    /// Whether the rows get the aspect, or lose it.
    pub active: bool,
    /// Well formed, and each only once.
    pub identifiers: &'a [String],
    /// Without one, the decision is made now, and is the newest.
    pub decided_at: Option<DateTime<Utc>>,
}

/// Records it for the identifiers for which it is the newest, and returns those.
pub async fn record(session: &Session, decision: &Decision<'_>) -> Result<Vec<String>> {
    let latest = latest_sql("$1", "asked", "$3");
    let sql = format!(
        "INSERT INTO freshet.decisions (collection, identifier, aspect, decided_at, active)
         SELECT $1, asked, $3,
            coalesce($4, greatest(clock_timestamp(), last.decided_at + '1 microsecond')), $5
         FROM unnest($2) asked LEFT JOIN LATERAL ({latest}) last ON true
         WHERE coalesce(($4, $5) > (last.decided_at, last.active), true)
         RETURNING identifier"
    );
    let Decision {
        collection,
        aspect,
        active,
        identifiers,
        decided_at,
    } = decision;
    session
        .column(
            &sql,
            &[collection, identifiers, &aspect.name(), decided_at, active],
        )
        .await
}

/// Those of `identifiers` whose latest decision gives them the aspect.
pub async fn active_among(
    session: &Session,
    collection: &str,
    aspect: Aspect,
    identifiers: &[String],
) -> Result<Vec<String>> {
    let is_active = is_active_sql(collection, "asked", aspect);
    session
        .column(
            &format!("SELECT asked FROM unnest($1) asked WHERE {is_active}"),
            &[&identifiers],
        )
        .await
}

/// The identifiers that have been deindexed or restored since `time`.
pub async fn deindexed_since(
    session: &Session,
    collection: &str,
    time: DateTime<Utc>,
) -> Result<Vec<String>> {
    let sql = "
        SELECT DISTINCT identifier FROM freshet.decisions
        WHERE collection = $1 AND aspect = 'deindexed' AND recorded_at >= $2";
    session.column(sql, &[&collection, &time]).await
}

/// Every identifier that has had a decision.
pub async fn identifiers(session: &Session, collection: &str) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT identifier FROM freshet.decisions WHERE collection = $1";
    session.column(sql, &[&collection]).await
}

/// The condition for the latest decision on the SQL value `identifier` to give it the aspect.
pub(crate) fn is_active_sql(collection: &str, identifier: &str, aspect: Aspect) -> String {
    format!(
        "coalesce((SELECT d.active FROM freshet.decisions d \
         WHERE d.collection = {} AND d.identifier = {identifier} AND d.aspect = '{}' \
         ORDER BY d.decided_at DESC, d.active DESC LIMIT 1), false)",
        quote_text(collection),
        aspect.name()
    )
}

/// A query for `decided_at` and `active` of the latest decision. Each argument is SQL.
pub(super) fn latest_sql(collection: &str, identifier: &str, aspect: &str) -> String {
    format!(
        "SELECT decided_at, active FROM freshet.decisions
         WHERE collection = {collection} AND identifier = {identifier} AND aspect = {aspect}
         ORDER BY decided_at DESC, active DESC LIMIT 1"
    )
}
