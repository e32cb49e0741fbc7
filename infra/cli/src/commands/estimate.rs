//! `freshet refresh --dry-run`: what a refresh would send to the model. It only reads Postgres.

use std::collections::HashSet;

use anyhow::{Context, Result};
use freshet_shared::document::CompiledRules;
use freshet_shared::indices::Readers;
use freshet_shared::internal::embedding::{model_client, text_recipe};
use freshet_shared::internal::stored_vectors::PageTexts;
use freshet_shared::source::{ReadCursor, Table};
use serde::Serialize;

use crate::app::App;

#[derive(Default, Serialize)]
struct Estimate {
    rows: usize,
    /// The distinct ones that have no stored vector.
    texts: usize,
    characters: usize,
    /// The rows whose text was sent before.
    rows_paid_for: usize,
    model: Option<String>,
    host: Option<String>,
}

/// It reads every row, and keeps 8 bytes of each text's hash.
pub async fn print(app: &App, collection: &str, table: Option<&String>) -> Result<()> {
    let collection = app.collection(collection)?;
    let mut estimate = Estimate::default();
    if let Some(model) = text_recipe(collection).and_then(|recipe| recipe.model) {
        estimate.model = Some(model.name);
        estimate.host = Some(model_client(&app.services)?.host().into());
    }
    let delivery = app.delivery();
    let table = Table::require(
        &delivery.session().await?,
        table.unwrap_or(&collection.table),
    )
    .await?;
    let readers = Readers::of(&delivery)?;
    let reader = readers
        .of_table(collection, table.oid, CompiledRules::default())
        .await?;
    let mut reader = reader.context("the table was dropped just now")?;
    reader.source.check(reader.session()).await?;

    let mut seen = HashSet::new();
    let mut cursor = ReadCursor::default();
    while let Some(page) = reader.next(&mut cursor).await? {
        estimate.rows += page.entries.len();
        let PageTexts { unsent, known } = page.into();
        estimate.rows_paid_for += known.len();
        for input in unsent {
            if seen.insert(input.hash.first_chunk::<8>().copied().unwrap_or_default()) {
                estimate.texts += 1;
                estimate.characters += input.text.chars().count();
            }
        }
    }
    app.output.result(&estimate, estimate.describe())
}

impl Estimate {
    fn describe(&self) -> String {
        let Self {
            rows,
            texts,
            characters,
            rows_paid_for,
            ..
        } = self;
        match (&self.model, &self.host) {
            (Some(model), Some(host)) => format!(
                "a refresh would index {rows} rows, and send {texts} texts of {characters} characters in all \
                 to the model {model:?} at {host}; the texts of {rows_paid_for} rows were sent before"
            ),
            _ => format!("a refresh would index {rows} rows, and send no text to a model"),
        }
    }
}
