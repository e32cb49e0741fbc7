//! One document, related documents and stats. It touches the search engine and Redis.
//!
//! Its public functions keep to no `access` table.

use anyhow::Result;
use freshet_shared::internal::words::ALL_FIELDS;
use freshet_shared::key::KeyType;
use freshet_shared::not_found;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::access::Grant;
use crate::clauses::Clauses;
use crate::filters::Filters;
use crate::live_index::LiveIndex;
use crate::response_cache::{ApiResult, Entry, Lifetime};
use crate::result_page::{ResultPage, public_form};
use crate::scope::{Needs, Scope};
use crate::{meaning, request};

const RELATED_DOCUMENTS: usize = 10;

/// One document, sensitive or not. It is never cached.
pub async fn show(delivery: &Delivery, collection: &Collection, identifier: &str) -> Result<Value> {
    let (grant, filters) = (Grant::everything(), Filters::default());
    show_in(
        &Scope::widest(delivery, collection, &grant, &filters),
        identifier,
    )
    .await
}

/// A document outside the scope is not found.
pub(crate) async fn show_in(scope: &Scope<'_>, identifier: &str) -> Result<Value> {
    let document = find(scope, identifier).await?;
    Ok(public_form(scope.collection, &scope.grant.hidden, document))
}

/// Documents like one, none of them sensitive, from the cache where that has them.
pub async fn related(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
) -> Result<ApiResult> {
    related_as(
        delivery,
        collection,
        &Grant::everything(),
        identifier,
        &Filters::default(),
    )
    .await
}

/// The filters apply to the results. The grant also applies to the document that they are like.
pub(crate) async fn related_as(
    delivery: &Delivery,
    collection: &Collection,
    grant: &Grant,
    identifier: &str,
    filters: &Filters,
) -> Result<ApiResult> {
    let scope = Scope::widest(delivery, collection, grant, filters).without_sensitive()?;
    let name = scope.cache_name_of_related(identifier);
    let mut entry = Entry::new(delivery, collection, "related", &name);
    if !grant.may_be_cached(collection) {
        entry.bypass();
    }
    if let Some(cached) = entry.get_page(collection, Some(identifier)).await {
        return Ok(cached);
    }
    let no_filters = Filters::default();
    let of_subject = Scope::widest(delivery, collection, grant, &no_filters);
    let mut subject = find_with(&of_subject, identifier, Vectors::Read).await?;
    let subject_identifier = collection.identifier_of(&subject).unwrap_or_default();
    grant.hidden.remove_from(&mut subject);
    let request = |index: &LiveIndex<'_>, mut clauses: Clauses| {
        let is_subject = json!({"term": {collection.identifier_field(): subject_identifier}});
        clauses.must_not.push(is_subject);
        if let Some(nearest) =
            meaning::related_request(index, &subject, &clauses, RELATED_DOCUMENTS)
        {
            return Ok(nearest);
        }
        let mut alike = collection
            .shape
            .related_clauses(&index.collection, &subject);
        if alike.is_empty() {
            alike.push(json!({"match_none": {}}));
        }
        let is_alike = json!({"bool": {"should": alike, "minimum_should_match": 1}});
        clauses.must.push(is_alike);
        Ok(request::best(index, &clauses, RELATED_DOCUMENTS))
    };
    let needs = match collection.embedding {
        Some(_) => Needs::Mapping,
        None => Needs::Settings,
    };
    let mut answer = scope.ask(needs, request).await?;
    let mut page = ResultPage::new(collection, &grant.hidden, &mut answer, 1, RELATED_DOCUMENTS);
    if collection.embedding.is_some() {
        // The engine would count the candidates that it looked at.
        page.set_count(page.identifiers.len().try_into()?);
    }
    // A hit checks the subject as it was asked for, and an invalidation names it as it is stored.
    if identifier != subject_identifier {
        page.identifiers.push(identifier.into());
    }
    page.identifiers.push(subject_identifier);
    let lifetime = if grant.has_conditions() && page.counts_other_rows() {
        Lifetime::UntilAnyRowChanges
    } else {
        Lifetime::UntilOneOfItsRowsChanges
    };
    Ok(entry.store_page(page, lifetime).await)
}

/// The number of documents of each source or, with no `source_field`, of the collection.
pub async fn stats(delivery: &Delivery, collection: &Collection) -> Result<Value> {
    let (grant, filters) = (Grant::everything(), Filters::default());
    stats_in(&Scope::widest(delivery, collection, &grant, &filters)).await
}

pub(crate) async fn stats_in(scope: &Scope<'_>) -> Result<Value> {
    let collection = scope.collection;
    let source_field = collection.source_field.as_ref();
    let source_field = source_field.filter(|field| !scope.grant.hidden.reveals_any(field));
    let request = |index: &LiveIndex<'_>, clauses: Clauses| {
        let mut request = json!({"size": 0, "query": {"bool": clauses}});
        match source_field {
            Some(source) => {
                let terms = json!({"field": index.exact_path(source), "size": 100});
                request["aggs"] = json!({"sources": {"terms": terms}});
            }
            None => request["track_total_hits"] = true.into(),
        }
        Ok(request)
    };
    let answer = scope.ask(Needs::Settings, request).await?;
    if source_field.is_none() {
        let count = &answer["hits"]["total"]["value"];
        return Ok(json!([{"source_name": collection.name, "media_count": count}]));
    }
    let buckets = answer["aggregations"]["sources"]["buckets"]
        .as_array()
        .into_iter()
        .flatten();
    Ok(buckets
        .map(|bucket| json!({"source_name": bucket["key"], "media_count": bucket["doc_count"]}))
        .collect())
}

#[derive(Clone, Copy, PartialEq)]
enum Vectors {
    Read,
    LeaveOut,
}

/// As it is stored, but for its vector.
pub(crate) async fn find(scope: &Scope<'_>, identifier: &str) -> Result<Value> {
    find_with(scope, identifier, Vectors::LeaveOut).await
}

async fn find_with(scope: &Scope<'_>, identifier: &str, vectors: Vectors) -> Result<Value> {
    let collection = scope.collection;
    let mut spellings = vec![identifier.to_owned()];
    spellings.extend(KeyType::Uuid.canonical(identifier));
    let request = |_: &LiveIndex<'_>, mut clauses: Clauses| {
        let has_identifier = json!({"terms": {collection.identifier_field(): spellings}});
        clauses.filter.push(has_identifier);
        let mut request = json!({"size": 1, "query": {"bool": clauses}});
        if vectors == Vectors::Read && collection.embedding.is_some() {
            request["_source"] = json!({"excludes": [ALL_FIELDS]});
        }
        Ok(request)
    };
    let mut answer = scope.ask(Needs::Settings, request).await?;
    let document = answer.pointer_mut("/hits/hits/0/_source").map(Value::take);
    document.ok_or_else(|| not_found!("{} has no document {identifier:?}", collection.name))
}
