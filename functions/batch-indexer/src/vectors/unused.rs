//! Deletes the vectors that no index needs. It touches only Postgres.

use anyhow::Result;
use freshet_shared::internal::stored_vectors::{index_models, vector_uses, vectors};
use freshet_shared::postgres::Postgres;

const ROWS_PER_STATEMENT: i64 = 2000;
/// Of each kind of work, so that one round ends soon. The next goes on.
const MOST_STATEMENTS: usize = 50;

/// One round, for every collection.
pub async fn delete_unused(postgres: &Postgres) -> Result<()> {
    let session = &postgres.session().await?;
    if !vectors::has_tables(session).await? {
        return Ok(());
    }
    for index in index_models::indices(session).await? {
        if !index.is_gone {
            repeat(|| vector_uses::delete_empty(session, index.id, ROWS_PER_STATEMENT)).await?;
        } else if repeat(|| {
            vector_uses::delete_some_of_index(session, index.id, ROWS_PER_STATEMENT)
        })
        .await?
        {
            index_models::delete(session, index.id).await?;
        }
    }
    repeat(|| vectors::delete_unused(session, ROWS_PER_STATEMENT)).await?;
    Ok(())
}

/// Returns whether the statement has come to the end of its rows.
async fn repeat<F: Future<Output = Result<i64>>>(statement: impl Fn() -> F) -> Result<bool> {
    for _ in 0..MOST_STATEMENTS {
        if statement().await? < ROWS_PER_STATEMENT {
            return Ok(true);
        }
    }
    Ok(false)
}
