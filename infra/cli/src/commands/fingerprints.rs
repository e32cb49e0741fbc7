//! `freshet fingerprints`. It touches only Postgres.

use anyhow::Result;
use freshet_shared::fingerprint::{Kind, Rule};
use freshet_shared::indices::rules;
use reprocessor::fingerprints;
use serde_json::json;

use crate::app::App;
use crate::arguments::{Fingerprints, NewRule};

pub async fn run(app: &App, command: Fingerprints) -> Result<()> {
    let delivery = app.delivery();
    match command {
        Fingerprints::Add(NewRule {
            collection,
            name,
            field,
            kind,
            value,
            distance,
            provider,
        }) => {
            let kind = serde_json::from_value(json!(kind))?;
            let distance = distance.unwrap_or(if kind == Kind::Simhash { 3 } else { 0 });
            let rule = Rule {
                name,
                field,
                kind,
                value,
                distance,
                provider,
            };
            fingerprints::add(&delivery, app.collection(&collection)?, &rule).await?;
            app.output.result(
                &rule,
                format!(
                    "added {}; `freshet reprocess {collection}` applies it",
                    rule.name
                ),
            )
        }
        Fingerprints::Remove { collection, name } => {
            fingerprints::remove(&delivery, app.collection(&collection)?, &name).await?;
            app.output.result(
                json!({"removed": name}),
                format!("removed {name}; `freshet reprocess {collection}` applies that"),
            )
        }
        Fingerprints::List { collection } => {
            let rules = rules::fingerprint_rules(
                &delivery.session().await?,
                &app.collection(&collection)?.name,
            )
            .await?;
            let line = |Rule {
                            name,
                            field,
                            kind,
                            value,
                            distance,
                            provider,
                        }: &Rule| {
                let within = if *kind == Kind::Simhash {
                    format!(" within {distance}")
                } else {
                    String::new()
                };
                let only = provider
                    .as_ref()
                    .map(|provider| format!(", for {provider}"))
                    .unwrap_or_default();
                format!(
                    "{name}: {field} {} {value:?}{within}{only}",
                    format!("{kind:?}").to_lowercase()
                )
            };
            app.output
                .lines(&rules, rules.iter().map(line), "there are no rules")
        }
        Fingerprints::Similar {
            collection,
            identifier,
            distance,
            limit,
        } => {
            let texts = fingerprints::similar(
                &delivery,
                app.collection(&collection)?,
                &identifier,
                distance,
                limit.into(),
            )
            .await?;
            let lines = texts.iter().flat_map(|text| {
                let rows = text
                    .similar
                    .iter()
                    .map(|row| format!("  {}  distance {}", row.identifier, row.distance));
                [format!(
                    "{}: simhash {}, sha256 {}",
                    text.field, text.simhash, text.sha256
                )]
                .into_iter()
                .chain(rows)
            });
            app.output.lines(
                &texts,
                lines,
                "the row has none of the fields in text_features",
            )
        }
    }
}
