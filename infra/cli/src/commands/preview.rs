//! `freshet preview`.

use std::sync::Arc;

use anyhow::{Context, Result};
use freshet_shared::document::Rules;
use freshet_shared::indices::{Index, IndexState, rules};
use freshet_shared::source::{Reader, Selection, Table};
use freshet_shared::terms::Matcher;

use crate::app::App;
use crate::arguments::Preview;
use crate::output;

pub async fn preview(app: &App, arguments: Preview) -> Result<()> {
    let (call, collection) = (app.call(), app.collection(&arguments.collection)?);
    let session = call.session().await?;
    let live = Index::in_state(&session, &collection.name, IndexState::Live).await?;
    let rules = match live.and_then(|index| index.pin).filter(|_| !arguments.current) {
        Some(pin) => rules::load(&call, &pin).await?,
        None => Rules {
            matcher: Some(Arc::new(Matcher::new(&terms_fetcher::fetch(&call).await?)?)),
            fingerprints: rules::fingerprint_rules(&session, &collection.name).await?,
        },
    };
    let table = Table::require(&session, arguments.table.as_ref().unwrap_or(&collection.table)).await?;
    let (mut selection, mut left) = (Selection::default(), arguments.limit.unwrap_or(usize::MAX));
    while left > 0 && !selection.is_exhausted {
        // A reader for each page, so that a slow pipe holds no lock on the table.
        let mut reader =
            Reader::open(&app.call(), collection, table.oid, rules.clone()).await?.context("the table was dropped")?;
        let page = reader.next(&mut selection).await?.unwrap_or_default();
        reader.close().await?;
        let lines: Vec<&[u8]> =
            page.entries.iter().take(left).flat_map(|entry| [page.document(entry), b"\n"]).collect();
        left -= lines.len() / 2;
        output::write(&lines.concat())?;
    }
    Ok(())
}
