//! Starts a refresh, takes a held one up again, or abandons one.

use anyhow::Result;
use freshet_shared::indices::stamps::Recipe;
use freshet_shared::indices::{Index, rules};
use freshet_shared::ledger::{self, Run, Ticket};
use freshet_shared::message::{Message, Queue, RefreshOptions, RunKind, Start};
use freshet_shared::postgres::{Json, Session};
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Source, Table};

use super::{LOADED, Refresh};
use crate::aliases::{self, Standing};
use crate::changes::triggers;
use crate::orphans;

pub async fn start(call: &Call, start: &Start<RefreshOptions>) -> Result<()> {
    let ticket = Ticket { collection: &start.collection, kind: RunKind::Refresh, request: &start.request };
    ticket.settle(call, &Refresh, open(call, ticket, start).await).await
}

async fn open(call: &Call, ticket: Ticket<'_>, start: &Start<RefreshOptions>) -> Result<()> {
    let collection = call.settings.collection(&start.collection)?;
    let Some(mut opening) = ticket.open(call).await? else { return Ok(()) };
    let (session, options) = (&opening.transaction, &start.options);
    let table = Table::require(session, options.table.as_ref().unwrap_or(&collection.table)).await?;
    let mut is_for_another_alias = false;
    if let Some(active) = &opening.active {
        is_for_another_alias =
            Index::of_run(session, active).await.is_ok_and(|index| !index.is_for_alias_of(collection));
        if !is_for_another_alias && can_resume(session, active, &table, options).await? {
            return opening.join().await;
        }
    }
    opening.make_way(is_for_another_alias).await?;

    let session = &opening.transaction;
    orphans::refuse_possible_rename(call, collection).await?;
    let source = Source::bind(session, collection, table).await?;
    source.check(&call.source_session(collection).await?).await?;
    call.engine()?.check_supported().await?;
    let pin = rules::pin(call, session, &collection.name, &start.terms, options.allow_shorter_terms).await?;
    triggers::extend(call, collection, &source.table).await?;
    aliases::retire_other_aliases(session, collection).await?;
    aliases::follow(call, collection).await?;

    session.start().await?;
    retire_held(session, collection).await?;
    let name = format!("{}-{}", collection.alias, uuid::Uuid::new_v4().simple());
    let sql = "INSERT INTO freshet.indices (collection, name, state, source, pin, applied)
               VALUES ($1, $2, 'building', $3::regclass, $4, $5) RETURNING id";
    let applied = Recipe::new(&source, &pin).signature();
    let index = session.value(sql, &[&collection.name, &name, &source.table.oid, &Json(&pin), &applied]).await?;
    opening.create(options, Some(index), false).await
}

/// Whether `run` builds what is asked for. One that would promote its index cannot stand in for one that holds it.
pub async fn can_resume(session: &Session, run: &Run, table: &Table, options: &RefreshOptions) -> Result<bool> {
    let same_table = Index::of_run(session, run).await.is_ok_and(|index| index.table == Some(table.oid));
    Ok(same_table && (run.params::<RefreshOptions>()?.hold || !options.hold))
}

async fn retire_held(session: &Session, collection: &Collection) -> Result<bool> {
    let sql = "WITH retired AS (UPDATE freshet.indices SET state = 'retired' WHERE collection = $1 AND state = 'held' RETURNING id),
               runs AS (UPDATE freshet.runs SET state = 'cancelled' WHERE state = 'held' AND index_id IN (TABLE retired))
               SELECT EXISTS (TABLE retired)";
    session.value(sql, &[&collection.name]).await
}

/// Checks the held index again and promotes it. Returns the run to wait for.
pub async fn promote(call: &Call, collection: &Collection, allow_smaller_index: bool) -> Result<i64> {
    let (session, name) = (call.session().await?, &collection.name);
    // An open run whose index is already live was cut short after it moved the aliases.
    let rest = "kind = 'refresh' AND collection = $1 AND EXISTS (
                    SELECT FROM freshet.indices WHERE indices.id = index_id
                    AND (indices.state = 'held' OR indices.state = 'live' AND runs.state = 'running'))
                ORDER BY id";
    let nothing = || refused!("{name} has no held index; build one with `freshet refresh {name} --hold`");
    let run = Run::select(&session, rest, &[name]).await?.pop().ok_or_else(nothing)?;
    Index::of_run(&session, &run).await?.require_alias_of(collection)?;
    ledger::run_lease(call, run.id).await?.hold_during(reopen(call, &run, allow_smaller_index)).await?;
    ledger::resume(call, &run).await?;
    Ok(run.id)
}

async fn reopen(call: &Call, run: &Run, allow_smaller_index: bool) -> Result<()> {
    let transaction = call.begin_short().await?;
    let before: RefreshOptions = run.params()?;
    let options = RefreshOptions {
        hold: false,
        allow_smaller_index: allow_smaller_index || before.allow_smaller_index,
        ..before
    };
    run.set_params(&transaction, options).await?;
    let reopen = "WITH reopened AS (
                      UPDATE freshet.runs SET state = 'running', phase = $2, phase_started_at = clock_timestamp(),
                          ended_at = NULL, report = NULL
                      WHERE id = $1 AND state IN ('held', 'failed') RETURNING id)
                  DELETE FROM freshet.ranges WHERE run_id IN (TABLE reopened) AND phase <> 'load'";
    transaction.execute(reopen, &[&run.id, &LOADED]).await?;
    transaction.commit().await
}

/// Abandons the running refresh or the held index, and deletes what it built. Returns whether there was one.
pub async fn cancel(call: &Call, collection: &Collection) -> Result<bool> {
    let session = call.session().await?;
    let was_running = match Run::active(&session, &collection.name, RunKind::Refresh).await? {
        Some(run) => ledger::cancel(call, &run).await?,
        None => false,
    };
    // It never moves an alias. But a promotion may have done so just before a crash, and then the index is in use.
    if let Standing::MovedTo(index) = aliases::follow(call, collection).await? {
        tracing::warn!("{} already points at {}, so that index stays live", collection.alias, index.name);
    }
    let was_held = retire_held(&session, collection).await?;
    if was_held && !was_running {
        call.send(
            Queue::Notice,
            Message::Notice { text: format!("the held index of {} was discarded", collection.name) },
        )
        .await?;
    }
    aliases::delete_retired(call).await?;
    Ok(was_running || was_held)
}
