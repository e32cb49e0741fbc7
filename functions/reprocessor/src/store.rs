//! `freshet.findings`: the documents that a verify found to differ from Postgres.

use anyhow::Result;
use freshet_shared::postgres::Session;
use freshet_shared::store::refusals;
use serde::Serialize;

/// One key whose document is wrong.
#[derive(Serialize)]
pub struct Finding {
    /// One of `verify::PROBLEMS`.
    pub problem: String,
    /// The document's id.
    pub key: String,
    /// The row's public identifier, where it is known.
    pub identifier: Option<String>,
}

/// The first `limit` of a verify's findings, by key.
pub async fn findings(session: &Session, run: i64, limit: i64) -> Result<Vec<Finding>> {
    let sql = "
        SELECT problem, key, identifier FROM freshet.findings
        WHERE run_id = $1 ORDER BY key LIMIT $2";
    let rows = session.rows(sql, &[&run, &limit]).await?;
    Ok(rows
        .iter()
        .map(|row| Finding {
            problem: row.get("problem"),
            key: row.get("key"),
            identifier: row.get("identifier"),
        })
        .collect())
}

/// A key is cut to what the table's index can hold, as a refused key is.
pub(crate) async fn add_findings(session: &Session, run: i64, findings: &[Finding]) -> Result<()> {
    let keys: Vec<&str> = findings
        .iter()
        .map(|finding| finding.key.as_str())
        .collect();
    let problems: Vec<&str> = findings
        .iter()
        .map(|finding| finding.problem.as_str())
        .collect();
    let identifiers: Vec<_> = findings
        .iter()
        .map(|finding| finding.identifier.clone())
        .collect();
    let sql = "
        INSERT INTO freshet.findings (run_id, key, problem, identifier)
        SELECT $1, left(key, 600), problem, identifier
        FROM unnest($2, $3, $4) found (key, problem, identifier)
        ORDER BY 2 ON CONFLICT DO NOTHING";
    session
        .execute(sql, &[&run, &keys, &problems, &identifiers])
        .await?;
    Ok(())
}

pub(crate) async fn count_findings(session: &Session, run: i64, problem: &str) -> Result<i64> {
    let sql = "SELECT count(*) FROM freshet.findings WHERE run_id = $1 AND problem = $2";
    session.value(sql, &[&run, &problem]).await
}

/// Those whose key the index has refused, and which a repair therefore cannot fix.
pub(crate) async fn count_refused_findings(session: &Session, run: i64, index: i64) -> Result<i64> {
    let refused_keys = refusals::keys_sql(index);
    let sql = format!(
        "SELECT count(*) FROM freshet.findings WHERE run_id = $1 AND key IN ({refused_keys})"
    );
    session.value(&sql, &[&run]).await
}

pub(crate) async fn delete_findings(session: &Session, runs: &[i64]) -> Result<()> {
    session
        .execute(
            "DELETE FROM freshet.findings WHERE run_id = ANY ($1)",
            &[&runs],
        )
        .await?;
    Ok(())
}
