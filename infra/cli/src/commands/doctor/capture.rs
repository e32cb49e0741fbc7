//! `doctor`'s checks of how a collection's writes are followed. It only reads Postgres.

use anyhow::{Result, bail, ensure};
use freshet_shared::internal::capture::{ChangeCapture, ChangeLog, GapKind};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{CaptureMethod, Collection};

use super::{CheckResult, note, ok};
use crate::commands::capture::NO_SIZE_LIMIT;
use crate::commands::status::describe_slot;

const NOT_FOLLOWED: &str = "a change reaches the index only at the next reprocess or refresh";
const UNDER_A_VIEW: &str = "after naming any table under a view in base_tables; \
    under an included view, { table = \"NAME\" } will do for one that a foreign key joins to another";

/// What its finding is called.
pub fn subject(collection: &Collection) -> &'static str {
    match collection.capture {
        CaptureMethod::Triggers => "triggers",
        _ => "log",
    }
}

pub async fn capture(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let session = delivery.session().await?;
    let capture = ChangeCapture::of(collection);
    let in_use = capture.method_in_use(&session).await?;
    if collection.capture == CaptureMethod::Log {
        capture.check_log(&session).await?;
    }
    let start = format!("`freshet capture start {}`", collection.name);
    match in_use {
        Some(CaptureMethod::Triggers) | None if collection.capture == CaptureMethod::Triggers => {
            triggers(&session, collection).await
        }
        None => note(format!("not read yet, so {NOT_FOLLOWED}; {start} begins")),
        Some(method) if method != collection.capture => note(format!(
            "its writes are still followed in the other way; {start} changes over"
        )),
        Some(_) => {
            refuse_gaps(&session, collection, &start).await?;
            ok("it shows every write")
        }
    }
}

/// `None` where no collection needs one.
pub async fn slot(delivery: &Delivery) -> Option<CheckResult> {
    let checking = async {
        let session = delivery.session().await?;
        let slot = ChangeLog::slot(&session).await?;
        if let (None, Some(name)) = (&slot, ChangeLog::slot_name(&session).await?) {
            bail!(
                "the replication slot {name} keeps the log on disk, and no collection reads it; `freshet capture stop C` drops it, for any collection C"
            );
        }
        let mut collections = delivery.settings.collections.values();
        if slot.is_none() && !collections.any(|each| each.capture == CaptureMethod::Log) {
            return Ok(None);
        }
        let state = slot.map_or("there is none yet".into(), |slot| describe_slot(&slot));
        if ChangeLog::has_size_limit(&session).await? {
            return ok(state).map(Some);
        }
        note(format!("{state}; {NO_SIZE_LIMIT}")).map(Some)
    };
    checking.await.transpose()
}

async fn triggers(session: &Session, collection: &Collection) -> CheckResult {
    let install = format!("`freshet triggers install {}`", collection.name);
    let capture = ChangeCapture::of(collection);
    if !capture.is_enabled(session).await? {
        return note(format!("none, so {NOT_FOLLOWED}; {install} adds them"));
    }
    refuse_gaps(session, collection, &install).await?;
    let lacking = capture.gaps(session, GapKind::OfReplicatedWrites).await?;
    let lacking = lacking.unwrap_or_default();
    if !lacking.is_empty() {
        return note(format!(
            "installed, but a write to {} under session_replication_role = replica would go unseen; \
             run {install} as their owner",
            lacking.join(", ")
        ));
    }
    ok("installed")
}

async fn refuse_gaps(session: &Session, collection: &Collection, command: &str) -> Result<()> {
    let gaps = ChangeCapture::of(collection)
        .gaps(session, GapKind::Any)
        .await?;
    let gaps = gaps.unwrap_or_default();
    ensure!(
        gaps.is_empty(),
        "writes to {} go unseen; run {command}, {UNDER_A_VIEW}",
        gaps.join(", ")
    );
    Ok(())
}
