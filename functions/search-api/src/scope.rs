//! The documents and fields that a request may see. Every request to the index is sent from here, so
//! none can miss a filter. It touches only the search engine.

use anyhow::Result;
use freshet_shared::document::DocumentShape;
use freshet_shared::internal::embedding::VECTOR_FIELD;
use freshet_shared::internal::search::search_within_limits;
use freshet_shared::internal::words::{ALL_FIELDS, WORDS_FIELD};
use freshet_shared::runtime::Services;
use freshet_shared::search;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::access::Grant;
use crate::clauses::Clauses;
use crate::fields::{Fields, no_index};
use crate::filters::Filters;
use crate::live_index::LiveIndex;
use crate::query::Search;
use crate::request::{Highlighter, PageRequest};

/// The first, and one more after each of two moves of the alias.
const MAX_ATTEMPTS: usize = 3;

/// What a request must know of the index. Each takes in those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Needs {
    /// It names no field that only the index can confirm.
    Settings,
    Fields,
    Mapping,
}

pub(crate) struct Scope<'a> {
    services: &'a Services,
    pub collection: &'a Collection,
    pub grant: &'a Grant,
    /// The caller's own.
    filters: &'a Filters,
    /// What the parameter `in` names.
    text_fields: &'a [String],
    alias: String,
    /// The query for the documents that are hidden as sensitive.
    sensitive: Option<Value>,
}

impl<'a> Scope<'a> {
    /// With sensitive documents, if the grant allows them.
    pub fn widest(
        services: &'a Services,
        collection: &'a Collection,
        grant: &'a Grant,
        filters: &'a Filters,
    ) -> Self {
        Self {
            services,
            collection,
            grant,
            filters,
            text_fields: &[],
            alias: collection.alias.clone(),
            sensitive: (!grant.allows_sensitive).then(is_sensitive),
        }
    }

    /// Neither way of hiding touches a score, so both give one order.
    pub fn without_sensitive(mut self) -> Result<Self> {
        let collection = self.collection;
        if self
            .services
            .variables
            .flag("USE_INDEX_BASED_SENSITIVITY", true)?
        {
            self.sensitive = Some(is_sensitive());
            return Ok(self);
        }
        if !collection.legacy_fields {
            return Err(usage!(
                "USE_INDEX_BASED_SENSITIVITY=false needs legacy_fields = true for {}",
                collection.name
            ));
        }
        self.alias = collection.filtered_alias();
        self.sensitive = Some(json!({"term": {"mature": true}}));
        Ok(self)
    }

    pub fn searching_only(self, text_fields: &'a [String]) -> Self {
        Self {
            text_fields,
            ..self
        }
    }

    /// What a response is cached under. The scope comes first, where no `request` can imitate it.
    pub fn cache_name(&self, request: &str) -> String {
        let Self {
            alias, sensitive, ..
        } = self;
        let of_grant = self.grant.cache_name();
        format!(
            "{of_grant}{}{alias} {sensitive:?} {request}",
            self.filters.cache_name()
        )
    }

    /// What a search's response is cached under. One that a release could ask keeps that release's name,
    /// the engine's request, so that an upgrade finds the cache full.
    pub fn cache_name_of_search(&self, search: &Search) -> Result<String> {
        let collection = self.collection;
        let is_plain = collection.search.is_none()
            && search.needs(collection) == Needs::Settings
            && search.searched_fields.is_empty();
        if !is_plain || !self.has_released_names() {
            return Ok(self.cache_name(&search.cache_name(collection)));
        }
        let by_the_settings = LiveIndex::new(collection, Fields::default(), &self.grant.hidden);
        let mut clauses = Clauses::default();
        clauses.must_not.extend(self.sensitive.clone());
        let page = PageRequest {
            search,
            cursor: None,
        };
        let request = page.build(&by_the_settings, None, Highlighter::IfAsked, clauses)?;
        Ok(self.released_name(&request.to_string()))
    }

    /// What the documents that are like one are cached under.
    pub fn cache_name_of_related(&self, identifier: &str) -> String {
        if self.has_released_names() {
            self.released_name(identifier)
        } else {
            self.cache_name(identifier)
        }
    }

    /// With no `access` table, every caller has the same grant.
    fn has_released_names(&self) -> bool {
        self.collection.access.is_none() && self.collection.embedding.is_none()
    }

    fn released_name(&self, request: &str) -> String {
        format!("{}{} {request}", self.filters.cache_name(), self.alias)
    }

    /// The engine's answer to the request that `build` makes from the scope's clauses. If the alias
    /// has moved since the fields were read, the request is built and sent again.
    pub async fn ask(
        &self,
        needs: Needs,
        build: impl Fn(&LiveIndex<'_>, Clauses) -> Result<Value>,
    ) -> Result<Value> {
        let mut index = self.live_index(needs).await?;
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
    pub async fn live_index(&self, needs: Needs) -> Result<LiveIndex<'a>> {
        let of_scope = self
            .filters
            .needs(self.collection)
            .max(self.grant.needs(self.collection));
        let fields = self.recent_fields(needs.max(of_scope)).await?;
        self.index_with(fields)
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
        let mut fields = Fields::current(self.services, self.collection).await.ok()?;
        if index.has(&fields) {
            return None;
        }
        if index.has_mapping() {
            fields = fields
                .with_mapping(self.services, self.collection)
                .await
                .ok()?;
        }
        self.index_with(fields).ok()
    }

    fn index_with(&self, fields: Fields) -> Result<LiveIndex<'a>> {
        LiveIndex::new(self.collection, fields, &self.grant.hidden).searching_only(self.text_fields)
    }

    /// The preset's fields are fixed. A role that may only search gets by with the settings.
    async fn recent_fields(&self, needs: Needs) -> Result<Fields> {
        let Self {
            services,
            collection,
            ..
        } = self;
        if needs == Needs::Settings && collection.shape != DocumentShape::Columns {
            return Ok(Fields::default());
        }
        let fields = Fields::recent(services, collection).await;
        match needs {
            Needs::Settings => Ok(fields.unwrap_or_default()),
            Needs::Fields => fields,
            Needs::Mapping => fields?.with_mapping(services, collection).await,
        }
    }

    /// They are as large as the rest of a document or larger, and a caller gets a vector only by name.
    fn unread_fields(&self, index: &LiveIndex<'_>) -> Vec<&str> {
        let mut fields = Vec::new();
        if index.has_field(WORDS_FIELD) {
            fields.push(ALL_FIELDS);
        }
        if let Some(embedding) = &self.collection.embedding {
            fields.push(VECTOR_FIELD);
            fields.extend(embedding.column.as_deref());
        }
        fields
    }

    /// One attempt of `ask`. Whoever calls it must turn to `newer_index` in the end.
    pub async fn ask_once(
        &self,
        index: &LiveIndex<'_>,
        build: impl FnOnce(Clauses) -> Result<Value>,
    ) -> Result<Value> {
        let mut clauses = Clauses::default();
        clauses.must_not.extend(self.sensitive.clone());
        clauses.filter.extend(self.grant.query(index)?);
        self.filters.add_clauses(index, &mut clauses)?;
        let mut request = build(clauses)?;
        let unread = self.unread_fields(index);
        if !unread.is_empty() && request.get("_source").is_none() {
            request["_source"] = json!({"excludes": unread});
        }
        let engine = self.services.engine()?;
        let answer = search_within_limits(&engine, &self.alias, &request).await?;
        answer.ok_or_else(|| no_index(self.collection, &self.alias))
    }
}

pub(crate) fn is_sensitive() -> Value {
    json!({"term": {"sensitivity.any": true}})
}
