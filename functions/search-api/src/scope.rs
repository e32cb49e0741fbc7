//! The documents that a request may see. Every request to the index is sent from here, so none can
//! miss a filter. It touches only the search engine.

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::internal::search::search_within_limits;
use freshet_shared::internal::words::{ALL_FIELDS, WORDS_FIELD};
use freshet_shared::runtime::Services;
use freshet_shared::search;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde::Serialize;
use serde_json::{Value, json};

use crate::fields::{Fields, no_index};
use crate::filters::Filters;
use crate::live_index::LiveIndex;

/// The first, and one more after each of two moves of the alias.
const MAX_ATTEMPTS: usize = 3;

/// The parts of the engine's `bool` query.
#[derive(Default, Serialize)]
pub(crate) struct Clauses {
    pub must: Vec<Value>,
    pub should: Vec<Value>,
    pub filter: Vec<Value>,
    pub must_not: Vec<Value>,
}

/// Whether a request names fields that only the index can confirm, apart from its filters.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NamedFields {
    None,
    Some,
}

pub(crate) struct Scope<'a> {
    services: &'a Services,
    collection: &'a Collection,
    filters: &'a Filters,
    alias: String,
    /// The query for the documents that are hidden as sensitive.
    sensitive: Option<Value>,
}

impl<'a> Scope<'a> {
    pub fn with_sensitive(
        services: &'a Services,
        collection: &'a Collection,
        filters: &'a Filters,
    ) -> Self {
        Self {
            services,
            collection,
            filters,
            alias: collection.alias.clone(),
            sensitive: None,
        }
    }

    /// Neither way of hiding touches a score, so both give one order.
    pub fn without_sensitive(
        services: &'a Services,
        collection: &'a Collection,
        filters: &'a Filters,
    ) -> Result<Self> {
        let mut scope = Self::with_sensitive(services, collection, filters);
        if services
            .variables
            .flag("USE_INDEX_BASED_SENSITIVITY", true)?
        {
            scope.sensitive = Some(json!({"term": {"sensitivity.any": true}}));
            return Ok(scope);
        }
        if !collection.legacy_fields {
            return Err(usage!(
                "USE_INDEX_BASED_SENSITIVITY=false needs legacy_fields = true for {}",
                collection.name
            ));
        }
        scope.alias = collection.filtered_alias();
        scope.sensitive = Some(json!({"term": {"mature": true}}));
        Ok(scope)
    }

    /// What a response is cached under. The scope comes first, where no `request` can imitate it.
    pub fn cache_name(&self, request: &str) -> String {
        format!("{}{} {request}", self.filters.cache_name(), self.alias)
    }

    /// Its clauses without the filters, which need the index's fields.
    pub fn sensitivity_clauses(&self) -> Clauses {
        Clauses {
            must_not: Vec::from_iter(self.sensitive.clone()),
            ..Clauses::default()
        }
    }

    /// The engine's answer to the request that `build` makes from the scope's clauses. If the alias
    /// has moved since the fields were read, the request is built and sent again.
    pub async fn ask(
        &self,
        named: NamedFields,
        build: impl Fn(&LiveIndex<'_>, Clauses) -> Result<Value>,
    ) -> Result<Value> {
        let mut index = self.live_index(named).await?;
        let mut attempts = 1;
        loop {
            let outcome = self
                .ask_once(&index, |clauses| build(&index, clauses))
                .await;
            match self.newer_index(&index, outcome.as_ref(), attempts).await {
                Some(newer) => index = newer,
                None => return outcome,
            }
            attempts += 1;
        }
    }

    /// The index as it was a moment ago.
    pub async fn live_index(&self, named: NamedFields) -> Result<LiveIndex<'a>> {
        let fields = self.recent_fields(named).await?;
        Ok(LiveIndex::new(self.collection, fields))
    }

    /// The index to try again on, if `outcome` may be of another than `index`.
    pub async fn newer_index(
        &self,
        index: &LiveIndex<'_>,
        outcome: Result<&Value, &anyhow::Error>,
        attempts: usize,
    ) -> Option<LiveIndex<'a>> {
        let is_final = match outcome {
            Ok(answer) => index.gave(answer),
            Err(error) => search::is_unreachable(error),
        };
        if is_final || !index.is_described() || attempts == MAX_ATTEMPTS {
            return None;
        }
        let fields = Fields::current(self.services, self.collection).await.ok()?;
        (!index.has(&fields)).then(|| LiveIndex::new(self.collection, fields))
    }

    /// The preset's fields are fixed. A role that may only search gets by with the settings.
    async fn recent_fields(&self, named: NamedFields) -> Result<Fields> {
        if named == NamedFields::Some || self.filters.needs_fields(self.collection) {
            return Fields::recent(self.services, self.collection).await;
        }
        if self.collection.shape != DocumentShape::Columns {
            return Ok(Fields::default());
        }
        let fields = Fields::recent(self.services, self.collection).await;
        Ok(fields.unwrap_or_default())
    }

    /// One attempt of `ask`. Whoever calls it must turn to `newer_index` in the end.
    pub async fn ask_once(
        &self,
        index: &LiveIndex<'_>,
        build: impl FnOnce(Clauses) -> Result<Value>,
    ) -> Result<Value> {
        let mut clauses = self.sensitivity_clauses();
        self.filters.add_clauses(index, &mut clauses)?;
        let mut request = build(clauses)?;
        // They are about as large as the rest of the document, and no caller reads them.
        if index.has_field(WORDS_FIELD) && request.get("_source").is_none() {
            request["_source"] = json!({"excludes": [ALL_FIELDS]});
        }
        let engine = self.services.engine()?;
        let answer = search_within_limits(&engine, &self.alias, &request).await?;
        answer.ok_or_else(|| no_index(self.collection, &self.alias))
    }
}
