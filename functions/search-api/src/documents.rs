//! Search, one document, related documents and stats. It touches the search engine and Redis.

use anyhow::Result;
use freshet_shared::document::Sensitivity;
use freshet_shared::internal::words::SearchSettings;
use freshet_shared::key::KeyType;
use freshet_shared::not_found;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::filters::Filters;
use crate::highlights;
use crate::live_index::LiveIndex;
use crate::matching::{self, Found, Marker, Matched};
use crate::query::Search;
use crate::request::{self, Highlighter};
use crate::response_cache::{ApiResult, Entry};
use crate::scope::{Clauses, NamedFields, Scope};

const RELATED_DOCUMENTS: usize = 10;

/// One page of results.
struct ResultPage {
    body: Value,
    /// Those whose invalidation must remove a cached copy of it.
    identifiers: Vec<String>,
    /// Further ones, which its corrected words were read from.
    sources: Vec<String>,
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
    let name = request::cache_name(collection, search, scope.sensitivity_clauses());
    let mut entry = Entry::new(delivery, collection, "search", &scope.cache_name(&name));
    if !search.may_be_cached() {
        entry.bypass();
    }
    if let Some(cached) = entry.get_page(collection, None).await {
        return Ok(cached);
    }
    let page = uncached_page(&scope, collection, search).await?;
    let stored = entry.store_with_sources(page.body, &page.identifiers, &page.sources);
    Ok(stored.await)
}

async fn uncached_page(
    scope: &Scope<'_>,
    collection: &Collection,
    search: &Search,
) -> Result<ResultPage> {
    let Some(settings) = &collection.search else {
        return page_with_every_word(scope, collection, search).await;
    };
    if !search.text.is_empty()
        && let Some(found) = matching::find(scope, settings, search).await?
    {
        return Ok(page_of_found(collection, settings, search, found));
    }
    let mut page = page_with_every_word(scope, collection, search).await?;
    page.body["matched"] = json!(Matched::All);
    Ok(page)
}

/// From the text fields themselves, with no use of a `search` table.
async fn page_with_every_word(
    scope: &Scope<'_>,
    collection: &Collection,
    search: &Search,
) -> Result<ResultPage> {
    let named = if search.refinement.is_empty() {
        NamedFields::None
    } else {
        NamedFields::Some
    };
    let ask = |highlighter| {
        scope.ask(named, move |index: &LiveIndex<'_>, of_scope| {
            request::page_of(index, search, None, highlighter, of_scope)
        })
    };
    let mut answer = match ask(Highlighter::IfAsked).await {
        Err(error) if highlights::met_a_long_text(&error) => ask(Highlighter::Never).await?,
        other => other?,
    };
    let of_hit = |hit: &Value, _: &Value| highlights::of_hit(hit);
    Ok(refined_page(collection, search, &mut answer, of_hit))
}

fn page_of_found(
    collection: &Collection,
    settings: &SearchSettings,
    search: &Search,
    mut found: Found,
) -> ResultPage {
    let mut marker = None;
    let of_document = |_: &Value, document: &Value| {
        let new_marker = || Marker::new(&found.question, collection, settings);
        marker.get_or_insert_with(new_marker).highlights(document)
    };
    let mut page = refined_page(collection, search, &mut found.answer, of_document);
    page.body["matched"] = json!(found.matched);
    if let Some(text) = found.corrected_query {
        page.body["corrected_query"] = text.into();
    }
    page.sources = found.sources;
    page
}

/// With what the search asks for besides. `highlights_of` gets a hit and its document.
fn refined_page(
    collection: &Collection,
    search: &Search,
    answer: &mut Value,
    mut highlights_of: impl FnMut(&Value, &Value) -> Value,
) -> ResultPage {
    let mut page = result_page(collection, answer, search.page, search.page_size);
    if search.wants_highlights {
        let results = page.body["results"].as_array_mut().into_iter().flatten();
        for (position, result) in results.enumerate() {
            result["_highlights"] = highlights_of(&answer["hits"]["hits"][position], result);
        }
    }
    if search.refinement.has_facets() {
        page.body["facets"] = search.refinement.facets(answer);
    }
    page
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
        Ok(request::page(collection, &clauses, 1, RELATED_DOCUMENTS))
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
    ResultPage {
        body,
        identifiers,
        sources: Vec::new(),
    }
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
        bookkeeping.remove("search");
    }
    document
}
