//! `freshet.parked_documents`: documents that were deindexed from an index which has no table to
//! build them from again. A restore puts them back.

use anyhow::Result;
use freshet_shared::postgres::Session;
use serde_json::Value;

/// A document as an index holds it, or held it.
pub(crate) struct StoredDocument {
    pub id: String,
    pub identifier: String,
    pub routing: Option<String>,
    /// `None` for a parked document, which is not in the index.
    pub version: Option<i64>,
    /// Null where the index keeps no source.
    pub source: Value,
}

/// `part` is the engine's index that held it.
pub(crate) async fn park(
    session: &Session,
    index: i64,
    part: &str,
    document: &StoredDocument,
) -> Result<()> {
    let sql = "
        INSERT INTO freshet.parked_documents
            (index_id, identifier, index_name, document_id, document, routing)
        VALUES ($1, $2, $3, $4, $5, $6)
        ON CONFLICT (index_id, identifier, index_name, document_id)
        DO UPDATE SET document = excluded.document, routing = excluded.routing";
    let StoredDocument {
        id,
        identifier,
        routing,
        source,
        ..
    } = document;
    session
        .execute(
            sql,
            &[&index, identifier, &part, id, &source.to_string(), routing],
        )
        .await?;
    Ok(())
}

pub(crate) async fn find_parked(
    session: &Session,
    index: i64,
    part: &str,
    identifiers: &[String],
) -> Result<Vec<StoredDocument>> {
    let sql = "
        SELECT document_id, identifier, routing, document FROM freshet.parked_documents
        WHERE index_id = $1 AND index_name = $2 AND identifier = ANY ($3)";
    let mut documents = Vec::new();
    for row in session.rows(sql, &[&index, &part, &identifiers]).await? {
        documents.push(StoredDocument {
            id: row.get("document_id"),
            identifier: row.get("identifier"),
            routing: row.get("routing"),
            version: None,
            source: serde_json::from_str(row.get("document"))?,
        });
    }
    Ok(documents)
}

pub(crate) async fn delete_parked(session: &Session, index: i64) -> Result<()> {
    session
        .execute(
            "DELETE FROM freshet.parked_documents WHERE index_id = $1",
            &[&index],
        )
        .await?;
    Ok(())
}
