//! `freshet cache`.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::message::{Message, Queue};
use freshet_shared::source::Table;
use freshet_shared::store::caches_in_use::{self, CacheService};
use freshet_shared::usage;
use serde_json::json;

use super::input;
use crate::app::{App, Mode};
use crate::arguments::{self, Cache};

const MAX_INVALIDATED: usize = 500_000;

pub async fn run(app: &App, command: Cache) -> Result<()> {
    let (call, is_embedded) = (app.call(), matches!(app.mode, Mode::Embedded(_)));
    match command {
        Cache::Clean if is_embedded => return clean(app).await,
        Cache::Clean => call.send(Queue::Cache, Message::Clean { cursor: None }).await?,
        Cache::Forget { service } => return forget(app, service).await,
        Cache::Flush { collection } => {
            call.send(
                Queue::Cache,
                Message::Flush { collection: app.collection(&collection)?.name.clone(), cursor: None },
            )
            .await?;
        }
        Cache::Invalidate { collection, identifiers } => {
            let collection = app.collection(&collection)?;
            let expected =
                Table::require(&call.session().await?, &collection.table).await?.key(&collection.identifier)?.key_type;
            let given = input::identifiers(identifiers, MAX_INVALIDATED)?;
            call.invalidate(
                &collection.name,
                &given.iter().filter_map(|text| expected.canonical(text)).collect::<Vec<_>>(),
                true,
            )
            .await?;
            if let Some(malformed) = given.iter().find(|text| expected.canonical(text).is_none()) {
                app.finish_chain().await?;
                return Err(usage!(
                    "{malformed:?} is not {}; the well-formed identifiers were invalidated",
                    expected.noun()
                ));
            }
        }
    }
    app.finish_chain().await?;
    let state = if is_embedded { "done" } else { "queued" };
    app.output.result(json!({"state": state}), state)
}

async fn clean(app: &App) -> Result<()> {
    app.services.variables.require("REDIS_URL", "redis://host:6379")?;
    let (mut total, mut cursor) = (Counts::default(), None);
    loop {
        let (counts, next) = cache_key_cleaner::clean(&app.call(), cursor).await?;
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
    let was_in_use = caches_in_use::forget(&app.services.session().await?, service).await?;
    let name = service.name();
    let summary = if was_in_use { format!("{name} is no longer asked for") } else { format!("{name} was not in use") };
    app.output.result(json!({"forgotten": was_in_use}), summary)
}
