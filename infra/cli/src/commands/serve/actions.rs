//! What the console can change, and what each change would do. It touches what the commands of the
//! same names do.

use std::sync::Arc;

use anyhow::Result;
use axum::body::Bytes;
use axum::extract::{Path, RawQuery, State};
use batch_indexer::{refresh, rollback};
use freshet_shared::ledger::RunRequest;
use freshet_shared::message::{self, Message, RefreshOptions, Request, RunKind, VerifyOptions};
use freshet_shared::settings::Collection;
use freshet_shared::{refused, usage};
use serde::Deserialize;
use serde_json::{Value, json};

use super::console::parameter;
use super::reply::Reply;
use super::{Server, decisions};
use crate::commands::consequences::{Consequences, Indices};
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

impl Action {
    fn parse(json: &[u8]) -> Result<Self> {
        serde_json::from_slice(json)
            .map_err(|error| usage!("the action cannot be read ({error}); docs/http.md lists them"))
    }
}

/// What the action in the parameter `action` would do now.
pub async fn describe(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Reply {
    let describing = async {
        let action = Action::parse(
            parameter(query.as_deref(), "action")
                .unwrap_or_default()
                .as_bytes(),
        )?;
        let _place = server.postgres_requests.acquire().await?;
        Ok(json!(
            consequences(&server, server.app.collection(&name)?, &action).await?
        ))
    };
    Reply::for_the_operator(describing.await)
}

/// With the parameter `state`, it is refused unless `describe` would still give that.
pub async fn answer(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Reply {
    // In a task of its own, so that a client which leaves does not stop it halfway.
    let acting = tokio::spawn(async move {
        let action = Action::parse(&body)?;
        let _place = server.postgres_requests.acquire().await?;
        let collection = server.app.collection(&name)?;
        if let Some(expected) = parameter(query.as_deref(), "state")
            && consequences(&server, collection, &action).await?.state != expected
        {
            return Err(refused!(
                "{name} has changed since this was asked, so nothing was done; look again"
            ));
        }
        let reply =
            tokio::time::timeout(super::ACTION_TIME, carry_out(&server, collection, action)).await;
        server.overview.forget().await;
        reply?
    });
    match acting.await.unwrap_or_else(|error| Err(error.into())) {
        Ok(reply) => reply,
        Err(error) => Reply::for_the_operator(Err(error)),
    }
}

async fn consequences(
    server: &Server,
    collection: &Collection,
    action: &Action,
) -> Result<Consequences> {
    let delivery = server.delivery();
    let session = delivery.session().await?;
    let indices = Indices::read(&session, collection).await?;
    match action {
        Action::Moderate {
            decision,
            identifiers,
        } => decisions::consequences(&delivery, collection, *decision, identifiers).await,
        Action::Refresh { hold } => indices.of_refresh(*hold).await,
        Action::Promote { .. } => indices.of_promotion().await,
        Action::Rollback { to } => indices.of_rollback(to).await,
        Action::Verify { repair } => indices.of_verify(*repair).await,
    }
}

/// A run is answered once it has started.
async fn carry_out(server: &Server, collection: &Collection, action: Action) -> Result<Reply> {
    let delivery = server.app.delivery();
    let answer = match action {
        Action::Moderate {
            decision,
            identifiers,
        } => {
            return decisions::carry_out(server, collection, decision, &identifiers).await;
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
            .await?
        }
        Action::Promote {
            allow_smaller_index,
        } => {
            json!({"run": refresh::promote(&delivery, collection, allow_smaller_index).await?})
        }
        Action::Rollback { to } => {
            let index = rollback::rollback_to(&delivery, collection, &to).await?;
            json!({"index": index.name, "summary": format!("searches moved to {}", index.name)})
        }
        Action::Verify { repair } => {
            start(
                server,
                collection,
                RunKind::Verify,
                VerifyOptions { repair },
                Message::Verify,
            )
            .await?
        }
    };
    Ok(Reply::of(Ok(answer)))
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
