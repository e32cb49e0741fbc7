//! `freshet.reviews`: the verdict on each suggestion. Rows stay, as the memory of what was
//! rejected.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::tasks::Task;
use crate::postgres::Session;

pub(in crate::store) const TABLE: &str = "freshet.reviews";

/// How one topic's suggestions were received.
#[non_exhaustive]
pub struct VerdictCounts {
    /// The topic that their tasks had.
    pub topic: String,
    /// With the verdict `accept`.
    pub accepted: i64,
    /// With the verdict `reject`.
    pub rejected: i64,
    /// With the verdict `skip`.
    pub skipped: i64,
}

/// `verdicts` gives `accept`, `reject` or `skip` for each suggested tag.
pub async fn add(
    session: &Session,
    collection: &str,
    task: &Task,
    reviewer: Option<&str>,
    verdicts: &BTreeMap<&str, &str>,
) -> Result<()> {
    let sql = "
        INSERT INTO freshet.reviews
            (collection, identifier, revision, topic, reviewer, suggestion, verdict)
        SELECT $1, $2, $3, $4, $5, * FROM unnest($6, $7)";
    let tags: Vec<&str> = verdicts.keys().copied().collect();
    let verdicts: Vec<&str> = verdicts.values().copied().collect();
    let Task {
        identifier,
        revision,
        topic,
        ..
    } = task;
    session
        .run(
            sql,
            &[
                &collection,
                identifier,
                revision,
                topic,
                &reviewer,
                &tags,
                &verdicts,
            ],
        )
        .await
}

/// By identifier, the tags that have been rejected at least twice.
pub async fn rejected_twice(
    session: &Session,
    collection: &str,
    identifiers: &[&str],
) -> Result<HashMap<String, Vec<String>>> {
    let sql = "
        SELECT identifier, suggestion FROM freshet.reviews
        WHERE collection = $1 AND identifier = ANY ($2) AND verdict = 'reject'
        GROUP BY identifier, suggestion HAVING count(*) >= 2";
    let mut rejected: HashMap<String, Vec<String>> = HashMap::new();
    for row in session.rows(sql, &[&collection, &identifiers]).await? {
        rejected
            .entry(row.get("identifier"))
            .or_default()
            .push(row.get("suggestion"));
    }
    Ok(rejected)
}

/// For each topic that has a review.
pub async fn count_verdicts(session: &Session, collection: &str) -> Result<Vec<VerdictCounts>> {
    let sql = "
        SELECT topic,
            count(*) FILTER (WHERE verdict = 'accept') AS accepted,
            count(*) FILTER (WHERE verdict = 'reject') AS rejected,
            count(*) FILTER (WHERE verdict = 'skip') AS skipped
        FROM freshet.reviews WHERE collection = $1 GROUP BY topic";
    let rows = session.rows(sql, &[&collection]).await?;
    let counts = rows.iter().map(|row| VerdictCounts {
        topic: row.get("topic"),
        accepted: row.get("accepted"),
        rejected: row.get("rejected"),
        skipped: row.get("skipped"),
    });
    Ok(counts.collect())
}
