//! `freshet triggers` and `moderate`.

use std::time::Duration;

use anyhow::Result;
use batch_indexer::changes::{self, Recorded, Urgency, triggers};
use freshet_shared::message::{self, Message, Queue};
use freshet_shared::settings::Collection;
use freshet_shared::waiting::Wait;
use serde_json::json;

use super::input;
use crate::app::{App, Mode};
use crate::arguments::{Action, Triggers};

const POLL: Duration = Duration::from_millis(100);

/// How many polls pass before a deployed stack is asked again to drain.
const POLLS_PER_REQUEST: u32 = 300;

pub async fn triggers(app: &App, command: Triggers) -> Result<()> {
    let (verb, tables) = match command {
        Triggers::Install { collection } => {
            ("installed on", triggers::install(&app.call(), app.collection(&collection)?).await?)
        }
        Triggers::Remove { collection } => {
            ("removed from", triggers::remove(&app.call(), app.collection(&collection)?).await?)
        }
    };
    app.output.lines(
        json!({"tables": tables}),
        tables.iter().map(|table| format!("triggers {verb} {table}")),
        "there were no triggers",
    )
}

pub async fn moderate(app: &App, collection: String, action: Action, identifiers: Vec<String>) -> Result<()> {
    let action = match action {
        Action::Mark => message::Action::Mark,
        Action::Unmark => message::Action::Unmark,
        Action::Deindex => message::Action::Deindex,
        Action::Restore => message::Action::Restore,
    };
    let collection = app.collection(&collection)?;
    let identifiers = input::identifiers(identifiers, changes::MAX_IDENTIFIERS)?;
    let recorded = changes::moderate(&app.call(), collection, action, &identifiers, None).await?;
    if let Some(first) = recorded.not_in_table.first() {
        tracing::warn!(
            "{} of the works, such as {first}, have no row; the decision is kept for them too",
            recorded.not_in_table.len()
        );
    }
    app.output.result(&recorded, format!("recorded the decision for {} works", recorded.applied))?;
    let shown = wait_until_shown(app, collection, &recorded).await;
    // The caches must be emptied of what does show, even if something else failed.
    shown.and(app.finish_chain().await)?;
    recorded.check()
}

/// Returns once the decision is in the live index, whoever drains it. It waits for no other collection or work.
async fn wait_until_shown(app: &App, collection: &Collection, recorded: &Recorded) -> Result<()> {
    let mut wait = Wait::begin();
    for round in 0.. {
        let drained = match app.mode {
            Mode::Embedded(_) => changes::drain_collection(&app.call(), collection, Urgency::Urgent).await,
            Mode::Deployed(_) if round % POLLS_PER_REQUEST == 0 => {
                app.call().send(Queue::Moderation, Message::Drain { urgent: true }).await?;
                Ok(())
            }
            Mode::Deployed(_) => {
                super::sync::failure_of_the_stack(app, collection, Urgency::Urgent, wait.elapsed()).await
            }
        };
        if !recorded.is_waiting(&app.services.session().await?, collection).await? {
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
