//! `freshet cache`.

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::message::{Message, Queue};
use freshet_shared::source::Table;
use freshet_shared::usage;
use serde_json::json;

use super::input;
use crate::app::{App, Mode};
use crate::arguments::Cache;

pub async fn run(app: &App, command: Cache) -> Result<()> {
    let (call, is_embedded) = (app.call(), matches!(app.mode, Mode::Embedded(_)));
    match command {
        Cache::Clean if is_embedded => return clean(app).await,
        Cache::Clean => call.send(Queue::Cache, Message::Clean { cursor: None }).await?,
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
            let given = input::identifiers(identifiers)?;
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
