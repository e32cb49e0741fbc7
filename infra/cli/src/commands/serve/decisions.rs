//! A moderator's decision from the console: what it would do, and what became of it. It touches what
//! `freshet moderate` does.

use std::time::Duration;

use anyhow::{Result, anyhow};
use axum::http::StatusCode;
use batch_indexer::changes::{self, ModerationCounts};
use freshet_shared::message::Action;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::Server;
use super::overview::engine_failure;
use super::reply::Reply;
use crate::commands::changes::wait_until_shown;
use crate::commands::consequences::Consequences;
use crate::commands::explain::{Facts, Row};

/// It ends before the request's time does, so that the answer can say that the decision is recorded.
const SHOWING_TIME: Duration = Duration::from_secs(20);
/// After this long, the search engine is asked whether it is there at all.
const USUAL_SHOWING_TIME: Duration = Duration::from_secs(3);

pub async fn consequences(
    delivery: &Delivery,
    collection: &Collection,
    decision: Action,
    identifiers: &[String],
) -> Result<Consequences> {
    let effect = match decision {
        Action::Mark => "searches leave it out, unless they ask for sensitive results",
        Action::Unmark => "searches show it again, unless something else makes it sensitive",
        Action::Deindex => {
            "it leaves the index and every cache; its row stays, and it can be restored"
        }
        Action::Restore => "its document is written again from its row",
    };
    let mut consequences = Consequences {
        effect: effect.into(),
        warnings: Vec::new(),
        state: String::new(),
    };
    let [identifier] = identifiers else {
        return Ok(consequences);
    };
    let facts = Facts::gather(
        delivery,
        collection,
        &Row::IdentifierOrKey(identifier.clone()),
    )
    .await?;
    let key = facts
        .key
        .as_ref()
        .filter(|_| facts.identifier == *identifier);
    consequences.state = format!("{key:?} {} {}", facts.is_marked, facts.is_deindexed);
    let warnings = &mut consequences.warnings;
    match &facts.unreadable {
        Some(cause) if decision == Action::Restore => {
            warnings.push(format!("it shows only once its row can be read: {cause}"))
        }
        None if key.is_none() => warnings.push(format!(
            "no row has {identifier:?} as its {}; the decision is kept in case one comes",
            collection.identifier
        )),
        _ => {}
    }
    if facts.engine_failure.is_some() {
        warnings.push("the search engine does not answer, so the decision is recorded and applies once it does".into());
    }
    Ok(consequences)
}

/// It is answered once searches show the decision, or with why they do not yet.
pub async fn carry_out(
    server: &Server,
    collection: &Collection,
    decision: Action,
    identifiers: &[String],
) -> Result<Reply> {
    let delivery = server.app.delivery();
    let recorded = changes::moderate(&delivery, collection, decision, identifiers, None).await?;
    let showing = timeout(
        SHOWING_TIME,
        wait_until_shown(&server.app, collection, &recorded),
    );
    let shown = tokio::select! {
        shown = showing => shown.unwrap_or_else(|_| Err(anyhow!("the index is slow to take it"))),
        failure = until_the_engine_fails(&delivery) => Err(anyhow!(failure)),
    };
    if let Err(error) = shown {
        let cause = engine_failure(&delivery)
            .await
            .unwrap_or_else(|| format!("{error:#}"));
        let status = Reply::of(Err(error)).status;
        return Ok(not_shown_yet(status, &cause));
    }
    recorded.check()?;
    let mut answer = json!(recorded);
    answer["summary"] = summary(&recorded).into();
    Ok(Reply::of(Ok(answer)))
}

async fn until_the_engine_fails(delivery: &Delivery) -> String {
    loop {
        sleep(USUAL_SHOWING_TIME).await;
        if let Some(failure) = engine_failure(delivery).await {
            return failure;
        }
    }
}

fn not_shown_yet(status: StatusCode, cause: &str) -> Reply {
    let detail =
        format!("the decision is recorded, and searches will show it once this is over: {cause}");
    let mut reply = Reply::refusal(status, &detail);
    reply.body["is_recorded"] = true.into();
    reply
}

fn summary(recorded: &ModerationCounts) -> String {
    match recorded.not_in_table.as_slice() {
        [] => "searches show the decision".into(),
        [only] => {
            format!("no row has the identifier {only:?}; the decision is kept in case one comes")
        }
        several => format!(
            "{} of the identifiers have no row; the decision is kept for them too",
            several.len()
        ),
    }
}
