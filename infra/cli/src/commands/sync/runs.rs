//! The runs that a single `sync` starts and waits for. It touches Postgres, the search engine and
//! the queues.

use anyhow::{Result, anyhow};
use batch_indexer::health;
use batch_indexer::schema_changes::{self, Caller, Following};
use freshet_shared::internal::capture::{ChangeCapture, GapKind};
use freshet_shared::ledger::{self, Run, RunRequest, State};
use freshet_shared::message::{Message, RunKind, VerifyOptions};
use freshet_shared::settings::Collection;

use super::{BOTH_URGENCIES, drain_queued};
use crate::app::{App, Mode};
use crate::commands::follow;

/// A source that is still changing after so many rounds is left to the health check.
const MOST_ROUNDS: usize = 6;

/// Whether following the source has left anything for a drain.
#[derive(PartialEq)]
pub enum Afterwards {
    NothingToDrain,
    /// A new partition's rows are queued, or the old index refused what the new one takes.
    DrainAgain,
}

/// Returns once the runs that it takes to make the live index right have ended.
pub async fn follow_schema_changes(app: &App, collection: &Collection) -> Result<Afterwards> {
    let session = app.delivery().session().await?;
    let capture = ChangeCapture::of(collection);
    let gaps = capture.gaps(&session, GapKind::Closable).await;
    drop(session);
    let mut afterwards = match gaps {
        Ok(Some(tables)) if !tables.is_empty() => Afterwards::DrainAgain,
        _ => Afterwards::NothingToDrain,
    };
    for _ in 0..MOST_ROUNDS {
        let id = match schema_changes::follow(&app.delivery(), collection, Caller::Command).await? {
            Following::Nothing => break,
            Following::Overtaken => continue,
            Following::Requested { kind, request } => {
                let name = &collection.name;
                eprintln!(
                    "the source of {name} has changed, so a {} follows it",
                    kind.name()
                );
                follow::wait_for_start(
                    app,
                    RunRequest {
                        collection: name,
                        kind,
                        request: &request,
                    },
                )
                .await?
            }
            Following::UnderWay(run) => {
                // The process that began it may be gone. A stack takes up its runs by itself.
                if let Mode::Embedded(_) = app.mode {
                    ledger::resume(&app.delivery(), &run).await?;
                }
                run.id
            }
        };
        let run = follow::wait_for_run(app, id).await?;
        // After any other ending, the next round sees what is left to do.
        if run.state == State::Failed {
            return Err(failure_of(&run));
        }
        afterwards = Afterwards::DrainAgain;
    }
    Ok(afterwards)
}

pub async fn make_up_for_missed_writes(app: &App, collection: &Collection) -> Result<()> {
    // The first may only finish a repair that began before the latest of them.
    for _ in 0..2 {
        if !health::needs_repair(&app.delivery().postgres()?, collection).await? {
            break;
        }
        eprintln!(
            "some writes to {} were not queued, so every document is compared with Postgres",
            collection.name
        );
        let options = VerifyOptions { repair: true };
        let id = follow::request(
            app,
            RunKind::Verify,
            &collection.name,
            options,
            Message::Verify,
        )
        .await?;
        let run = follow::wait_for_run(app, id).await?;
        if run.state != State::Done {
            return Err(failure_of(&run));
        }
        drain_queued(app, &BOTH_URGENCIES).await?;
    }
    Ok(())
}

fn failure_of(run: &Run) -> anyhow::Error {
    anyhow!(
        "{}",
        run.summary(run.state, &run.report.clone().unwrap_or_default())
    )
}
