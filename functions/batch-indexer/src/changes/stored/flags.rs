//! What Postgres holds of a row's moderation, and how a stored document shows it. It only reads,
//! and needs the collection's own table only to take a mark away.

use std::collections::HashMap;

use anyhow::{Context, Result};
use freshet_shared::document::{CompiledRules, Sensitivity};
use freshet_shared::fault::Fault;
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::postgres::{self, Postgres};
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::source::{ModerationTable, ReadCursor, Reader, Table};
use freshet_shared::store::decisions::{self, Aspect};
use serde_json::{Value, json};

use crate::store::StoredDocument;

/// Which decisions are carried out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// The index has no table, so a deindexed document is parked, for a restore to put back.
    Everything,
    OnlyDeindexing,
    OnlyFlags,
}

impl Scope {
    pub fn covers(self, flags: &ModerationFlags) -> bool {
        match self {
            Self::Everything => true,
            Self::OnlyDeindexing => flags.is_deindexed,
            Self::OnlyFlags => !flags.is_deindexed,
        }
    }
}
#[derive(Clone, Copy, Default)]
pub(super) struct ModerationFlags {
    pub is_deindexed: bool,
    is_marked: bool,
    /// `None` where the row could not be read.
    provider_flag: Option<bool>,
}

impl ModerationFlags {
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
        // With nothing to go by, a document that is hidden stays hidden.
        let merged = self.provider_flag.unwrap_or(document["mature"] == true);
        let provider_flag = stored.map_or(merged, |stored| stored.provider_supplied_sensitivity);
        if let Some(stored) = stored {
            document["sensitivity"] = json!(Sensitivity::new(
                stored.sensitive_text,
                self.is_marked,
                provider_flag
            ));
        }
        if stored.is_none()
            || document.get("mature").is_some()
            || (self.is_marked && collection.legacy_fields)
        {
            document["mature"] = (self.is_marked || provider_flag).into();
        }
        document
    }
}

/// By identifier, with an entry for each.
pub(super) async fn read(
    postgres: &Postgres,
    settings: &Settings,
    collection: &Collection,
    identifiers: &[String],
    scope: Scope,
) -> Result<HashMap<String, ModerationFlags>> {
    let session = SourceSession::open(postgres, collection).await?;
    let mut flags: HashMap<String, ModerationFlags> = identifiers
        .iter()
        .map(|identifier| (identifier.clone(), ModerationFlags::default()))
        .collect();
    for identifier in decided(&session, collection, Aspect::Deindexed, identifiers, scope).await? {
        flags.entry(identifier).or_default().is_deindexed = true;
    }
    let indexed: Vec<String> = identifiers
        .iter()
        .filter(|identifier| !flags[*identifier].is_deindexed)
        .cloned()
        .collect();
    if scope == Scope::OnlyDeindexing || indexed.is_empty() {
        return Ok(flags);
    }
    for identifier in decided(&session, collection, Aspect::Sensitive, &indexed, scope).await? {
        flags.entry(identifier).or_default().is_marked = true;
    }
    if scope == Scope::OnlyFlags {
        return Ok(flags);
    }
    drop(session);
    match flagged_by_provider(postgres, settings, collection, &indexed).await {
        Ok(flagged) => {
            for (identifier, own) in &mut flags {
                own.provider_flag = Some(flagged.contains(identifier));
            }
        }
        // Only taking a mark away depends on them.
        Err(_) if flags.values().all(|own| own.is_marked || own.is_deindexed) => {}
        Err(error) => return Err(error),
    }
    Ok(flags)
}

/// Those of `identifiers` that have the aspect: by the application's table where that can be read,
/// and else by freshet's own record.
async fn decided(
    session: &SourceSession,
    collection: &Collection,
    aspect: Aspect,
    identifiers: &[String],
    scope: Scope,
) -> Result<Vec<String>> {
    let by_record = || decisions::active_among(session, &collection.name, aspect, identifiers);
    let by_table = match ModerationTable::find(session, collection, aspect).await {
        Ok(None) => return by_record().await,
        Ok(Some(table)) => table.flagged_among(session, collection, identifiers).await,
        Err(error) => Err(error),
    };
    let error = match by_table {
        Err(error) if is_out_of_reach(&error) => error,
        other => return other,
    };
    // The record may lack what the application decided without triggers, so it may hide a document
    // and never show one. Only `Scope::Everything` would put a deindexed document back.
    let hidden = by_record().await?;
    let shows_nothing = hidden.len() >= identifiers.len()
        || (aspect == Aspect::Deindexed && scope != Scope::Everything);
    if shows_nothing {
        Ok(hidden)
    } else {
        Err(error)
    }
}

fn is_out_of_reach(error: &anyhow::Error) -> bool {
    Fault::of(error).is_some() || postgres::is_locked(error) || postgres::is_wrong_statement(error)
}

/// Another indexer's documents may merge this flag into `mature`, so it comes from today's table.
async fn flagged_by_provider(
    postgres: &Postgres,
    settings: &Settings,
    collection: &Collection,
    identifiers: &[String],
) -> Result<Vec<String>> {
    let table = Table::require(&postgres.session().await?, &collection.table).await?;
    let reader = Reader::of_table(
        postgres,
        settings,
        collection,
        table.oid,
        CompiledRules::default(),
    )
    .await?;
    let mut reader = reader.with_context(|| format!("{} was dropped just now", table.name))?;
    let rows = reader.find_by_identifiers(identifiers).await?;
    let keys: Vec<String> = rows.into_iter().map(|row| row.key).collect();
    let mut cursor = ReadCursor::keys(&keys);
    let mut flagged = Vec::new();
    while let Some(page) = reader.next(&mut cursor).await? {
        let entries = page
            .entries
            .into_iter()
            .filter(|entry| entry.sensitivity.provider_supplied_sensitivity);
        flagged.extend(entries.map(|entry| entry.identifier));
    }
    Ok(flagged)
}
