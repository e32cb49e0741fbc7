//! What Postgres holds of a work's moderation, read without the collection's table, and how a stored document shows it.

use std::collections::HashMap;

use anyhow::Result;
use freshet_shared::document::{Rules, Sensitivity};
use freshet_shared::fault::Fault;
use freshet_shared::postgres::{self, quote_name};
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Reader, Selection, Table, moderation_flag, recorded_flag};
use serde_json::{Value, json};

use super::Scope;
use super::find::StoredDocument;

#[derive(Clone, Copy, Default)]
pub(super) struct Flags {
    pub is_deindexed: bool,
    is_marked: bool,
    /// `None` where the work's row could not be read.
    provider_flag: Option<bool>,
}

impl Flags {
    pub fn are_shown_by(&self, document: &StoredDocument, collection: &Collection) -> bool {
        match document.version {
            None => self.is_deindexed,
            Some(_) if self.is_deindexed => false,
            Some(_) if !document.source.is_object() => !self.is_marked,
            Some(_) => self.applied_to(&document.source, collection) == document.source,
        }
    }

    pub fn applied_to(&self, stored_document: &Value, collection: &Collection) -> Value {
        let mut document = stored_document.clone();
        let stored = Sensitivity::of(&document);
        // With nothing to go by, a work that is hidden stays hidden.
        let merged = self.provider_flag.unwrap_or(document["mature"] == true);
        let provider_flag = stored.map_or(merged, |stored| stored.provider_supplied_sensitivity);
        if let Some(stored) = stored {
            document["sensitivity"] = json!(Sensitivity::new(stored.sensitive_text, self.is_marked, provider_flag));
        }
        if stored.is_none() || document.get("mature").is_some() || (self.is_marked && collection.legacy_fields) {
            document["mature"] = (self.is_marked || provider_flag).into();
        }
        document
    }
}

pub(super) async fn read(
    call: &Call,
    collection: &Collection,
    identifiers: &[String],
    scope: Scope,
) -> Result<HashMap<String, Flags>> {
    let mut flags: HashMap<String, Flags> = identifiers.iter().map(|work| (work.clone(), Flags::default())).collect();
    let deindexed = decided(call, collection, "deindexed", identifiers, scope).await?;
    deindexed.into_iter().for_each(|work| flags.entry(work).or_default().is_deindexed = true);
    let shown: Vec<String> = identifiers.iter().filter(|work| !flags[*work].is_deindexed).cloned().collect();
    if scope == Scope::OnlyDeindexing || shown.is_empty() {
        return Ok(flags);
    }
    let marked = decided(call, collection, "sensitive", &shown, scope).await?;
    marked.into_iter().for_each(|work| flags.entry(work).or_default().is_marked = true);
    if scope == Scope::Everything {
        match provider_flagged(call, collection, &shown).await {
            Ok(flagged) => flags.iter_mut().for_each(|(work, own)| own.provider_flag = Some(flagged.contains(work))),
            // Only taking a mark away depends on them.
            Err(_) if flags.values().all(|own| own.is_marked || own.is_deindexed) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(flags)
}

/// Those of `identifiers` that have the aspect: by the host's table where that can be read, else by freshet's record.
async fn decided(
    call: &Call,
    collection: &Collection,
    aspect: &str,
    identifiers: &[String],
    scope: Scope,
) -> Result<Vec<String>> {
    let host_table = if aspect == "sensitive" { &collection.mature_table } else { &collection.deleted_table };
    // These scopes put no parked document back.
    let may_be_partial = aspect == "deindexed" && scope != Scope::Everything;
    let session = call.source_session(collection).await?;
    let by_record = format!("SELECT work FROM unnest($1) work WHERE {}", recorded_flag(collection, "work", aspect));
    let Some(host_table) = host_table else { return session.column(&by_record, &[&identifiers]).await };
    let by_host_table = async {
        let column = Table::require(&session, host_table).await?.key(&collection.identifier)?;
        let sql = format!(
            "SELECT {} FROM unnest($1::{}[]) t ({}) WHERE {}",
            column.text(),
            column.key_type.sql(),
            quote_name(&collection.identifier),
            moderation_flag(&session, collection, &column, aspect).await?,
        );
        session.column(&sql, &[&column.key_type.well_formed(identifiers)]).await
    };
    match by_host_table.await {
        Err(error)
            if Fault::of(&error).is_some() || postgres::is_locked(&error) || postgres::is_wrong_statement(&error) =>
        {
            // The record may lack what the host decided without triggers, so it may hide a work and never show one.
            let hidden: Vec<String> = session.column(&by_record, &[&identifiers]).await?;
            if hidden.len() < identifiers.len() && !may_be_partial { Err(error) } else { Ok(hidden) }
        }
        other => other,
    }
}

/// Openverse's own documents merge this flag into `mature`, so it comes from today's table.
async fn provider_flagged(call: &Call, collection: &Collection, identifiers: &[String]) -> Result<Vec<String>> {
    let table = Table::require(&call.session().await?, &collection.table).await?;
    let reader = Reader::open(call, collection, table.oid, Rules::default()).await?;
    let mut reader = reader.ok_or_else(|| anyhow::anyhow!("{} was dropped just now", table.name))?;
    let keys: Vec<_> = reader.works(&[], identifiers).await?.into_iter().map(|(key, _)| key).collect();
    let mut selection = Selection::keys(&keys);
    let mut flagged = Vec::new();
    while let Some(page) = reader.next(&mut selection).await? {
        let entries = page.entries.into_iter().filter(|entry| entry.sensitivity.provider_supplied_sensitivity);
        flagged.extend(entries.map(|entry| entry.identifier));
    }
    Ok(flagged)
}
