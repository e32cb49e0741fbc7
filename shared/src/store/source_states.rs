//! `freshet.source_states`: what the source looked like when all of an index was last made from it.

use anyhow::Result;

use crate::key::KeySpec;
use crate::postgres::{Json, Session};
use crate::source_state::{SourceState, StoredState};

pub(crate) const TABLE: &str = "freshet.source_states";

/// A query for the OIDs of the database and of this table. A restore changes at least one.
pub(crate) const DATABASE_SQL: &str = "
    SELECT concat(oid, ' ', 'freshet.source_states'::regclass::oid)
    FROM pg_database WHERE datname = current_database()";

/// A query for the OID of each relation that some index is made from.
pub(crate) const RELATIONS_SQL: &str = "
    SELECT (relation ->> 'oid')::oid
    FROM freshet.source_states, jsonb_array_elements(state -> 'relations') relation";

/// A query for the name of each function that some index's documents depend on.
pub(crate) const FUNCTIONS_SQL: &str =
    "SELECT jsonb_object_keys(state -> 'functions') FROM freshet.source_states";

/// `None` for an index that an older release made, until it is first looked at.
pub async fn find(session: &Session, index: i64) -> Result<Option<StoredState>> {
    let sql = "SELECT state, written_by FROM freshet.source_states WHERE index_id = $1";
    let Some(row) = session.first(sql, &[&index]).await? else {
        return Ok(None);
    };
    let Json(state) = row.try_get("state")?;
    Ok(Some(StoredState {
        state,
        written_by: row.get("written_by"),
    }))
}

/// Does nothing if the index has a state.
pub async fn add(session: &Session, index: i64, state: &SourceState) -> Result<()> {
    let sql = "
        INSERT INTO freshet.source_states (index_id, state, written_by) VALUES ($1, $2, $3)
        ON CONFLICT DO NOTHING";
    session
        .run(sql, &[&index, &Json(state), &state.query])
        .await
}

/// For a reprocess that has covered every row.
pub async fn set(session: &Session, index: i64, state: &SourceState) -> Result<()> {
    let sql = "UPDATE freshet.source_states SET state = $2 WHERE index_id = $1";
    session.run(sql, &[&index, &Json(state)]).await
}

/// Stores the state of a source that has changed in no way that a document shows. It does nothing if a run
/// has set another state than `old` meanwhile.
pub async fn replace(
    session: &Session,
    index: i64,
    old: &SourceState,
    new: &SourceState,
) -> Result<()> {
    let sql = "UPDATE freshet.source_states SET state = $3 WHERE index_id = $1 AND state = $2";
    session.run(sql, &[&index, &Json(old), &Json(new)]).await
}

/// Call it just before the index is created, since the source may have changed after its state was
/// taken.
pub async fn set_definition(session: &Session, index: i64, definition_hash: &str) -> Result<()> {
    let sql = "
        UPDATE freshet.source_states SET state = jsonb_set(state, '{definition}', to_jsonb($2::text))
        WHERE index_id = $1";
    session.run(sql, &[&index, &definition_hash]).await
}

/// Whether the index was created with other mappings or analysis.
pub async fn has_another_definition(
    session: &Session,
    index: i64,
    definition_hash: &str,
) -> Result<bool> {
    let sql = "
        SELECT EXISTS (
            SELECT FROM freshet.source_states WHERE index_id = $1 AND state ->> 'definition' <> $2)";
    session.value(sql, &[&index, &definition_hash]).await
}

/// Call it in the transaction that starts a reprocess of every row.
pub async fn begin_rewrite(session: &Session, index: i64, state: &SourceState) -> Result<()> {
    let sql = "UPDATE freshet.source_states SET written_by = $2 WHERE index_id = $1";
    session.run(sql, &[&index, &state.query]).await
}

/// Marks the index as outdated if its latest run has another `query_hash`, as it may for a process
/// with older settings. A drain calls it after its write.
pub async fn note_writer(session: &Session, index: i64, query_hash: &str) -> Result<()> {
    let sql = "
        UPDATE freshet.source_states SET written_by = NULL WHERE index_id = $1 AND written_by <> $2";
    session.run(sql, &[&index, &query_hash]).await
}

/// Whether the index's documents have the ids of another key.
pub async fn has_another_key(session: &Session, index: i64, key: &KeySpec) -> Result<bool> {
    let sql = "
        SELECT EXISTS (
            SELECT FROM freshet.source_states WHERE index_id = $1 AND state ->> 'key' <> $2)";
    session.value(sql, &[&index, &key.description()]).await
}

/// For an index that is gone.
pub async fn delete_of_index(session: &Session, index: i64) -> Result<()> {
    let sql = "DELETE FROM freshet.source_states WHERE index_id = $1";
    session.run(sql, &[&index]).await
}
