//! Decides when missed writes call for a `verify --repair`, and asks for one. It touches Postgres
//! and the queues.

use anyhow::Result;
use freshet_shared::indices::Index;
use freshet_shared::internal::capture::{ChangeCapture, GapKind};
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::ledger::Run;
use freshet_shared::message::{Message, Queue, Request, RunKind, VerifyOptions};
use freshet_shared::postgres::Postgres;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::SourceQuery;
use freshet_shared::store::missed_writes;

/// A repair that failed is asked for again after this long.
const REPAIR_INTERVAL_SECONDS: i64 = 600;

/// Whether writes were missed, and a repair could make up for them now and would cancel nobody's
/// run.
pub async fn needs_repair(postgres: &Postgres, collection: &Collection) -> Result<bool> {
    let session = SourceSession::open(postgres, collection).await?;
    if missed_writes::find(&session, &collection.name)
        .await?
        .is_none()
    {
        return Ok(false);
    }
    let active = Run::active(&session, &collection.name, RunKind::Verify).await?;
    if active.is_some_and(|run| {
        !run.params()
            .is_ok_and(|options: VerifyOptions| options.repair)
    }) {
        return Ok(false);
    }
    Ok(is_cause_gone(&session, collection).await.unwrap_or(false))
}

/// However often it is called, one run starts.
pub(super) async fn request_repair(delivery: &Delivery, collection: &Collection) -> Result<()> {
    if !needs_repair(&delivery.postgres()?, collection).await? {
        return Ok(());
    }
    let name = &collection.name;
    let session = delivery.session().await?;
    let subject = match Run::active(&session, name, RunKind::Verify).await? {
        Some(_) if delivery.is_deployed() => return Ok(()),
        // Its process may have been killed. A new request takes it up.
        Some(run) => format!("run-{}", run.id),
        None => missed_writes::find(&session, name)
            .await?
            .map_or(0, |missed| missed.latest_id)
            .to_string(),
    };
    let period = chrono::Utc::now().timestamp() / REPAIR_INTERVAL_SECONDS;
    let request = Request {
        collection: Some(name.clone()),
        request: Some(format!("missed-writes-{subject}-{period}")),
        options: VerifyOptions { repair: true },
    };
    delivery
        .send(Queue::Reprocess, Message::Verify(request))
        .await
}

/// While writes are still being missed, each repair would be followed by the next.
async fn is_cause_gone(session: &SourceSession, collection: &Collection) -> Result<bool> {
    let live = Index::live(session, &collection.name).await?;
    let source = SourceQuery::current(session, collection).await?;
    let capture = ChangeCapture::of(collection);
    let gaps = capture.gaps(session, GapKind::Closable).await?;
    let gaps = gaps.unwrap_or_default();
    Ok(gaps.is_empty() && live.is_for_alias_of(collection) && live.table == Some(source.table.oid))
}
