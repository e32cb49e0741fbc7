//! The transaction that records one decision: with the application's table if that can be written
//! now, and otherwise without it. It touches only Postgres.

use anyhow::Result;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::postgres::{self, Postgres, Transaction};
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::decisions::{self, Decision};
use freshet_shared::store::unsettled_decisions::Unsettled;

use super::host_table::HostTable;

pub(super) struct Recorded {
    /// The identifiers for which the decision is the newest.
    pub applied: Vec<String>,
    /// Why the decision is not fully carried out until the application's table can be written.
    pub host_table_failure: Option<String>,
}

pub(super) async fn record(
    postgres: &Postgres,
    collection: &Collection,
    decision: &Decision<'_>,
) -> Result<Recorded> {
    let Some(name) = decision.aspect.host_table(collection) else {
        let transaction = postgres.begin_short().await?;
        let applied = record_and_queue(&transaction, collection, decision).await?;
        transaction.commit().await?;
        return Ok(Recorded {
            applied,
            host_table_failure: None,
        });
    };
    let error = match postgres
        .retry_while_locked(|| record_with_table(postgres, collection, decision, name))
        .await
    {
        Ok(applied) => {
            return Ok(Recorded {
                applied,
                host_table_failure: None,
            });
        }
        Err(error) => error,
    };
    let cause = format!("{name} cannot be written: {error:#}");
    let applied = record_as_unsettled(postgres, collection, decision, name, &cause).await?;
    // A row is hidden at once, and a lock passes by itself. Showing a row has to wait for that
    // table.
    let is_carried_out = decision.active && postgres::is_locked(&error);
    Ok(Recorded {
        applied,
        host_table_failure: (!is_carried_out).then_some(cause),
    })
}

/// Makes freshet's decisions for a collection take turns, and keeps its triggers from recording
/// them a second time.
pub(super) async fn take_turn(transaction: &Transaction, collection: &Collection) -> Result<()> {
    ChangeCapture::of(collection).silence(transaction).await?;
    transaction
        .lock(&format!("moderate {}", collection.name))
        .await
}

async fn record_with_table(
    postgres: &Postgres,
    collection: &Collection,
    decision: &Decision<'_>,
    name: &str,
) -> Result<Vec<String>> {
    let transaction = postgres.begin_on_source(collection).await?;
    let applied = record_and_queue(&transaction, collection, decision).await?;
    let table = HostTable::new(Table::require(&transaction, name).await?, collection);
    // Asked before the write: one that commits in between is then either seen by it, or named here.
    let writers = table.open_writers(&transaction).await?;
    if decision.active {
        table.insert(&transaction, &applied).await?;
    } else {
        table.delete(&transaction, &applied).await?;
    }
    if !writers.is_empty() {
        unsettled(decision, &applied)
            .add(&transaction, &writers, None)
            .await?;
    }
    transaction.commit().await?;
    Ok(applied)
}

async fn record_as_unsettled(
    postgres: &Postgres,
    collection: &Collection,
    decision: &Decision<'_>,
    name: &str,
    cause: &str,
) -> Result<Vec<String>> {
    let transaction = postgres.begin_short().await?;
    let applied = record_and_queue(&transaction, collection, decision).await?;
    let writers = match Table::find(&transaction, name).await? {
        Some(table) => {
            HostTable::new(table, collection)
                .open_writers(&transaction)
                .await?
        }
        None => Vec::new(),
    };
    unsettled(decision, &applied)
        .add(&transaction, &writers, Some(cause))
        .await?;
    transaction.commit().await?;
    Ok(applied)
}

/// Returns the identifiers for which the decision is the newest.
async fn record_and_queue(
    transaction: &Transaction,
    collection: &Collection,
    decision: &Decision<'_>,
) -> Result<Vec<String>> {
    take_turn(transaction, collection).await?;
    let applied = decisions::record(transaction, decision).await?;
    unsettled(decision, &applied).delete(transaction).await?;
    ChangeQueue::of(&collection.name)
        .add_identifiers(transaction, Lane::Urgent, Caches::Purge, &applied)
        .await?;
    Ok(applied)
}

fn unsettled<'a>(decision: &Decision<'a>, identifiers: &'a [String]) -> Unsettled<'a> {
    Unsettled {
        collection: decision.collection,
        aspect: decision.aspect,
        identifiers,
    }
}
