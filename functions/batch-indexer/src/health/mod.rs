//! What no drain would notice: writes that were never queued, and an index that nobody searches or
//! that follows no table. It touches Postgres, the search engine and the queues.
//!
//! `upkeep` puts right what can be, and `check` names the rest. Each `sync` and each tick runs
//! both.

mod checks;
mod repair;
pub(crate) mod report;

use std::time::Duration;

use anyhow::Result;
use freshet_shared::indices::{Index, IndexClients, ownership};
use freshet_shared::internal::capture::{ChangeCapture, Upkeep};
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::store::missed_writes;
use freshet_shared::store::problems::{self, Subject};

pub use self::checks::{alias_problem, problems_in_postgres};
pub use self::repair::needs_repair;
use self::report::{HealthReport, ProblemKind};
use crate::changes;
use crate::schema_changes::{self, Caller, Following};

/// The next round tries again.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// One round for a process that keeps running. It asks for the runs that are needed, and does not
/// wait for them.
pub async fn upkeep_and_check(delivery: &Delivery, collection: &Collection) -> Result<Following> {
    upkeep(delivery, collection).await?;
    let following = schema_changes::follow(delivery, collection, Caller::Background).await?;
    match following {
        Following::Nothing => repair::request_repair(delivery, collection).await?,
        Following::UnderWay(_) => {}
        // Until the run has started, the check would take the index for neglected.
        Following::Requested { .. } | Following::Overtaken => return Ok(following),
    }
    check(&IndexClients::of(delivery)?, collection).await?;
    Ok(following)
}

/// Settles decisions, tidies the triggers, and puts write aliases back. What fails here, `check`
/// reports.
pub async fn upkeep(delivery: &Delivery, collection: &Collection) -> Result<()> {
    let name = &collection.name;
    let clients = &IndexClients::of(delivery)?;
    let postgres = clients.postgres.with_lock_patience(LOCK_PATIENCE);
    changes::settle_decisions(&postgres, collection).await?;
    let capture = ChangeCapture::of(collection);
    if let Err(error) = capture.keep_up(&postgres, Upkeep::Tidy).await {
        tracing::debug!(
            collection = name,
            error = format!("{error:#}"),
            "the triggers could not be tidied"
        );
    }
    let session = postgres.session().await?;
    for index in Index::targets(&session, name)
        .await?
        .iter()
        .filter(|index| index.pin.is_some())
    {
        if let Err(error) = ownership::prepare_for_writes(clients, collection, index).await {
            tracing::debug!(
                index = index.name,
                error = format!("{error:#}"),
                "the index could not be prepared for writes"
            );
        }
    }
    missed_writes::delete_unless_indexed(&session, name).await
}

/// Fails with every problem of the collection. One in the engine is recorded, since `status` asks
/// only Postgres.
pub async fn check(clients: &IndexClients<'_>, collection: &Collection) -> Result<()> {
    let name = &collection.name;
    let session = clients.postgres.session().await?;
    let mut report = HealthReport::checked(&session, clients.settings, collection).await?;
    report.check_alias(clients, collection).await;
    match report.find(ProblemKind::Alias) {
        Some(problem) => problems::record(&session, name, Subject::Alias, &problem.cause).await?,
        None => problems::clear(&session, name, Subject::Alias).await?,
    }
    if report.problems.is_empty() {
        Ok(())
    } else {
        Err(refused!("{name}: {}", report.lines().join("\n")))
    }
}
