//! Search, one document, related documents and stats. It touches the search engine and Redis.

use anyhow::Result;
use freshet_shared::document::Sensitivity;
use freshet_shared::key::KeyType;
use freshet_shared::not_found;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::filters::Filters;
use crate::highlights;
use crate::live_index::LiveIndex;
use crate::query::Search;
use crate::response_cache::{ApiResult, Entry};
use crate::scope::{Clauses, NamedFields, Scope};

const RELATED_DOCUMENTS: usize = 10;

/// One page of results.
struct ResultPage {
    body: Value,
    /// Those whose invalidation must remove a cached copy of it.
    identifiers: Vec<String>,
}

/// One page of results, from the cache where that has it.
pub async fn search(
    delivery: &Delivery,
    collection: &Collection,
    search: &Search,
) -> Result<ApiResult> {
    let scope = if search.include_sensitive {
        Scope::with_sensitive(delivery, collection, &search.filters)
    } else {
        Scope::without_sensitive(delivery, collection, &search.filters)?
    };
    // It is made from the settings alone, so a cached answer needs no word from the engine.
    let request = text_request(collection, search, scope.sensitivity_clauses());
    let name = scope.cache_name(&format!("{request}{}", search.refinement.cache_name()));
    let mut entry = Entry::new(delivery, collection, "search", &name);
    if !search.may_be_cached() {
        entry.bypass();
    }
    if let Some(cached) = entry.get_page(collection, None).await {
        return Ok(cached);
    }
    let named = if search.refinement.is_empty() {
        NamedFields::None
    } else {
        NamedFields::Some
    };
    let whole = |index: &LiveIndex<'_>, of_scope| search_request(index, search, of_scope);
    let without_highlights = |index: &LiveIndex<'_>, of_scope| {
        let mut request = whole(index, of_scope)?;
        request["highlight"]["fields"] = json!({});
        Ok(request)
    };
    let mut answer = match scope.ask(named, &whole).await {
        Err(error) if highlights::met_a_long_text(&error) => {
            scope.ask(named, without_highlights).await?
        }
        other => other?,
    };
    let mut page = result_page(collection, &mut answer, search.page, search.page_size);
    if search.wants_highlights {
        let results = page.body["results"].as_array_mut().into_iter().flatten();
        for (position, result) in results.enumerate() {
            result["_highlights"] = highlights::of_hit(&answer["hits"]["hits"][position]);
        }
    }
    if search.refinement.has_facets() {
        page.body["facets"] = search.refinement.facets(&answer);
    }
    Ok(entry.store(page.body, &page.identifiers).await)
}

fn search_request(index: &LiveIndex<'_>, search: &Search, of_scope: Clauses) -> Result<Value> {
    let mut request = text_request(&index.collection, search, of_scope);
    if let Some(sort) = request["sort"].as_array_mut() {
        sort.splice(..0, search.refinement.sort(index)?);
    }
    if search.refinement.has_facets() {
        request["aggs"] = search.refinement.aggregations(index)?;
    }
    Ok(request)
}

/// The parts of a search that need no field's type.
fn text_request(collection: &Collection, search: &Search, of_scope: Clauses) -> Value {
    let mut clauses = search.clauses(collection);
    clauses.filter.extend(of_scope.filter);
    clauses.must_not.extend(of_scope.must_not);
    let mut request = page_request(collection, &clauses, search.page, search.page_size);
    if search.wants_highlights {
        request["highlight"] = highlights::request(collection);
    }
    request
}

/// One document, sensitive or not. It is never cached.
pub async fn show(delivery: &Delivery, collection: &Collection, identifier: &str) -> Result<Value> {
    show_filtered(delivery, collection, identifier, &Filters::default()).await
}

/// A document outside the filters is not found.
pub(crate) async fn show_filtered(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    filters: &Filters,
) -> Result<Value> {
    let document = find(delivery, collection, identifier, filters).await?;
    Ok(public_form(collection, document))
}

/// Documents like one, none of them sensitive, from the cache where that has them.
pub async fn related(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
) -> Result<ApiResult> {
    related_filtered(delivery, collection, identifier, &Filters::default()).await
}

/// The filters apply to the results, and not to the document that they are like.
pub(crate) async fn related_filtered(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    filters: &Filters,
) -> Result<ApiResult> {
    let scope = Scope::without_sensitive(delivery, collection, filters)?;
    let name = scope.cache_name(identifier);
    let mut entry = Entry::new(delivery, collection, "related", &name);
    if let Some(cached) = entry.get_page(collection, Some(identifier)).await {
        return Ok(cached);
    }
    let subject = find(delivery, collection, identifier, &Filters::default()).await?;
    let subject_identifier = collection.identifier_of(&subject).unwrap_or_default();
    let request = |index: &LiveIndex<'_>, mut clauses: Clauses| {
        let mut alike = collection
            .shape
            .related_clauses(&index.collection, &subject);
        if alike.is_empty() {
            alike.push(json!({"match_none": {}}));
        }
        let is_alike = json!({"bool": {"should": alike, "minimum_should_match": 1}});
        let is_subject = json!({"term": {collection.identifier_field(): subject_identifier}});
        clauses.must.push(is_alike);
        clauses.must_not.push(is_subject);
        Ok(page_request(collection, &clauses, 1, RELATED_DOCUMENTS))
    };
    let mut answer = scope.ask(NamedFields::None, request).await?;
    let mut page = result_page(collection, &mut answer, 1, RELATED_DOCUMENTS);
    // A hit checks the subject as it was asked for, and an invalidation names it as it is stored.
    if identifier != subject_identifier {
        page.identifiers.push(identifier.into());
    }
    page.identifiers.push(subject_identifier);
    Ok(entry.store(page.body, &page.identifiers).await)
}

/// The number of documents of each source or, with no `source_field`, of the collection.
pub async fn stats(delivery: &Delivery, collection: &Collection) -> Result<Value> {
    stats_filtered(delivery, collection, &Filters::default()).await
}

pub(crate) async fn stats_filtered(
    delivery: &Delivery,
    collection: &Collection,
    filters: &Filters,
) -> Result<Value> {
    let request = |index: &LiveIndex<'_>, clauses: Clauses| {
        let mut request = json!({"size": 0, "query": {"bool": clauses}});
        match &collection.source_field {
            Some(source) => {
                let terms = json!({"field": index.exact_path(source), "size": 100});
                request["aggs"] = json!({"sources": {"terms": terms}});
            }
            None => request["track_total_hits"] = true.into(),
        }
        Ok(request)
    };
    let scope = Scope::with_sensitive(delivery, collection, filters);
    let answer = scope.ask(NamedFields::None, request).await?;
    if collection.source_field.is_none() {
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

async fn find(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    filters: &Filters,
) -> Result<Value> {
    let mut spellings = vec![identifier.to_owned()];
    spellings.extend(KeyType::Uuid.canonical(identifier));
    let request = |_: &LiveIndex<'_>, mut clauses: Clauses| {
        let has_identifier = json!({"terms": {collection.identifier_field(): spellings}});
        clauses.filter.push(has_identifier);
        Ok(json!({"size": 1, "query": {"bool": clauses}}))
    };
    let scope = Scope::with_sensitive(delivery, collection, filters);
    let mut answer = scope.ask(NamedFields::None, request).await?;
    let document = answer.pointer_mut("/hits/hits/0/_source").map(Value::take);
    document.ok_or_else(|| not_found!("{} has no document {identifier:?}", collection.name))
}

/// The key breaks ties, so that the order does not depend on which shard copy answers.
fn page_request(collection: &Collection, clauses: &Clauses, page: usize, size: usize) -> Value {
    json!({
        "query": {"bool": clauses},
        "from": (page - 1) * size,
        "size": size,
        "sort": ["_score", collection.key_field()],
    })
}

/// It takes the documents out of `answer`, since copying them would cost more than all else here.
fn result_page(
    collection: &Collection,
    answer: &mut Value,
    page: usize,
    size: usize,
) -> ResultPage {
    let count = answer["hits"]["total"]["value"].as_u64().unwrap_or(0);
    let mut results = Vec::new();
    let mut identifiers = Vec::new();
    for hit in answer["hits"]["hits"].as_array_mut().into_iter().flatten() {
        let document = hit["_source"].take();
        identifiers.extend(collection.identifier_of(&document));
        results.push(public_form(collection, document));
    }
    let mut body = json!({
        "result_count": count,
        "page_count": count.div_ceil(size as u64),
        "page_size": size,
        "page": page,
    });
    body["results"] = results.into();
    ResultPage { body, identifiers }
}

fn public_form(collection: &Collection, mut document: Value) -> Value {
    let by_mature_alone = Sensitivity::new(false, document["mature"] == true, false);
    let flags = Sensitivity::of(&document).unwrap_or(by_mature_alone);
    let designations = [
        flags.sensitive_text.then_some("sensitive_text"),
        flags
            .user_reported_sensitivity
            .then_some("user_reported_sensitivity"),
        flags
            .provider_supplied_sensitivity
            .then_some("provider_supplied_sensitivity"),
    ];
    document["unstable__sensitivity"] = designations.into_iter().flatten().collect();
    collection.shape.make_public(&mut document);

    // These two change without an invalidation, so a cached copy would be wrong.
    if let Some(fields) = document.as_object_mut() {
        fields.remove("weighted_tags");
    }
    if let Some(bookkeeping) = document.get_mut("freshet").and_then(Value::as_object_mut) {
        bookkeeping.remove("digest");
        bookkeeping.remove("paths");
    }
    document
}
