//! `freshet moderate`. It touches Postgres, the search engine and the queues.

use std::time::Duration;

use anyhow::Result;
use batch_indexer::changes::{self, ModerationCounts};

use freshet_shared::message::{self, Urgency};
use freshet_shared::settings::Collection;
use freshet_shared::waiting::Wait;

use super::input;
use crate::app::{App, Mode};
use crate::arguments::Action;

const POLL: Duration = Duration::from_millis(100);

/// How many polls pass before a deployed stack is asked again to drain.
const POLLS_PER_REQUEST: u32 = 300;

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
