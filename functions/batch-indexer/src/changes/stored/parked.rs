//! `freshet.parked_documents`: documents deindexed from an index that has no table to build them from again.

use anyhow::Result;
use freshet_shared::indices::Index;
use freshet_shared::postgres::Session;

use super::find::StoredDocument;

pub(super) async fn add(session: &Session, index: &Index, part: &str, document: &StoredDocument) -> Result<()> {
    let sql = "INSERT INTO freshet.parked_documents (index_id, identifier, index_name, document_id, document, routing)
               VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (index_id, identifier, index_name, document_id)
               DO UPDATE SET document = excluded.document, routing = excluded.routing";
    let StoredDocument { id, identifier, routing, source, .. } = document;
    session.execute(sql, &[&index.id, identifier, &part, id, &source.to_string(), routing]).await.map(drop)
}

pub(super) async fn find(
    session: &Session,
    index: &Index,
    part: &str,
    identifiers: &[String],
) -> Result<Vec<StoredDocument>> {
    let sql = "SELECT document_id, identifier, routing, document FROM freshet.parked_documents
               WHERE index_id = $1 AND index_name = $2 AND identifier = ANY ($3)";
    let rows = session.rows(sql, &[&index.id, &part, &identifiers]).await?;
    let documents = rows.iter().map(|row| {
        Ok(StoredDocument {
            id: row.get("document_id"),
            identifier: row.get("identifier"),
            routing: row.get("routing"),
            version: None,
            source: serde_json::from_str(row.get("document"))?,
        })
    });
    documents.collect()
}
