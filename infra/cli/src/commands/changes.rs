//! `freshet triggers` and `moderate`. It touches Postgres, the search engine and the queues.

use std::time::Duration;

use anyhow::Result;
use batch_indexer::changes::{self, ModerationCounts};
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::message::{self, Urgency};
use freshet_shared::settings::Collection;
use freshet_shared::waiting::Wait;
use serde_json::json;

use super::input;
use crate::app::{App, Mode};
use crate::arguments::{Action, Triggers};

const POLL: Duration = Duration::from_millis(100);

/// How many polls pass before a deployed stack is asked again to drain.
const POLLS_PER_REQUEST: u32 = 300;

/// More get one line, with their count.
const LISTED_TABLES: usize = 20;

const DUMP_HINT: &str = "a dump of these tables now needs schema freshet too, as with \
                         `pg_dump -n public -n freshet`; see docs/database.md";

pub async fn triggers(app: &App, command: Triggers) -> Result<()> {
    let postgres = app.delivery().postgres()?;
    match command {
        Triggers::Install { collection } => {
            let collection = app.collection(&collection)?;
            let tables = ChangeCapture::of(collection).enable(&postgres).await?;
            if tables.is_empty() {
                let text = format!(
                    "a materialized view takes no triggers; after each REFRESH of it, run \
                     `freshet reprocess {}`",
                    collection.name
                );
                return app.output.result(json!({"tables": tables}), text);
            }
            eprintln!("{DUMP_HINT}");
            print_tables(app, "installed on", &tables)
        }
        Triggers::Remove { collection } => {
            let name = &app.collection(&collection)?.name;
            let tables = ChangeCapture::disable(&postgres, name).await?;
            print_tables(app, "removed from", &tables)
        }
    }
}

fn print_tables(app: &App, verb: &str, tables: &[String]) -> Result<()> {
    let lines = match tables {
        [first, others @ ..] if tables.len() > LISTED_TABLES => {
            let count = others.len();
            vec![format!("triggers {verb} {first} and {count} more tables")]
        }
        _ => Vec::from_iter(
            tables
                .iter()
                .map(|table| format!("triggers {verb} {table}")),
        ),
    };
    app.output
        .lines(json!({"tables": tables}), lines, "there were no triggers")
}

pub async fn moderate(
    app: &App,
    collection: String,
    action: Action,
    identifiers: Vec<String>,
) -> Result<()> {
    let action = match action {
        Action::Mark => message::Action::Mark,
        Action::Unmark => message::Action::Unmark,
        Action::Deindex => message::Action::Deindex,
        Action::Restore => message::Action::Restore,
    };
    let collection = app.collection(&collection)?;
    let identifiers = input::identifiers(identifiers, changes::MAX_IDENTIFIERS)?;
    let recorded =
        changes::moderate(&app.delivery(), collection, action, &identifiers, None).await?;
    if let Some(first) = recorded.not_in_table.first() {
        tracing::warn!(
            "{} of the identifiers, such as {first}, have no row; \
             the decision is kept for them too",
            recorded.not_in_table.len()
        );
    }
    app.output.result(
        &recorded,
        format!("recorded the decision for {} rows", recorded.applied),
    )?;
    let shown = wait_until_shown(app, collection, &recorded).await;
    // The caches must be emptied of what does show, even if something else failed.
    shown.and(app.finish_chain().await)?;
    recorded.check()
}

/// Returns once the decision is in the live index, whoever drains it. It waits for no other
/// collection or row.
pub async fn wait_until_shown(
    app: &App,
    collection: &Collection,
    recorded: &ModerationCounts,
) -> Result<()> {
    let mut wait = Wait::begin();
    for round in 0.. {
        let drained = match app.mode {
            Mode::Embedded(_) => {
                changes::drain_collection(&app.delivery(), collection, Urgency::Urgent).await
            }
            Mode::Deployed(_) if round % POLLS_PER_REQUEST == 0 => {
                app.delivery()
                    .queues()
                    .request_drain(Urgency::Urgent)
                    .await?;
                Ok(())
            }
            Mode::Deployed(_) => {
                super::sync::failure_of_the_stack(app, collection, Urgency::Urgent, wait.elapsed())
                    .await
            }
        };
        if !recorded
            .is_waiting(&app.services.session_without_deadline().await?, collection)
            .await?
        {
            if let Err(error) = drained {
                tracing::warn!("{error:#}");
            }
            break;
        }
        drained?;
        wait.report("another freshet process to carry out the decision");
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}
