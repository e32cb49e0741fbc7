//! What no drain would notice: writes that were never queued, and an index that nobody searches or that follows no table.
//!
//! `upkeep` puts right what can be, and `check` names the rest. Each `sync` and each tick runs both.

use std::time::Duration;

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState, ownership};
use freshet_shared::ledger::Run;
use freshet_shared::message::{Message, Queue, RefreshOptions, Request, RunKind, VerifyOptions};
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Source, Table};
use freshet_shared::store::missed_writes;
use freshet_shared::store::problems::{self, Subject};

use crate::aliases::{self, Standing};
use crate::changes::{triggers, unsettled};
use crate::orphans;

/// The next round tries again.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// A repair that failed is asked for again after this long.
const REPAIR_INTERVAL_SECONDS: i64 = 600;

/// Settles decisions, follows new partitions and inheriting tables, and puts write aliases back.
/// What fails here, `check` reports.
pub async fn upkeep(call: &Call, collection: &Collection) -> Result<()> {
    let call = &call.with_lock_patience(LOCK_PATIENCE);
    unsettled::settle(call, collection).await?;
    if let Err(error) = triggers::renew(call, collection).await {
        tracing::debug!(
            collection = collection.name,
            error = format!("{error:#}"),
            "the triggers could not be renewed"
        );
    }
    let session = call.session().await?;
    for index in Index::targets(&session, &collection.name).await?.iter().filter(|index| index.pin.is_some()) {
        if let Err(error) = ownership::prepare_for_writes(call, collection, index).await {
            tracing::debug!(
                index = index.name,
                error = format!("{error:#}"),
                "the index could not be prepared for writes"
            );
        }
    }
    missed_writes::delete_unless_indexed(&session, &collection.name).await
}

/// Whether writes were missed, and a `verify --repair` could make up for them now and would cancel nobody's run.
pub async fn needs_repair(call: &Call, collection: &Collection) -> Result<bool> {
    let session = call.source_session(collection).await?;
    if missed_writes::find(&session, &collection.name).await?.is_none() {
        return Ok(false);
    }
    let active = Run::active(&session, &collection.name, RunKind::Verify).await?;
    if active.is_some_and(|run| !run.params().is_ok_and(|options: VerifyOptions| options.repair)) {
        return Ok(false);
    }
    // While the cause stands, each repair would be followed by the next.
    let can_work = async {
        let live = Index::live(&session, &collection.name).await?;
        let source = Source::current(&session, collection).await?;
        let has_gaps =
            triggers::tables_lacking_triggers(&session, collection).await?.is_some_and(|tables| !tables.is_empty());
        anyhow::Ok(!has_gaps && live.is_for_alias_of(collection) && live.table == Some(source.table.oid))
    };
    Ok(can_work.await.unwrap_or(false))
}

/// Asks for that repair without waiting for it. However often it is called, one run starts.
pub async fn request_repair(call: &Call, collection: &Collection) -> Result<()> {
    if !needs_repair(call, collection).await? {
        return Ok(());
    }
    let session = call.session().await?;
    let subject = match Run::active(&session, &collection.name, RunKind::Verify).await? {
        Some(_) if call.is_deployed() => return Ok(()),
        // Embedded, no sweep takes up the run of a process that was killed. A new request does.
        Some(run) => format!("run-{}", run.id),
        None => missed_writes::find(&session, &collection.name).await?.map_or(0, |missed| missed.latest_id).to_string(),
    };
    let period = chrono::Utc::now().timestamp() / REPAIR_INTERVAL_SECONDS;
    let request = Request {
        collection: Some(collection.name.clone()),
        request: Some(format!("missed-writes-{subject}-{period}")),
        options: VerifyOptions { repair: true },
    };
    call.send(Queue::Reprocess, Message::Verify(request)).await
}

/// Fails with every problem of the collection. One in the engine is recorded, since `status` asks only Postgres.
pub async fn check(call: &Call, collection: &Collection) -> Result<()> {
    let mut found = problems_in_postgres(call, collection).await?;
    let in_the_engine = alias_problem(call, collection).await.unwrap_or_else(|error| Some(format!("{error:#}")));
    let session = call.session().await?;
    match in_the_engine {
        Some(cause) => {
            problems::record(&session, &collection.name, Subject::Alias, &cause).await?;
            found.push(cause);
        }
        None => problems::clear(&session, &collection.name, Subject::Alias).await?,
    }
    if found.is_empty() { Ok(()) } else { Err(refused!("{}: {}", collection.name, found.join("\n"))) }
}

/// Those that can be seen without the search engine. Each says how to fix it.
pub async fn problems_in_postgres(call: &Call, collection: &Collection) -> Result<Vec<String>> {
    let session = call.session().await?;
    let indices = Index::targets(&session, &collection.name).await?;
    let findings = [
        orphans::refuse_possible_rename(call, collection).await.map(|()| None),
        indices.iter().try_for_each(|index| index.require_alias_of(collection)).map(|()| None),
        replaced_table(&session, collection, &indices).await,
        missing_triggers(&session, collection).await,
        missed_writes(&session, collection, &indices).await,
        unsettled::problem(&session, collection).await,
    ];
    let mut found: Vec<String> =
        findings.into_iter().filter_map(|finding| finding.unwrap_or_else(|error| Some(format!("{error:#}")))).collect();
    found.dedup();
    Ok(found)
}

/// Whether the alias has been taken over, or no longer leads to the live index.
pub async fn alias_problem(call: &Call, collection: &Collection) -> Result<Option<String>> {
    let live = Index::in_state(&call.session().await?, &collection.name, IndexState::Live).await?;
    let Some(live) = live.filter(|index| index.is_for_alias_of(collection)) else { return Ok(None) };
    let Collection { name, alias, .. } = collection;
    Ok(match aliases::look(call, collection).await? {
        Standing::TakenOver { cause } => Some(cause),
        Standing::Unset if call.engine()?.exists(&live.name).await? => Some(format!(
            "the alias {alias} does not point at {0}, so no search sees it; `freshet rollback {name} --to {0}` puts it back",
            live.name
        )),
        Standing::Unset => Some(format!("{:#}", ownership::deleted(collection, &live))),
        Standing::InOrder | Standing::MovedTo(_) | Standing::Foreign { .. } => None,
    })
}

/// A swap that has an index waiting, and an index of another table that was asked for with `--table`, are in order.
async fn replaced_table(session: &Session, collection: &Collection, indices: &[Index]) -> Result<Option<String>> {
    let Some(live) = indices.iter().find(|index| index.state == IndexState::Live && index.pin.is_some()) else {
        return Ok(None);
    };
    let named = Table::find_oid(session, &collection.table).await?;
    if named.is_some() && indices.iter().any(|index| index.table == named) {
        return Ok(None);
    }
    let refresh = Run::select(session, "kind = 'refresh' AND index_id = $1", &[&live.id]).await?.pop();
    let was_asked_for =
        refresh.is_some_and(|run| run.params().is_ok_and(|options: RefreshOptions| options.table.is_some()));
    if was_asked_for && Table::by_oid(session, live.table.unwrap_or_default()).await?.is_some() {
        return Ok(None);
    }
    let Collection { name, table, .. } = collection;
    Ok(Some(format!(
        "{table} is no longer the table that {} was built from, so edits do not reach that index; check `table`, and run \
         `freshet refresh {name}`",
        live.name
    )))
}

async fn missing_triggers(session: &Session, collection: &Collection) -> Result<Option<String>> {
    let tables = triggers::tables_lacking_triggers(session, collection).await?.unwrap_or_default();
    let name = &collection.name;
    Ok((!tables.is_empty()).then(|| {
        format!(
            "writes to {} go unseen; run `freshet triggers install {name}`, then `freshet verify {name} --repair`",
            tables.join(", ")
        )
    }))
}

async fn missed_writes(session: &Session, collection: &Collection, indices: &[Index]) -> Result<Option<String>> {
    let missed = missed_writes::find(session, &collection.name).await?;
    let has_live_index = indices.iter().any(|index| index.state == IndexState::Live);
    Ok(missed.filter(|_| has_live_index).map(|missed| {
        format!(
            "{} statements could not be queued, the latest on {} ({}); once the cause is gone, `freshet sync` makes up for them",
            missed.statements, missed.table, missed.reason
        )
    }))
}
