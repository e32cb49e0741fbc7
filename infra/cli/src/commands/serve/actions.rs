//! What the console can change. It touches what the commands of the same names do.

use std::sync::Arc;

use anyhow::Result;
use axum::body::Bytes;
use axum::extract::{Path, State};
use batch_indexer::{changes, refresh, rollback};
use freshet_shared::ledger::RunRequest;
use freshet_shared::message::{self, Message, RefreshOptions, Request, RunKind, VerifyOptions};
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Server;
use super::reply::Reply;
use crate::commands::changes::wait_until_shown;
use crate::commands::follow;

/// A request's body.
#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
enum Action {
    Moderate {
        decision: message::Action,
        identifiers: Vec<String>,
    },
    Refresh {
        #[serde(default)]
        hold: bool,
    },
    Promote {
        #[serde(default)]
        allow_smaller_index: bool,
    },
    /// It names the index, so that a repeat does not undo it.
    Rollback { to: String },
    Verify {
        #[serde(default)]
        repair: bool,
    },
}

pub async fn answer(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply {
    // In a task of its own, so that a client which leaves does not stop it halfway.
    let acting = tokio::spawn(async move {
        let action = serde_json::from_slice(&body).map_err(|error| {
            usage!("the action cannot be read ({error}); docs/http.md lists them")
        })?;
        let _place = server.postgres_requests.acquire().await?;
        let collection = server.app.collection(&name)?;
        tokio::time::timeout(super::ACTION_TIME, carry_out(&server, collection, action)).await?
    });
    Reply::of(acting.await.unwrap_or_else(|error| Err(error.into())))
}

/// A decision is answered once searches show it, and a run once it has started.
async fn carry_out(server: &Server, collection: &Collection, action: Action) -> Result<Value> {
    let delivery = server.app.delivery();
    match action {
        Action::Moderate {
            decision,
            identifiers,
        } => {
            let recorded =
                changes::moderate(&delivery, collection, decision, &identifiers, None).await?;
            wait_until_shown(&server.app, collection, &recorded).await?;
            recorded.check()?;
            Ok(json!(recorded))
        }
        Action::Refresh { hold } => {
            let options = RefreshOptions {
                hold,
                ..RefreshOptions::default()
            };
            start(
                server,
                collection,
                RunKind::Refresh,
                options,
                Message::Refresh,
            )
            .await
        }
        Action::Promote {
            allow_smaller_index,
        } => {
            let run = refresh::promote(&delivery, collection, allow_smaller_index).await?;
            Ok(json!({"run": run}))
        }
        Action::Rollback { to } => {
            let index = rollback::rollback_to(&delivery, collection, &to).await?;
            Ok(json!({"index": index.name}))
        }
        Action::Verify { repair } => {
            start(
                server,
                collection,
                RunKind::Verify,
                VerifyOptions { repair },
                Message::Verify,
            )
            .await
        }
    }
}

async fn start<Options>(
    server: &Server,
    collection: &Collection,
    kind: RunKind,
    options: Options,
    wrap: fn(Request<Options>) -> Message,
) -> Result<Value> {
    let name = uuid::Uuid::new_v4().to_string();
    let request = RunRequest {
        collection: &collection.name,
        kind,
        request: &name,
    };
    follow::send_request(&server.app, request, options, wrap).await?;
    let outcome = follow::wait_for_answer(&server.app, request).await?;
    Ok(json!({"run": follow::run_id_of(outcome)?}))
}
