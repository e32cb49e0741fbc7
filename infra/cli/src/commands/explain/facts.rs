//! Gathers all that is known of one row. It only reads Postgres and the search engine.

use std::time::Duration;

use anyhow::{Context, Result};

use freshet_shared::document::CompiledRules;
use freshet_shared::indices::{Index, IndexState, Readers};
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::internal::stored_vectors::use_model_of;
use freshet_shared::internal::stored_vectors::vector_uses::{self, Absence};
use freshet_shared::internal::words::has_a_term;
use freshet_shared::postgres::Session;
use freshet_shared::refusal::Refusal;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::{ModerationTable, ReadCursor, Reader, Table};
use freshet_shared::store::changes::{ChangeQueue, QueuedForRow};
use freshet_shared::store::decisions::{self, Aspect};
use freshet_shared::store::refusals;
use freshet_shared::usage;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::commands::vectors::VectorStatus;

const ENGINE_PATIENCE: Duration = Duration::from_secs(5);

pub const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// No decision can be recorded for a longer one.
const MAX_ID_BYTES: usize = 2000;

/// How a row is named.
pub enum Row {
    /// It is taken for an identifier and, if no row has that, for a key.
    IdentifierOrKey(String),
    Key(String),
}

#[derive(Default)]
pub struct Facts {
    /// What was asked, unless a row or a document gives another.
    pub identifier: String,
    /// Set while `identifier` is only a key, for which no decision may be recorded.
    pub is_only_a_key: bool,
    /// Set if the table has the row.
    pub key: Option<String>,
    /// Why the table could not be read.
    pub unreadable: Option<String>,
    /// The document that the row gives now.
    pub built: Option<Value>,
    /// The text fields of that which hold a sensitive term.
    pub fields_with_terms: Vec<String>,
    pub values_left_out: usize,
    /// The document that searches see.
    pub stored: Option<Value>,
    /// Why the search engine could not be asked for that.
    pub engine_failure: Option<String>,
    pub live: Option<Index>,
    pub refusal: Option<Refusal>,
    pub is_marked: bool,
    pub is_deindexed: bool,
    pub queued: Vec<QueuedForRow>,
    pub has_queued_related: bool,
    /// Why its document in the live index has no vector.
    pub missing_vector: Option<Absence>,
    /// Those of the whole collection.
    pub vectors: Option<VectorStatus>,
    pub has_triggers: bool,
    /// Those of the whole collection.
    pub problems: Vec<String>,
    /// Set where responses are cached.
    pub cache_seconds: Option<u64>,
}

impl Facts {
    /// All but `problems`.
    pub async fn gather(delivery: &Delivery, collection: &Collection, row: &Row) -> Result<Self> {
        let (Row::IdentifierOrKey(id) | Row::Key(id)) = row;
        if id.is_empty() || id.len() > MAX_ID_BYTES || id.contains('\0') {
            return Err(usage!(
                "{id:.100?} is no identifier; give 1 to {MAX_ID_BYTES} bytes, none of them zero"
            ));
        }
        let delivery = &delivery.with_lock_patience(LOCK_PATIENCE);
        let session = delivery.session().await?;
        let is_cached = delivery.cache()?.is_some();
        let mut facts = Facts {
            identifier: id.to_owned(),
            is_only_a_key: matches!(row, Row::Key(_)) && collection.identifier != collection.key,
            live: Index::in_state(&session, &collection.name, IndexState::Live).await?,
            cache_seconds: is_cached.then(|| delivery.settings.cache_seconds(collection)),
            ..Facts::default()
        };
        // The rest still tells much, and this failure is often the answer.
        if let Err(error) = facts.read_row(delivery, collection).await {
            facts.unreadable = Some(format!("{error:#}"));
        }
        // In this order, a change that is being drained shows in one of the two.
        facts.read_records(&session, collection).await?;
        let reading = timeout(ENGINE_PATIENCE, facts.read_index(delivery, collection)).await;
        facts.engine_failure = match reading {
            Ok(read) => read.err().map(|error| format!("{error:#}")),
            Err(_) => Some(format!(
                "no answer came within {} s",
                ENGINE_PATIENCE.as_secs()
            )),
        };
        // A moderation table that cannot be read leaves the row unreadable too, which says why.
        if let Err(error) = facts.read_decisions(delivery, collection).await {
            facts.unreadable.get_or_insert(format!("{error:#}"));
        }
        Ok(facts)
    }

    async fn read_row(&mut self, delivery: &Delivery, collection: &Collection) -> Result<()> {
        let mut reader = self.open_reader(delivery, collection).await?;
        let as_key = Vec::from_iter(reader.source.key.canonical(&self.identifier));
        let mut rows = Vec::new();
        if !self.is_only_a_key {
            if let Some(spelled) = reader.source.identifier.canonical(&self.identifier) {
                self.identifier = spelled;
            }
            rows = reader
                .find_by_identifiers(std::slice::from_ref(&self.identifier))
                .await?;
        }
        if rows.is_empty() {
            rows = reader.find_by_keys(&as_key).await?;
        }
        if let Some(row) = rows.pop() {
            self.key = Some(row.key);
            self.identifier = row.identifier;
            self.is_only_a_key = false;
        }
        let capture = ChangeCapture::of(collection);
        self.has_triggers = capture.is_enabled(reader.session()).await?;

        let keys = Vec::from_iter(self.key.clone());
        reader.kept_fields.clone_from(&collection.text_fields);
        let mut page = reader
            .next(&mut ReadCursor::keys(&keys))
            .await?
            .unwrap_or_default();
        self.refusal = page.refused.pop();
        self.values_left_out = page.values_left_out;
        let Some(entry) = page.entries.first() else {
            return Ok(());
        };
        self.built = Some(serde_json::from_slice(page.document(entry))?);
        if let Some(matcher) = &reader.rules.matcher {
            let texts = entry.texts.iter();
            let matching =
                texts.filter(|(field, text)| has_a_term(collection, matcher, field, text));
            self.fields_with_terms = matching.map(|(field, _)| field.clone()).collect();
            self.fields_with_terms.dedup();
        }
        Ok(())
    }

    /// With the live index's rules, if it has any.
    async fn open_reader(&self, delivery: &Delivery, collection: &Collection) -> Result<Reader> {
        let readers = Readers::of(delivery)?;
        let rules = match self.live.as_ref().and_then(|index| index.pin.as_ref()) {
            Some(pin) => readers.compile(pin).await?,
            None => CompiledRules::default(),
        };
        let table = Table::require(&delivery.session().await?, &collection.table).await?;
        let reader = readers.of_table(collection, table.oid, rules).await?;
        let mut reader = reader.context("the table was dropped just now")?;
        if let Some(live) = &self.live {
            use_model_of(&mut reader, live).await?;
        }
        Ok(reader)
    }

    /// It needs neither the collection's table nor the search engine.
    async fn read_decisions(&mut self, delivery: &Delivery, collection: &Collection) -> Result<()> {
        if self.is_only_a_key {
            return Ok(());
        }
        let session = delivery.postgres()?.source_session(collection).await?;
        self.is_marked = self
            .has_aspect(&session, collection, Aspect::Sensitive)
            .await?;
        self.is_deindexed = self
            .has_aspect(&session, collection, Aspect::Deindexed)
            .await?;
        Ok(())
    }

    async fn has_aspect(
        &self,
        session: &Session,
        collection: &Collection,
        aspect: Aspect,
    ) -> Result<bool> {
        let asked = [self.identifier.clone()];
        let flagged = match ModerationTable::find(session, collection, aspect).await? {
            Some(table) => table.flagged_among(session, collection, &asked).await?,
            None => decisions::active_among(session, &collection.name, aspect, &asked).await?,
        };
        Ok(!flagged.is_empty())
    }

    async fn read_records(&mut self, session: &Session, collection: &Collection) -> Result<()> {
        let queue = ChangeQueue::of(&collection.name);
        let key = self.key.as_ref().unwrap_or(&self.identifier);
        self.vectors = VectorStatus::read(session, collection).await?;
        if let (Some(live), Some(_)) = (&self.live, &self.vectors) {
            self.missing_vector = vector_uses::absence(session, live.id, key).await?;
        }
        self.queued = queue.of_row(session, key, &self.identifier).await?;
        self.has_queued_related = queue.has_related(session).await?;
        if let (Some(live), None) = (&self.live, &self.refusal) {
            self.refusal = refusals::find(session, live.id, key).await?;
        }
        Ok(())
    }

    async fn read_index(&mut self, delivery: &Delivery, collection: &Collection) -> Result<()> {
        let query = match &self.key {
            Some(key) => json!({"ids": {"values": [key]}}),
            None if self.is_only_a_key => json!({"ids": {"values": [self.identifier]}}),
            None => json!({"term": {collection.identifier_field(): self.identifier}}),
        };
        let request = json!({"size": 1, "query": query});
        let answer = delivery
            .engine()?
            .search_current(&collection.alias, &request)
            .await?;
        self.stored = answer.and_then(|answer| answer.pointer("/hits/hits/0/_source").cloned());
        let of_document = self
            .stored
            .as_ref()
            .and_then(|stored| collection.identifier_of(stored));
        if let Some(identifier) = of_document.filter(|_| self.is_only_a_key) {
            self.identifier = identifier;
            self.is_only_a_key = false;
        }
        Ok(())
    }
}
