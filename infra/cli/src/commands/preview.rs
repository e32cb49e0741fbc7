//! `freshet preview`. It writes only to standard output.

use std::sync::Arc;

use anyhow::{Context, Result};
use freshet_shared::document::CompiledRules;
use freshet_shared::indices::{Index, IndexState, Readers, rules};
use freshet_shared::source::{ReadCursor, Table};
use freshet_shared::terms::Matcher;

use crate::app::App;
use crate::arguments::Preview;
use crate::output;

pub async fn preview(app: &App, arguments: Preview) -> Result<()> {
    let delivery = app.delivery();
    let collection = app.collection(&arguments.collection)?;
    let session = delivery.session().await?;
    let live = Index::in_state(&session, &collection.name, IndexState::Live).await?;
    let rules = match live.and_then(|index| index.pin) {
        Some(pin) if !arguments.current => Readers::of(&delivery)?.compile(&pin).await?,
        _ => CompiledRules {
            matcher: Some(Arc::new(Matcher::new(
                &terms_fetcher::fetch_for(&delivery, collection).await?,
            )?)),
            fingerprints: rules::fingerprint_rules(&session, &collection.name).await?,
        },
    };
    let table = Table::require(
        &session,
        arguments.table.as_ref().unwrap_or(&collection.table),
    )
    .await?;

    let mut cursor = ReadCursor::default();
    let mut left = arguments.limit.unwrap_or(usize::MAX);
    while left > 0 && !cursor.is_exhausted {
        // A new deadline for each page, since whoever reads the output may be slow.
        let delivery = app.delivery();
        let reader = Readers::of(&delivery)?
            .of_table(collection, table.oid, rules.clone())
            .await?;
        let page = reader
            .context("the table was dropped")?
            .next(&mut cursor)
            .await?
            .unwrap_or_default();
        let mut lines = Vec::with_capacity(page.bytes() + page.entries.len());
        for entry in page.entries.iter().take(left) {
            lines.extend_from_slice(page.document(entry));
            lines.push(b'\n');
        }
        left = left.saturating_sub(page.entries.len());
        output::write(&lines)?;
    }
    Ok(())
}
