//! Gives an index what conditions need besides its fields. It reads Postgres's catalog, and writes
//! the index's mapping.

use anyhow::Result;
use serde_json::{Value, json};

use super::Index;
use crate::document::columns::facts::{self, Collation, FACTS_KEY};
use crate::document::columns::unindexed::{self, Unindexed};
use crate::postgres::Session;
use crate::search::{Engine, Method, segment};
use crate::source::SourceQuery;

/// For an index that is about to be created.
pub async fn add_to_definition(
    session: &Session,
    source: &SourceQuery,
    definition: &mut Value,
) -> Result<()> {
    if !source.fields.is_empty() {
        definition["mappings"]["_meta"][FACTS_KEY] = read(session, source).await?;
        unindexed::add_to_definition(definition, &source.collection);
    }
    Ok(())
}

/// For an index of freshet's that follows a migration in place, which may have changed a type.
pub async fn update(
    session: &Session,
    engine: &Engine,
    source: &SourceQuery,
    index: &Index,
) -> Result<()> {
    if source.fields.is_empty() {
        return Ok(());
    }
    let facts = read(session, source).await?;
    let mut described = engine.describe(&[&index.name]).await?;
    let Some(mut info) = described.remove(&index.name) else {
        return Ok(());
    };
    if info.meta[FACTS_KEY] != facts {
        info.meta[FACTS_KEY] = facts;
        let path = format!("{}/_mapping", segment(&index.name));
        let mapping = json!({"_meta": info.meta});
        engine.json(Method::PUT, &path, Some(&mapping)).await?;
    }
    Ok(())
}

/// A note for each field that the index has and the source has lost. Tokens that name such a field
/// leave out the documents that are written meanwhile.
pub(super) async fn gone(
    engine: &Engine,
    source: &SourceQuery,
    index: &Index,
) -> Result<Vec<String>> {
    let described = engine.describe(&[&index.name]).await?;
    let facts = described
        .get(&index.name)
        .and_then(|info| info.meta[FACTS_KEY].as_object());
    let now = facts::of_fields(&source.fields, Collation::Other);
    let paths = facts.into_iter().flat_map(|facts| facts.keys());
    let gone = paths.filter(|path| !now.contains_key(*path));
    Ok(gone.map(|path| Unindexed::Gone.note(path)).collect())
}

async fn read(session: &Session, source: &SourceQuery) -> Result<Value> {
    // Older versions have no `datlocprovider`.
    let sql = "
        SELECT pg_encoding_to_char(encoding) = 'UTF8'
            AND CASE coalesce(to_jsonb(own) ->> 'datlocprovider', 'c')
                WHEN 'c' THEN lower(datcollate) IN ('c', 'posix', 'c.utf-8', 'c.utf8')
                WHEN 'b' THEN true
                ELSE false END
        FROM pg_database own WHERE datname = current_database()";
    let orders_by_bytes: bool = session.value(sql, &[]).await?;
    let of_database = if orders_by_bytes {
        Collation::Bytes
    } else {
        Collation::Other
    };
    Ok(json!(facts::of_fields(&source.fields, of_database)))
}
