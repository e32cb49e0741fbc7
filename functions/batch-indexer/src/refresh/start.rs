//! Starts a refresh, or joins the one under way. It refuses before anything is built. It touches
//! Postgres and the search engine.

use anyhow::Result;
use freshet_shared::indices::stamps::BuildInputs;
use freshet_shared::indices::{Index, IndexClients, NewIndex, rules};
use freshet_shared::internal::capture::{ChangeCapture, Upkeep};
use freshet_shared::internal::embedding::{model_client, text_recipe};
use freshet_shared::internal::terms::{ShorterList, check_new_list};
use freshet_shared::ledger::{NewRun, Run, RunRequest, StartLock};
use freshet_shared::message::{RefreshOptions, RunKind, Start};
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::{SourceQuery, Table};
use freshet_shared::store::source_states;

use super::held::discard_held;
use super::unrequested::{self, Origin};
use super::{Refresh, cluster};
use crate::aliases::{self, Aliases};
use crate::{orphans, vectors};

/// Handles `StartRefresh`. A refusal is recorded with the request, and is no error here.
pub async fn start(delivery: &Delivery, start: &Start<RefreshOptions>) -> Result<()> {
    let request = RunRequest {
        collection: &start.collection,
        kind: RunKind::Refresh,
        request: &start.request,
    };
    let attempt = try_to_start(delivery, request, start).await;
    request.start_or_refuse(delivery, &Refresh, attempt).await
}

/// Whether `run` builds what is asked for. One that would promote its index cannot replace one
/// that holds it.
pub async fn can_resume(
    session: &Session,
    run: &Run,
    table: &Table,
    options: &RefreshOptions,
) -> Result<bool> {
    let same_table = Index::of_run(session, run)
        .await
        .is_ok_and(|index| index.table == Some(table.oid));
    Ok(same_table && (run.params::<RefreshOptions>()?.hold || !options.hold))
}

/// Whether `run` builds an index for another alias, or with a mapping that its table no longer fits.
/// A new refresh replaces such a run.
pub async fn is_obsolete(session: &Session, collection: &Collection, run: &Run) -> Result<bool> {
    let Ok(index) = Index::of_run(session, run).await else {
        return Ok(false);
    };
    if !index.is_for_alias_of(collection) {
        return Ok(true);
    }
    let Some(table) = Table::by_oid(session, index.table.unwrap_or_default()).await? else {
        return Ok(false);
    };
    let source = SourceQuery::bind(session, collection, table).await?;
    source_states::has_another_definition(session, index.id, &source.definition_hash()).await
}

/// Why a refresh that no person asked for must not start.
async fn reason_not_to_start(
    delivery: &Delivery,
    collection: &Collection,
    lock: &StartLock<'_>,
    origin: Origin,
) -> Result<Option<String>> {
    if origin == Origin::Person {
        return Ok(None);
    }
    // A running refresh holds its own index for a moment. `schema_changes` has its own rule.
    if origin == Origin::Schedule && lock.active.is_none() {
        let reason = unrequested::reason_to_keep_held_index(&lock.transaction, collection).await?;
        if reason.is_some() {
            return Ok(reason);
        }
    }
    unrequested::reason_to_leave_alias(&IndexClients::of(delivery)?, collection).await
}

async fn try_to_start(
    delivery: &Delivery,
    request: RunRequest<'_>,
    start: &Start<RefreshOptions>,
) -> Result<()> {
    let collection = delivery.settings.collection(&start.collection)?;
    let options = &start.options;
    let postgres = delivery.postgres()?;
    let Some(mut lock) = request.lock(&postgres).await? else {
        return Ok(());
    };
    let origin = Origin::of_request(request.request);
    if let Some(reason) = reason_not_to_start(delivery, collection, &lock, origin).await? {
        if origin == Origin::SchemaChange {
            return Err(refused!("{reason}"));
        }
        // A refusal would count as a failed run.
        let name = &collection.name;
        let notice = format!("the scheduled refresh of {name} is left out, since {reason}");
        tracing::warn!("{notice}");
        delivery.queues().notify(notice).await?;
        return lock.record_no_run().await;
    }
    let table = Table::require(
        &lock.transaction,
        options.table.as_ref().unwrap_or(&collection.table),
    )
    .await?;

    if let Some(active) = &lock.active {
        if is_obsolete(&lock.transaction, collection, active).await? {
            lock.replace_active();
        } else if can_resume(&lock.transaction, active, &table, options).await? {
            return lock.join().await;
        }
    }
    lock.refuse_unless_active_is_dry()?;

    let session = &lock.transaction;
    orphans::refuse_possible_rename(session, &delivery.settings, collection).await?;
    let source = SourceQuery::bind(session, collection, table).await?;
    source
        .check(&postgres.source_session(collection).await?)
        .await?;
    let engine = delivery.engine()?;
    engine.check_supported().await?;
    cluster::check_cluster(&engine, collection).await?;
    vectors::create::check_engine(&engine, collection).await?;
    if text_recipe(collection).is_some() {
        model_client(delivery)?;
    }
    let terms = rules::terms_to_start_with(delivery, &start.terms).await?;
    let shorter = ShorterList::from_flag(options.allow_shorter_terms);
    check_new_list(
        session,
        &delivery.variables,
        &collection.name,
        &terms,
        shorter,
    )
    .await?;

    let pin = rules::pin_current(session, &collection.name, &terms).await?;
    ChangeCapture::of(collection)
        .keep_up(&postgres, Upkeep::Follow(&source.table))
        .await?;
    aliases::retire_other_aliases(session, collection).await?;
    Aliases::of(delivery, collection)?.follow().await?;

    // After the triggers, so that whatever they missed until now counts as read.
    let state = source.state(session).await?;

    session.start().await?;
    discard_held(session, collection).await?;
    let index = NewIndex {
        collection: &collection.name,
        name: &format!("{}-{}", collection.alias, uuid::Uuid::new_v4().simple()),
        table: source.table.oid,
        pin: &pin,
        applied: &BuildInputs::new(&source, &pin).signature(),
    };
    let index_id = Index::add_building(session, index).await?;
    source_states::add(session, index_id, &state).await?;
    lock.start_run(
        &Refresh,
        NewRun {
            params: serde_json::to_value(options)?,
            index_id: Some(index_id),
            dry_run: false,
        },
    )
    .await
}
