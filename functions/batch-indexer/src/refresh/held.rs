//! Promotes a held index, or abandons a refresh and deletes what it built. It touches Postgres, the
//! search engine and the queues.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexClients};
use freshet_shared::ledger::{self, Run, State};
use freshet_shared::message::{RefreshOptions, RunKind};
use freshet_shared::postgres::{Postgres, Transaction};
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;

use super::sizes::{FAILED_SIZE_CHECK, Sizes};
use super::{LOAD, LOADED};
use crate::aliases::{self, AliasState, Aliases};
use crate::changes;

/// Has the held index checked again and promoted. Returns the id of the run to wait for.
pub async fn promote(
    delivery: &Delivery,
    collection: &Collection,
    allow_smaller_index: bool,
) -> Result<i64> {
    let name = &collection.name;
    let postgres = delivery.postgres()?;
    let session = postgres.session().await?;
    let Some(run) = Run::promotable(&session, name).await? else {
        return Err(refused!(
            "{name} has no held index; build one with `freshet refresh {name} --hold`"
        ));
    };
    Index::of_run(&session, &run)
        .await?
        .require_alias_of(collection)?;

    let mut options: RefreshOptions = run.params()?;
    options.hold = false;
    options.allow_smaller_index |= allow_smaller_index;
    ledger::run_lease(&postgres, run.id)
        .await?
        .hold_during(reopen(&postgres, &run, options))
        .await?;
    ledger::resume(delivery, &run).await?;
    Ok(run.id)
}

/// Whether a run failed for its index's size, and later writes have put that right.
pub(crate) async fn passes_size_checks_by_now(
    delivery: &Delivery,
    collection: &Collection,
    run: &Run,
) -> Result<bool> {
    if run
        .report
        .as_ref()
        .is_none_or(|report| report.details[FAILED_SIZE_CHECK] != true)
    {
        return Ok(false);
    }
    let session = delivery.session().await?;
    let index = Index::of_run(&session, run).await?;
    changes::catch_up(delivery, collection, &index).await?;
    let sizes = Sizes::measure(&*delivery.engine()?, &session, collection, &index).await?;
    Ok(sizes.failed_check(collection, &run.params()?).is_none())
}

/// Abandons the running refresh or the held index, and deletes what it built. Returns whether there
/// was one.
pub async fn cancel(delivery: &Delivery, collection: &Collection) -> Result<bool> {
    let postgres = delivery.postgres()?;
    let active = Run::active(
        &postgres.session().await?,
        &collection.name,
        RunKind::Refresh,
    )
    .await?;
    let was_running = match active {
        Some(run) => ledger::cancel(delivery, &run).await?,
        None => false,
    };
    // It never moves an alias. But a promotion may have done so just before a crash, and then the
    // index is in use.
    if let AliasState::MovedTo(index) = Aliases::of(delivery, collection)?.follow().await? {
        tracing::warn!(
            "{} already points at {}, so that index stays live",
            collection.alias,
            index.name
        );
    }
    let transaction = postgres.begin_short().await?;
    let was_held = discard_held(&transaction, collection).await?;
    transaction.commit().await?;
    if was_held && !was_running {
        delivery
            .queues()
            .notify(format!(
                "the held index of {} was discarded",
                collection.name
            ))
            .await?;
    }
    aliases::delete_retired_indices(&IndexClients::of(delivery)?).await?;
    Ok(was_running || was_held)
}

/// Retires the held index, and cancels its run. Returns whether there was one.
pub(super) async fn discard_held(
    transaction: &Transaction,
    collection: &Collection,
) -> Result<bool> {
    let retired = Index::retire_held(transaction, &collection.name).await?;
    Run::end_held(transaction, &retired, State::Cancelled).await?;
    Ok(!retired.is_empty())
}

async fn reopen(postgres: &Postgres, run: &Run, options: RefreshOptions) -> Result<()> {
    let transaction = postgres.begin_short().await?;
    run.set_params(&transaction, options).await?;
    if run.reopen(&transaction, LOADED).await? {
        run.keep_only_ranges_of(&transaction, LOAD).await?;
    }
    transaction.commit().await
}
