//! Looks for a collection's problems, and says how to fix each. It changes nothing.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexClients, IndexState, ownership};
use freshet_shared::internal::capture::{ChangeCapture, GapKind};

use freshet_shared::postgres::Session;
use freshet_shared::settings::{CaptureMethod, Collection, OnSchemaChange, Settings};
use freshet_shared::store::missed_writes;

use super::report::{HealthReport, Problem, ProblemKind};
use crate::aliases::{self, AliasState};
use crate::schema_changes;

/// Those that can be seen without the search engine.
pub async fn problems_in_postgres(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
) -> Result<Vec<String>> {
    let report = HealthReport::checked(session, settings, collection).await?;
    Ok(report.lines())
}

/// Whether the alias has been taken over, or no longer leads to the live index.
pub async fn alias_problem(
    clients: &IndexClients<'_>,
    collection: &Collection,
) -> Result<Option<String>> {
    let Collection { name, alias, .. } = collection;
    let live = Index::in_state(&clients.postgres.session().await?, name, IndexState::Live).await?;
    let Some(live) = live.filter(|index| index.is_for_alias_of(collection)) else {
        return Ok(None);
    };
    let index = &live.name;
    Ok(match aliases::read_state(clients, collection).await? {
        AliasState::TakenOver { cause } => Some(cause),
        AliasState::Unset if clients.engine.exists(index).await? => Some(format!(
            "the alias {alias} does not point at {index}, so no search sees it; \
             `freshet rollback {name} --to {index}` puts it back"
        )),
        AliasState::Unset => Some(format!("{:#}", ownership::deleted(collection, &live))),
        AliasState::InOrder | AliasState::MovedTo(_) | AliasState::Foreign { .. } => None,
    })
}

pub(super) async fn outdated_index(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
) -> Result<Option<Problem>> {
    let finding = schema_changes::finding(session, settings, collection).await?;
    Ok(finding
        .filter(|finding| finding.is_a_problem)
        .map(|finding| finding.problem))
}

pub(super) async fn missing_triggers(
    session: &Session,
    collection: &Collection,
) -> Result<Option<Problem>> {
    let capture = ChangeCapture::of(collection);
    let gaps = capture.gaps(session, GapKind::Closable).await?;
    let tables = gaps.unwrap_or_default();
    if tables.is_empty() {
        return Ok(None);
    }
    let name = &collection.name;
    let afterwards = match collection.on_schema_change {
        OnSchemaChange::Follow => "`freshet sync`".into(),
        OnSchemaChange::Stop => format!("`freshet verify {name} --repair`"),
    };
    let first = match collection.capture {
        CaptureMethod::Triggers => format!("`freshet triggers install {name}` as their owner"),
        _ => format!("`freshet capture start {name}`"),
    };
    Ok(Some(Problem::new(
        ProblemKind::MissingTriggers,
        format!("writes to {} go unseen", tables.join(", ")),
        format!("run {first}, then {afterwards}"),
    )))
}

pub(super) async fn missed_writes(
    session: &Session,
    collection: &Collection,
    indices: &[Index],
) -> Result<Option<Problem>> {
    let missed = missed_writes::find(session, &collection.name).await?;
    let has_live_index = indices.iter().any(|index| index.state == IndexState::Live);
    let Some(missed) = missed.filter(|_| has_live_index) else {
        return Ok(None);
    };
    let cause = format!(
        "{} statements could not be queued, the latest on {} ({})",
        missed.statements, missed.table, missed.reason
    );
    let remedy = "once the cause is gone, `freshet sync` makes up for them";
    Ok(Some(Problem::new(
        ProblemKind::MissedWrites,
        cause,
        remedy.into(),
    )))
}
