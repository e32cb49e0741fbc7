//! `freshet cache`. It touches Postgres, Redis and the queues.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::message::{Message, Queue, Urgency};
use freshet_shared::source::Table;
use freshet_shared::store::caches_in_use::{self, CacheService};
use freshet_shared::usage;
use serde_json::json;

use super::input;
use crate::app::{App, Mode};
use crate::arguments::{self, Cache};

const MAX_INVALIDATED: usize = 500_000;

pub async fn run(app: &App, command: Cache) -> Result<()> {
    let is_embedded = matches!(app.mode, Mode::Embedded(_));
    match command {
        Cache::Forget { service } => return forget(app, service).await,
        Cache::Clean if is_embedded => return clean(app).await,
        Cache::Clean => {
            app.delivery()
                .send(Queue::Cache, Message::Clean { cursor: None })
                .await?
        }
        Cache::Flush { collection } => {
            let collection = app.collection(&collection)?.name.clone();
            app.delivery()
                .send(
                    Queue::Cache,
                    Message::Flush {
                        collection,
                        cursor: None,
                    },
                )
                .await?;
        }
        Cache::Invalidate {
            collection,
            identifiers,
        } => invalidate(app, &collection, identifiers).await?,
    }
    app.finish_chain().await?;
    let state = if is_embedded { "done" } else { "queued" };
    app.output.result(json!({"state": state}), state)
}

async fn invalidate(app: &App, collection: &str, identifiers: Vec<String>) -> Result<()> {
    let delivery = app.delivery();
    let collection = app.collection(collection)?;
    let table = Table::require(&delivery.session().await?, &collection.table).await?;
    let spec = table.key(&collection.identifier)?;
    let given = input::identifiers(identifiers, MAX_INVALIDATED)?;
    let well_formed: Vec<String> = given
        .iter()
        .filter_map(|text| spec.canonical(text))
        .collect();
    delivery
        .queues()
        .invalidate(&collection.name, &well_formed, Urgency::Urgent)
        .await?;
    let Some(malformed) = given.iter().find(|text| spec.canonical(text).is_none()) else {
        return Ok(());
    };
    app.finish_chain().await?;
    Err(usage!(
        "{malformed:?} is not {}; the well-formed identifiers were invalidated",
        spec.noun()
    ))
}

async fn clean(app: &App) -> Result<()> {
    app.services
        .variables
        .require("REDIS_URL", "redis://host:6379")?;
    let mut total = Counts::default();
    let mut cursor = None;
    loop {
        let (counts, next) = cache_key_cleaner::clean(&app.delivery(), cursor).await?;
        total.merge(&counts);
        cursor = next;
        if cursor.is_none() {
            return app.output.result(&total, total.to_string());
        }
    }
}

async fn forget(app: &App, service: arguments::CacheService) -> Result<()> {
    let service = match service {
        arguments::CacheService::Redis => CacheService::Redis,
        arguments::CacheService::Cloudflare => CacheService::Cloudflare,
    };
    let was_in_use =
        caches_in_use::forget(&app.services.session_without_deadline().await?, service).await?;
    let name = service.name();
    let summary = if was_in_use {
        format!("{name} is no longer asked for")
    } else {
        format!("{name} was not in use")
    };
    app.output.result(json!({"forgotten": was_in_use}), summary)
}
