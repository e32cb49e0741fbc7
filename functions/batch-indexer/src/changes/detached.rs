//! Moderation for an index whose table is gone or was never ours.
//!
//! With no row to build from, the stored document is written again, whole, with the flags that Postgres holds.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use freshet_shared::document::version::Version;
use freshet_shared::document::{Rules, Sensitivity};
use freshet_shared::indices::{Index, write_alias};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::search::{AliasLink, Batch, Pace};
use freshet_shared::settings::Collection;
use freshet_shared::source::{Reader, Selection, Table, moderation_flag};
use serde_json::{Value, json};

/// Somebody else's index remembers a delete for only 60 seconds by default.
const FOREIGN_READ_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Default)]
struct Verdict {
    is_marked: bool,
    is_deindexed: bool,
    provider_flag: bool,
}

pub(super) async fn moderate(
    call: &Call,
    collection: &Collection,
    index: &Index,
    version: Version,
    identifiers: &[String],
) -> Result<()> {
    if identifiers.is_empty() {
        return Ok(());
    }
    let version = Version::new(version.number, SystemTime::now() + FOREIGN_READ_LIFETIME);
    let (engine, session) = (call.engine()?, call.session().await?);
    let verdicts = verdicts(call, collection, identifiers).await?;
    let foreign = index.foreign_aliases.iter().flatten().map(|link| &link.index);
    for name in foreign.chain([&index.name]).collect::<BTreeSet<_>>() {
        if !engine.exists(name).await? {
            continue;
        }
        engine.refresh(name).await?;
        let fields = [collection.identifier_field(), &collection.identifier];
        let query = json!({"bool": {"should": fields.map(|field| json!({"terms": {field: identifiers}}))}});
        let hits = engine.scroll(name, json!({"query": query})).collect().await?;
        let mut documents = parked(&session, index, name, identifiers).await?;
        documents.extend(hits.iter().map(|hit| (hit.id.clone(), hit.document())));
        if documents.is_empty() {
            continue;
        }

        let mut batch = Batch::new(version);
        for (id, mut document) in documents {
            let Some((identifier, verdict)) =
                collection.identifier_of(&document).and_then(|found| verdicts.get_key_value(&found))
            else {
                continue;
            };
            if verdict.is_deindexed {
                let park = "INSERT INTO freshet.parked_documents VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
                session.execute(park, &[&index.id, identifier, name, &id, &document.to_string()]).await?;
                batch.delete(&id);
            } else {
                set_flags(&mut document, *verdict, collection.legacy_fields);
                batch.index(&id, document.to_string().as_bytes());
            }
        }
        if index.foreign_aliases.is_some() {
            engine
                .relink(&[], &[AliasLink { alias: write_alias(name), index: name.clone(), options: json!({}) }])
                .await?;
        }
        let written = engine.write(&write_alias(name), batch, Pace::Change, call.time_left()).await?;
        ensure!(written.refused.is_empty(), "{name} refused {} of its own documents", written.refused.len());
        engine.refresh(name).await?;
    }
    Ok(())
}

fn set_flags(document: &mut Value, verdict: Verdict, legacy_fields: bool) {
    let stored = Sensitivity::of(document);
    let provider_flag = stored.map_or(verdict.provider_flag, |stored| stored.provider_supplied_sensitivity);
    if let Some(stored) = stored {
        document["sensitivity"] = json!(Sensitivity::new(stored.sensitive_text, verdict.is_marked, provider_flag));
    }
    if stored.is_none() || document.get("mature").is_some() || (verdict.is_marked && legacy_fields) {
        document["mature"] = (verdict.is_marked || provider_flag).into();
    }
}

async fn verdicts(call: &Call, collection: &Collection, identifiers: &[String]) -> Result<HashMap<String, Verdict>> {
    let table = Table::require(&call.session().await?, &collection.table).await?;
    let reader = Reader::open(call, collection, table.oid, Rules::default()).await?;
    let mut reader = reader.ok_or_else(|| anyhow::anyhow!("{} was dropped just now", table.name))?;
    let (session, column) = (&reader.transaction, &reader.source.identifier);
    let sql = format!(
        "SELECT {}, {}, {} FROM unnest($1::{}[]) t ({})",
        column.text(),
        moderation_flag(session, collection, column, "sensitive").await?,
        moderation_flag(session, collection, column, "deindexed").await?,
        column.key_type.sql(),
        freshet_shared::postgres::quote_name(&collection.identifier),
    );
    let rows = session.rows(&sql, &[&column.key_type.well_formed(identifiers)]).await?;
    let verdict = |is_marked, is_deindexed| Verdict { is_marked, is_deindexed, provider_flag: false };
    let mut verdicts: HashMap<String, _> =
        rows.iter().map(|row| (row.get(0), verdict(row.get(1), row.get(2)))).collect();

    // Openverse's own documents merge this flag into `mature`, so it comes from today's table.
    let keys: Vec<_> = reader.works(&[], identifiers).await?.into_iter().map(|(key, _)| key).collect();
    let mut selection = Selection::keys(&keys);
    while let Some(page) = reader.next(&mut selection).await? {
        for entry in page.entries {
            verdicts.entry(entry.identifier).or_default().provider_flag =
                entry.sensitivity.provider_supplied_sensitivity;
        }
    }
    reader.close().await?;
    Ok(verdicts)
}

async fn parked(
    session: &Session,
    index: &Index,
    name: &str,
    identifiers: &[String],
) -> Result<BTreeMap<String, Value>> {
    let sql = "SELECT document_id, document FROM freshet.parked_documents WHERE index_id = $1 AND index_name = $2 AND identifier = ANY ($3)";
    let rows = session.rows(sql, &[&index.id, &name, &identifiers]).await?;
    rows.iter().map(|row| Ok((row.get(0), serde_json::from_str(row.get(1))?))).collect()
}
