//! `freshet explain`, which the console shows too. It only reads Postgres and the search engine.

mod facts;
mod reasons;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use batch_indexer::internal::HealthReport;
use freshet_shared::document::Sensitivity;
use freshet_shared::indices::IndexClients;
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use search_api::internal::{Visibility, visibility};
use serde::Serialize;
use serde_json::Value;

pub use self::facts::{Facts, Row};
use self::reasons::Reason;
use crate::app::App;

const SHOWN_CHARACTERS: usize = 100;

#[derive(Serialize)]
pub struct Explanation {
    collection: String,
    identifier: String,
    key: Option<String>,
    /// Whether a search that does not ask for sensitive documents can find it.
    is_searchable: bool,
    summary: &'static str,
    reasons: Vec<Reason>,
    /// What waits for it, for people.
    queued: Vec<String>,
    is_marked: bool,
    is_deindexed: bool,
    /// False where only a key is known, so that `identifier` may be another row's.
    can_be_moderated: bool,
    /// False where the search engine gave no answer, so that `index` says nothing.
    is_index_known: bool,
    /// False where the row cannot be read, so that `postgres` says nothing.
    is_row_known: bool,
    /// The document that Postgres would give now.
    postgres: Option<Value>,
    /// The one that the index holds.
    index: Option<Value>,
    /// The two side by side.
    fields: Vec<ComparedField>,
}

/// Its values are JSON as text, since a browser would round a long number.
#[derive(Serialize)]
struct ComparedField {
    name: String,
    postgres: Option<String>,
    index: Option<String>,
    differs: bool,
}

/// With a token, it is about the searches of that token's holder.
pub async fn explain(
    delivery: &Delivery,
    collection: &Collection,
    facts: Facts,
    token: Option<&str>,
) -> Result<Explanation> {
    let is_index_known = facts.engine_failure.is_none();
    let mut fields = compare(facts.built.as_ref(), facts.stored.as_ref());
    if !is_index_known {
        fields.clear();
    }
    let is_hidden = |document| Sensitivity::of(document).is_some_and(|flags| flags.any);
    let is_searchable = facts
        .stored
        .as_ref()
        .is_some_and(|document| !is_hidden(document));
    let is_outdated = facts.unreadable.is_none() && fields.iter().any(|field| field.differs);
    let mut reasons = reasons::of(collection, &facts, is_outdated);
    let mut for_token = Visibility::Shown;
    if let Some(token) = token.filter(|_| is_index_known) {
        for_token = visibility(delivery, collection, token, &facts.identifier).await?;
    }
    if let Some(reason) = reasons::of_token(for_token).filter(|_| facts.stored.is_some()) {
        reasons.retain(|reason| reason.code != "cache");
        reasons.insert(0, reason);
    }
    let summary = match &facts.stored {
        None if !is_index_known => "Whether searches find it cannot be told now.",
        None => "It is not in the index, so no search finds it.",
        Some(_) if for_token != Visibility::Shown => "It is in the index, but the token hides it.",
        Some(_) if !is_searchable => {
            "It is hidden from searches, unless they ask for sensitive results."
        }
        Some(_) if facts.unreadable.is_some() => {
            "Searches find it, but it could not be compared with Postgres."
        }
        Some(_) if is_outdated => "Searches find it, but its document differs from Postgres.",
        Some(_) => "Searches find it, and its document is up to date.",
    };
    Ok(Explanation {
        collection: collection.name.clone(),
        is_searchable: is_searchable && for_token == Visibility::Shown,
        summary,
        reasons,
        queued: reasons::queued(&facts),
        identifier: facts.identifier,
        key: facts.key,
        is_marked: facts.is_marked,
        is_deindexed: facts.is_deindexed,
        can_be_moderated: !facts.is_only_a_key,
        is_index_known,
        is_row_known: facts.unreadable.is_none(),
        postgres: facts.built,
        index: facts.stored,
        fields,
    })
}

async fn problems(
    delivery: &Delivery,
    collection: &Collection,
    facts: &Facts,
) -> Result<Vec<String>> {
    let session = delivery.session().await?;
    let mut report = HealthReport::read(&session, &delivery.settings, collection).await?;
    if facts.engine_failure.is_none() {
        report
            .check_alias(&IndexClients::of(delivery)?, collection)
            .await;
    }
    Ok(report.lines())
}

pub async fn print(app: &App, collection: String, row: Row, token: Option<String>) -> Result<()> {
    let delivery = app.delivery().with_lock_patience(facts::LOCK_PATIENCE);
    let settings = app.collection(&collection)?;
    delivery.engine()?;
    let mut facts = Facts::gather(&delivery, settings, &row).await?;
    facts.problems = problems(&delivery, settings, &facts).await?;
    let explanation = explain(&delivery, settings, facts, token.as_deref()).await?;
    let mut lines = vec![format!(
        "{collection} {}: {}",
        explanation.identifier, explanation.summary
    )];
    lines.extend(
        explanation
            .reasons
            .iter()
            .map(|reason| format!("  {}", reason.text)),
    );
    lines.extend(
        explanation
            .queued
            .iter()
            .map(|text| format!("  Queued: {text}")),
    );
    let shown = |value: &Option<String>| match value.as_deref() {
        None => "(none)".to_owned(),
        Some(text) if text.chars().count() > SHOWN_CHARACTERS => {
            format!("{text:.SHOWN_CHARACTERS$}...")
        }
        Some(text) => text.to_owned(),
    };
    if !explanation.fields.is_empty() {
        lines.push(String::new());
    }
    for ComparedField {
        name,
        postgres,
        index,
        differs,
    } in &explanation.fields
    {
        if *differs {
            lines.push(format!(
                "! {name}\n    Postgres: {}\n    index:    {}",
                shown(postgres),
                shown(index)
            ));
        } else {
            lines.push(format!("  {name}: {}", shown(index)));
        }
    }
    app.output.lines(&explanation, lines, "")?;
    if !explanation.is_index_known {
        return Err(refused!(
            "the search engine does not answer; `freshet doctor` checks it"
        ));
    }
    Ok(())
}

/// By dotted path, without freshet's own bookkeeping.
fn compare(built: Option<&Value>, stored: Option<&Value>) -> Vec<ComparedField> {
    let [built, stored] = [built, stored].map(|document| {
        let mut values = BTreeMap::new();
        add_values(&mut values, "", document.unwrap_or(&Value::Null));
        values
    });
    let names: BTreeSet<&String> = built.keys().chain(stored.keys()).collect();
    let mut fields = Vec::new();
    for name in names
        .into_iter()
        .filter(|name| !name.starts_with("freshet."))
    {
        let postgres = built.get(name).cloned();
        let index = stored.get(name).cloned();
        fields.push(ComparedField {
            name: name.clone(),
            differs: postgres != index,
            postgres,
            index,
        });
    }
    fields
}

/// A list counts as one value.
fn add_values(values: &mut BTreeMap<String, String>, prefix: &str, object: &Value) {
    for (name, value) in object.as_object().into_iter().flatten() {
        if value.as_object().is_some_and(|members| !members.is_empty()) {
            add_values(values, &format!("{prefix}{name}."), value);
        } else {
            values.insert(format!("{prefix}{name}"), value.to_string());
        }
    }
}
